//! A digest as the bits that differ from an earlier one. docs/internals/icp.md gives the layout.

use std::ops::Range;

use bytes::{Buf, Bytes};

use super::{DecodeError, Digest, Pages};

impl Digest {
    /// Encodes the changes from `base` to this digest, if they are shorter than the whole digest.
    pub fn encode_changes(&self, base: &Self) -> Option<Vec<u8>> {
        if self.probing != base.probing
            || self.weights != base.weights
            || self.mask.len() != base.mask.len()
        {
            return None;
        }
        let mut out = self.objects.to_be_bytes().to_vec();
        let mut next_bit = 0;
        for (index, (new, old)) in words(&self.mask).zip(words(&base.mask)).enumerate() {
            let mut flipped = new ^ old;
            while flipped != 0 {
                let bit = index * 64 + flipped.trailing_zeros() as usize;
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

    /// Applies the output of [`Self::encode_changes`] to this digest.
    pub fn with_changes(&self, changes: &[u8]) -> Result<Self, DecodeError> {
        let (mut digest, mut patch) = Patch::begin(self, Bytes::copy_from_slice(changes))?;
        patch.apply(&self.mask, 0..self.mask.len())?;
        digest.mask = patch.into_mask();
        Ok(digest)
    }
}

/// Applies encoded changes to a copy of the base's mask, one range at a time.
#[derive(Debug)]
pub(super) struct Patch {
    mask: Pages,
    /// The changes not yet applied, as gaps between flipped bits. The first counts from `next_bit`.
    gaps: Bytes,
    next_bit: usize,
}

impl Patch {
    /// Also returns the new digest, which has the base's mask until the patch is finished.
    pub fn begin(base: &Digest, mut changes: Bytes) -> Result<(Digest, Self), DecodeError> {
        let objects = changes.try_get_u32().map_err(|_| DecodeError)?;
        let patch = Self { mask: Pages::zeroed(base.mask.len()), gaps: changes, next_bit: 0 };
        Ok((Digest { objects, ..base.clone() }, patch))
    }

    /// Patches `range`, which must follow the previous range, and returns its bytes.
    pub fn apply(&mut self, base: &[u8], range: Range<usize>) -> Result<&[u8], DecodeError> {
        let mask = &mut *self.mask;
        mask[range.clone()].copy_from_slice(&base[range.clone()]);
        while !self.gaps.is_empty() {
            let mut rest = &*self.gaps;
            let bit = self.next_bit.checked_add(read_varint(&mut rest)?).ok_or(DecodeError)?;
            if (range.end..mask.len()).contains(&(bit / 8)) {
                break;
            }
            *mask.get_mut(bit / 8).ok_or(DecodeError)? ^= 1 << (bit % 8);
            self.next_bit = bit + 1;
            self.gaps.advance(self.gaps.len() - rest.len());
        }
        Ok(&mask[range])
    }

    pub fn into_mask(self) -> Bytes {
        self.mask.freeze()
    }
}

/// The mask as 64-bit words. The last word is padded with zeros.
fn words(mask: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = mask.as_chunks();
    let last = rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
    whole.iter().map(|&bytes| u64::from_le_bytes(bytes)).chain([last])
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
