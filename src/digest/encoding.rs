//! A whole digest as bytes. docs/internals/icp.md gives the layout.

use super::{Digest, Pages, Probing, squid};

const MAX_CLASSES: u8 = 8;
/// This flag is set in the byte that holds the number of classes.
const SQUID_PROBING: u8 = 0x80;
const MAX_WEIGHT: u8 = 64;

/// The error for bytes that are not a valid digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the bytes describe no digest")]
#[non_exhaustive]
pub struct DecodeError;

impl Digest {
    /// Encodes the whole digest.
    pub fn encode(&self) -> Vec<u8> {
        [&self.header(), &*self.mask].concat()
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Self::decode_in_place(Pages::copy_of(bytes))
    }

    pub(super) fn decode_in_place(pages: Pages) -> Result<Self, DecodeError> {
        let bytes = pages.freeze();
        let (objects, rest) = bytes.split_first_chunk().ok_or(DecodeError)?;
        let (&classes, rest) = rest.split_first().ok_or(DecodeError)?;
        let probing = if classes & SQUID_PROBING == 0 { Probing::Double } else { Probing::Squid };
        let classes = classes & !SQUID_PROBING;
        let (weights, mask) = rest.split_at_checked(classes.into()).ok_or(DecodeError)?;
        let valid = (1..=MAX_CLASSES).contains(&classes)
            && weights.iter().all(|weight| (1..=MAX_WEIGHT).contains(weight))
            && weights.is_sorted_by(|lighter, heavier| lighter < heavier)
            && (probing == Probing::Double || weights == [squid::PROBES])
            && !mask.is_empty();
        let objects = u32::from_be_bytes(*objects);
        let weights = weights.into();
        valid
            .then(|| Self { probing, weights, objects, mask: bytes.slice_ref(mask) })
            .ok_or(DecodeError)
    }

    /// CRC-32 of the whole encoding.
    pub(crate) fn checksum(&self) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.header());
        crc.update(&self.mask);
        crc.finalize()
    }

    pub(super) fn header(&self) -> Vec<u8> {
        let classes = self.weights.len() as u8
            | if self.probing == Probing::Squid { SQUID_PROBING } else { 0 };
        [&self.objects.to_be_bytes()[..], &[classes], &self.weights].concat()
    }
}
