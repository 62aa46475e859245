//! A digest as bytes: whole, or as the bits that differ from an earlier one.
//! docs/protocol.md gives both layouts.

use super::{Digest, Probing, squid};

const MAX_CLASSES: u8 = 8;
/// Set in the count of classes.
const SQUID_PROBING: u8 = 0x80;
const MAX_WEIGHT: u8 = 64;

/// The bytes describe no digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the bytes describe no digest")]
#[non_exhaustive]
pub struct DecodeError;

impl Digest {
    /// The whole digest.
    pub fn encode(&self) -> Vec<u8> {
        [&self.header(), &*self.mask].concat()
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Self::decode_in_place(bytes.to_vec())
    }

    /// Fresh memory for a large digest would take milliseconds to fault in.
    pub(crate) fn decode_in_place(mut bytes: Vec<u8>) -> Result<Self, DecodeError> {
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
        let (objects, weights) = (u32::from_be_bytes(*objects), weights.into());
        bytes.drain(..bytes.len() - mask.len());
        valid.then(|| Self { probing, weights, objects, mask: bytes.into() }).ok_or(DecodeError)
    }

    /// What turns `base` into this digest, if that is shorter than the whole.
    pub fn encode_changes(&self, base: &Self) -> Option<Vec<u8>> {
        if self.probing != base.probing
            || self.weights != base.weights
            || self.mask.len() != base.mask.len()
        {
            return None;
        }
        let mut out = self.objects.to_be_bytes().to_vec();
        let mut next_bit = 0;
        for (index, (new, old)) in self.mask.iter().zip(&base.mask).enumerate() {
            let mut flipped = new ^ old;
            while flipped != 0 {
                let bit = index * 8 + flipped.trailing_zeros() as usize;
                write_varint(&mut out, bit - next_bit);
                next_bit = bit + 1;
                flipped &= flipped - 1;
            }
            if out.len() >= self.mask.len() {
                return None;
            }
        }
        Some(out)
    }

    /// This digest with what [`Self::encode_changes`] wrote applied to it.
    pub fn with_changes(&self, changes: &[u8]) -> Result<Self, DecodeError> {
        let (objects, mut gaps) = changes.split_first_chunk().ok_or(DecodeError)?;
        let mut changed = Self { objects: u32::from_be_bytes(*objects), ..self.clone() };
        let mut next_bit = 0usize;
        while !gaps.is_empty() {
            let bit = next_bit.checked_add(read_varint(&mut gaps)?).ok_or(DecodeError)?;
            *changed.mask.get_mut(bit / 8).ok_or(DecodeError)? ^= 1 << (bit % 8);
            next_bit = bit + 1;
        }
        Ok(changed)
    }

    /// CRC-32 of the whole encoding.
    pub(crate) fn checksum(&self) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.header());
        crc.update(&self.mask);
        crc.finalize()
    }

    fn header(&self) -> Vec<u8> {
        let classes = self.weights.len() as u8
            | if self.probing == Probing::Squid { SQUID_PROBING } else { 0 };
        [&self.objects.to_be_bytes()[..], &[classes], &self.weights].concat()
    }
}

fn write_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn read_varint(bytes: &mut &[u8]) -> Result<usize, DecodeError> {
    let mut value = 0u64;
    for shift in [0, 7, 14, 21, 28] {
        let &byte = bytes.split_off_first().ok_or(DecodeError)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return value.try_into().map_err(|_| DecodeError);
        }
    }
    Err(DecodeError)
}
