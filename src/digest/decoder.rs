//! Decodes and checks a received digest in steps. A large digest takes milliseconds, which would
//! otherwise hold up every request on the same core.

use bytes::Bytes;

use super::changes::Patch;
use super::{DecodeError, Digest, Pages};

/// One step takes some tens of microseconds, unless most of its bytes change.
const STEP_BYTES: usize = 128 << 10;

#[derive(Debug)]
pub(crate) struct Decoder {
    digest: Digest,
    /// While a patch is in progress, `digest` still has its base's mask.
    patch: Option<Patch>,
    done: usize,
    crc: crc32fast::Hasher,
    /// The sender's checksum of the finished digest.
    checksum: u32,
}

impl Decoder {
    pub fn of_whole(encoded: Pages, checksum: u32) -> Result<Self, DecodeError> {
        Ok(Self::new(Digest::decode_in_place(encoded)?, None, checksum))
    }

    pub fn of_changes(base: &Digest, changes: Bytes, checksum: u32) -> Result<Self, DecodeError> {
        let (digest, patch) = Patch::begin(base, changes)?;
        Ok(Self::new(digest, Some(patch), checksum))
    }

    fn new(digest: Digest, patch: Option<Patch>, checksum: u32) -> Self {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&digest.header());
        Self { digest, patch, done: 0, crc, checksum }
    }

    /// Does the next step. The last step returns the digest, if its checksum matches.
    pub fn advance(&mut self) -> Result<Option<Digest>, DecodeError> {
        let mask = &self.digest.mask;
        let range = self.done..mask.len().min(self.done + STEP_BYTES);
        self.done = range.end;
        self.crc.update(match &mut self.patch {
            Some(patch) => patch.apply(mask, range)?,
            None => &mask[range],
        });
        if self.done < mask.len() {
            return Ok(None);
        }
        if let Some(patch) = self.patch.take() {
            self.digest.mask = patch.into_mask();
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

    fn run(decoder: Result<Decoder, DecodeError>) -> Result<Digest, DecodeError> {
        let mut decoder = decoder?;
        std::iter::repeat_with(|| decoder.advance()).find_map(Result::transpose).unwrap()
    }

    #[test]
    fn stretches_make_the_digest_that_was_sent_or_none() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in
            [100, STEP_BYTES - 1, STEP_BYTES, STEP_BYTES + 1, 3 * STEP_BYTES, 9 * STEP_BYTES + 5]
        {
            let mut mask = vec![0; len];
            random.fill(&mut mask);
            let base = digest_of(&mask);
            let edges = [0, STEP_BYTES - 1, STEP_BYTES, len - 1].map(|at| at.min(len - 1));
            edges.into_iter().for_each(|at| mask[at] ^= 0x81);
            (0..len / 50).for_each(|_| mask[random.usize(..len)] ^= 1 << random.u8(..8));
            let sent = digest_of(&mask);
            let changes = sent.encode_changes(&base).unwrap();
            let checksum = sent.checksum();
            let whole = |checksum| Decoder::of_whole(Pages::copy_of(&sent.encode()), checksum);
            let changed = |changes: Vec<u8>| Decoder::of_changes(&base, changes.into(), checksum);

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
