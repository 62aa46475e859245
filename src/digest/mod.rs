//! The weighted Bloom filter in which a cache says what it holds, and how popular each object is.
//!
//! The design and the equations are from appendix A of Zhengang Liang, *Transparent Web Caching
//! with Load Balancing*.

mod builder;
mod changes;
mod decoder;
mod encoding;
mod farm_lookup;
mod pages;
mod squid;
mod weights;

use bytes::Bytes;

pub use builder::{DigestBuilder, Holding};
pub(crate) use decoder::Decoder;
pub use encoding::DecodeError;
pub(crate) use farm_lookup::find_holders;
pub(crate) use pages::Pages;
pub use weights::{ClassShare, optimal_weights, predicted_false_positives};

use crate::url::Key;

/// How popular an object is at a cache. Higher is more popular.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u8);

impl Rank {
    /// The rank of the least requested objects.
    pub const LOWEST: Self = Self(0);

    /// Counts up from 0 for the lowest.
    pub fn level(self) -> u8 {
        self.0
    }
}

/// A summary of one cache's contents. A look-up can give a false positive, but never a false
/// negative.
#[derive(Clone, PartialEq, Eq)]
pub struct Digest {
    probing: Probing,
    /// The bits that an object of each class sets, lightest class first. Strictly ascending.
    weights: Box<[u8]>,
    objects: u32,
    /// The filter's bits. The mask is never empty.
    mask: Bytes,
}

impl Digest {
    /// The object's rank, or `None` if the cache does not hold it.
    pub fn lookup(&self, key: Key) -> Option<Rank> {
        let heaviest = self.weights.last().copied().unwrap_or_default();
        // The loop has no early exit, so that the probes' memory reads overlap.
        let set =
            (0..heaviest).fold(0, |set, probe| set | u64::from(self.is_set(key, probe)) << probe);
        let reached =
            self.weights.iter().filter(|&&weight| u32::from(weight) <= set.trailing_ones());
        (reached.count() as u8).checked_sub(1).map(Rank)
    }

    /// How many objects the digest lists.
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

    #[inline(always)]
    fn is_set(&self, key: Key, probe: u8) -> bool {
        let bit = self.probing.bit(key, self.mask.len(), probe);
        self.mask[bit / 8] & 1 << (bit % 8) != 0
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
    /// Double hashing. Each probe is scaled by a multiplication, which is cheaper than a division.
    Double,
    /// Each quarter of the key, modulo the size.
    Squid,
}

impl Probing {
    #[inline(always)]
    fn bit(self, key: Key, mask_bytes: usize, probe: u8) -> usize {
        let (start, step) = key.halves();
        let bits = mask_bytes as u64 * 8;
        match self {
            Self::Double => {
                let hash = start.wrapping_add(u64::from(probe).wrapping_mul(step));
                ((u128::from(hash) * u128::from(bits)) >> 64) as usize
            }
            Self::Squid => {
                let quarter = (u128::from_be_bytes(key.to_bytes()) << (32 * probe) >> 96) as u64;
                (quarter % bits) as usize
            }
        }
    }
}

#[cfg(test)]
pub(crate) mod tests;
