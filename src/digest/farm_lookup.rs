//! Looks up one cache key in all the digests of a farm.
//!
//! Each probe of a large digest waits for main memory. Stopping at the first clear bit would
//! serialize those waits, so the digests are filtered in branch-free rounds, and the processor
//! overlaps all the probes of a round.

use std::ops::Range;

use super::{Digest, Rank};
use crate::url::Key;

/// The probes of each round. A digest is half full, so a quarter of the digests without the key
/// pass the first round, and one in thirty-two pass the second.
const ROUNDS: [Range<u8>; 2] = [0..2, 2..5];

/// Calls `found` with the position and rank for each of the `caches` whose digest has the key.
pub(crate) fn find_holders<T>(
    key: Key,
    caches: &[T],
    digest_of: impl Fn(&T) -> Option<&Digest>,
    mut found: impl FnMut(usize, Rank),
) {
    const GROUP: usize = u64::BITS as usize;
    for (number, group) in caches.chunks(GROUP).enumerate() {
        let mut candidates = u64::MAX >> (GROUP - group.len());
        for probes in ROUNDS {
            candidates = positions(candidates).fold(0, |passed, at| {
                let passes = digest_of(&group[at]).is_some_and(|it| it.passes(key, probes.clone()));
                passed | u64::from(passes) << at
            });
        }
        for at in positions(candidates) {
            if let Some(rank) = digest_of(&group[at]).and_then(|digest| digest.lookup(key)) {
                found(number * GROUP + at, rank);
            }
        }
    }
}

fn positions(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then_some(bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(lowest)
    })
}

impl Digest {
    /// Returns false if one of these probes shows that the key is absent.
    #[inline(always)]
    fn passes(&self, key: Key, probes: Range<u8>) -> bool {
        let lightest = self.weights.first().copied().unwrap_or_default();
        probes.fold(true, |passed, probe| passed & (probe >= lightest || self.is_set(key, probe)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::{DigestBuilder, Holding};
    use crate::url::tests::numbered_key;

    #[test]
    fn sifting_finds_what_asking_each_digest_does() {
        let squid = Digest::from_squid(include_bytes!("squid57_digest.bin")).unwrap();
        let digest = |cache: u32| {
            let holding = |number| Holding { key: numbered_key(number), requests: number % 7 };
            let holdings: Vec<_> = (cache..2000).step_by(3).map(holding).collect();
            // The fewest bits give weights below the rounds' probes.
            (!cache.is_multiple_of(5))
                .then(|| DigestBuilder::new(cache as u8 % 20).build(&holdings))
        };
        let farm: Vec<_> = (0..130).map(digest).chain([Some(squid)]).collect();
        for key in (0..2500).map(numbered_key) {
            let asked = farm.iter().map(|digest| digest.as_ref()?.lookup(key));
            let mut sifted = vec![None; farm.len()];
            find_holders(key, &farm, Option::as_ref, |at, rank| sifted[at] = Some(rank));
            assert!(asked.eq(sifted));
        }
    }
}
