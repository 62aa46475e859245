//! The weighted Bloom filter in which a cache says what it holds, and how popular each object is.
//!
//! The design and the equations are from appendix A of Zhengang Liang, *Transparent Web Caching
//! with Load Balancing*.

mod builder;
mod encoding;
mod squid;
mod weights;

pub use builder::{DigestBuilder, Holding};
pub use encoding::DecodeError;
pub use weights::{ClassShare, optimal_weights, predicted_false_positives};

use crate::url::Key;

/// How popular an object is at a cache. Higher is more popular.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u8);

impl Rank {
    /// The rank of the least requested objects.
    pub const LOWEST: Self = Self(0);
}

/// A summary of one cache's contents. It may say "present" wrongly, but never "absent".
#[derive(Clone, PartialEq, Eq)]
pub struct Digest {
    probing: Probing,
    /// The bits that an object of each class sets, lightest class first. Strictly ascending.
    weights: Box<[u8]>,
    objects: u32,
    /// Never empty.
    mask: Box<[u8]>,
}

impl Digest {
    /// The object's rank, or `None` if the cache does not hold it.
    pub fn lookup(&self, key: Key) -> Option<Rank> {
        let heaviest = self.weights.last().copied().unwrap_or_default();
        let is_set = |&bit: &usize| self.mask[bit / 8] & 1 << (bit % 8) != 0;
        let run = self.probing.probes(key, self.mask.len(), heaviest).take_while(is_set).count();
        let class = self.weights.iter().rposition(|&weight| usize::from(weight) <= run)?;
        Some(Rank(class as u8))
    }

    /// How many objects it holds.
    pub fn objects(&self) -> u32 {
        self.objects
    }

    /// The size of the filter.
    pub fn size_in_bytes(&self) -> usize {
        self.mask.len()
    }

    /// The bits set for an object of each class, lightest first.
    pub fn weights(&self) -> &[u8] {
        &self.weights
    }

    fn insert(&mut self, key: Key, weight: u8) {
        for bit in self.probing.probes(key, self.mask.len(), weight) {
            self.mask[bit / 8] |= 1 << (bit % 8);
        }
    }
}

impl std::fmt::Debug for Digest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Digest({} objects, {} bytes, {:?})", self.objects, self.mask.len(), self.weights)
    }
}

/// How a key's bits are found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Probing {
    /// Double hashing. A multiplication scales each probe, to spare a division.
    Double,
    /// Each quarter of the key, modulo the size.
    Squid,
}

impl Probing {
    fn probes(self, key: Key, mask_bytes: usize, count: u8) -> impl Iterator<Item = usize> {
        let (start, step) = key.halves();
        let bits = mask_bytes as u64 * 8;
        (0..u64::from(count)).map(move |index| match self {
            Self::Double => {
                let hash = start.wrapping_add(index.wrapping_mul(step));
                ((u128::from(hash) * u128::from(bits)) >> 64) as usize
            }
            Self::Squid => {
                let quarter = (u128::from_be_bytes(key.to_bytes()) << (32 * index) >> 96) as u64;
                (quarter % bits) as usize
            }
        })
    }
}

#[cfg(test)]
pub(crate) mod tests;
