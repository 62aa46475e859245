//! Making and checking a digest that has arrived. For a large one that is milliseconds of work,
//! which would hold up every request on the same core, so it is done a stretch at a time.

use bytes::Bytes;

use super::changes::Revision;
use super::{DecodeError, Digest, Pages};

/// Some tens of microseconds' work, unless most of its bytes change.
const STRETCH: usize = 128 << 10;

#[derive(Debug)]
pub(crate) struct Intake {
    digest: Digest,
    /// While there is one, the digest has its base's mask.
    revision: Option<Revision>,
    done: usize,
    crc: crc32fast::Hasher,
    /// What the sender says that the whole comes to.
    checksum: u32,
}

impl Intake {
    pub fn of_whole(encoded: Pages, checksum: u32) -> Result<Self, DecodeError> {
        Ok(Self::new(Digest::decode_in_place(encoded)?, None, checksum))
    }

    pub fn of_changes(base: &Digest, changes: Bytes, checksum: u32) -> Result<Self, DecodeError> {
        let (digest, revision) = Revision::begin(base, changes)?;
        Ok(Self::new(digest, Some(revision), checksum))
    }

    fn new(digest: Digest, revision: Option<Revision>, checksum: u32) -> Self {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&digest.header());
        Self { digest, revision, done: 0, crc, checksum }
    }

    /// Does the next stretch. After the last it gives the digest, if its checksum holds.
    pub fn advance(&mut self) -> Result<Option<Digest>, DecodeError> {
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
        let is_intact = self.crc.clone().finalize() == self.checksum;
        is_intact.then(|| Some(self.digest.clone())).ok_or(DecodeError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest_of(mask: &[u8]) -> Digest {
        Digest::decode(&[&[0, 0, 0, 7, 1, 10], mask].concat()).unwrap()
    }

    fn run(intake: Result<Intake, DecodeError>) -> Result<Digest, DecodeError> {
        let mut intake = intake?;
        std::iter::repeat_with(|| intake.advance()).find_map(Result::transpose).unwrap()
    }

    #[test]
    fn stretches_make_the_digest_that_was_sent_or_none() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in [100, STRETCH - 1, STRETCH, STRETCH + 1, 3 * STRETCH, 9 * STRETCH + 5] {
            let mut mask = vec![0; len];
            random.fill(&mut mask);
            let base = digest_of(&mask);
            let edges = [0, STRETCH - 1, STRETCH, len - 1].map(|at| at.min(len - 1));
            edges.into_iter().for_each(|at| mask[at] ^= 0x81);
            (0..len / 50).for_each(|_| mask[random.usize(..len)] ^= 1 << random.u8(..8));
            let sent = digest_of(&mask);
            let changes = sent.encode_changes(&base).unwrap();
            let checksum = sent.checksum();
            let whole = |checksum| Intake::of_whole(Pages::copy_of(&sent.encode()), checksum);
            let changed = |changes: Vec<u8>| Intake::of_changes(&base, changes.into(), checksum);

            assert_eq!(run(whole(checksum)).as_ref(), Ok(&sent));
            assert_eq!(run(changed(changes.clone())).as_ref(), Ok(&sent));
            assert_eq!(run(whole(!checksum)), Err(DecodeError));
            for _ in 0..20 {
                let mut damaged = changes.clone();
                damaged[random.usize(..changes.len())] ^= random.u8(1..);
                assert_eq!(run(changed(damaged)), Err(DecodeError));
            }
        }
    }
}
