//! Making and checking a digest that has arrived. For a large one that is milliseconds of work,
//! which would hold up every request on the same core, so it is done a stretch at a time.

use bytes::Bytes;

use super::changes::Revision;
use super::{DecodeError, Digest, Pages};

/// Some tens of microseconds' work.
const STRETCH: usize = 128 << 10;

#[derive(Debug)]
pub(crate) struct Intake {
    digest: Digest,
    /// While there is one, the digest has its base's mask.
    revision: Option<Revision>,
    done: usize,
    crc: crc32fast::Hasher,
}

impl Intake {
    pub fn of_whole(encoded: Pages) -> Result<Self, DecodeError> {
        Ok(Self::new(Digest::decode_in_place(encoded)?, None))
    }

    pub fn of_changes(base: &Digest, changes: Bytes) -> Result<Self, DecodeError> {
        let (digest, revision) = Revision::begin(base, changes)?;
        Ok(Self::new(digest, Some(revision)))
    }

    fn new(digest: Digest, revision: Option<Revision>) -> Self {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&digest.header());
        Self { digest, revision, done: 0, crc }
    }

    /// Does the next stretch. After the last it gives the digest, if that has the `checksum`.
    pub fn advance(&mut self, checksum: u32) -> Result<Option<Digest>, DecodeError> {
        let mask = &self.digest.mask;
        let stretch = self.done..mask.len().min(self.done + STRETCH);
        self.done = stretch.end;
        self.crc.update(match &mut self.revision {
            Some(revision) => revision.make(mask, stretch)?,
            None => &mask[stretch],
        });
        if self.done < mask.len() {
            return Ok(None);
        }
        if let Some(revision) = self.revision.take() {
            self.digest.mask = revision.into_mask();
        }
        let is_intact = self.crc.clone().finalize() == checksum;
        is_intact.then(|| Some(self.digest.clone())).ok_or(DecodeError)
    }
}
