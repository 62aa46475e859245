//! Content-addressed bytes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// 192 bits of BLAKE3. The digest must resist collisions, since one could corrupt other users'
/// pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest([u8; 24]);

/// A prefix of a digest, for modelling a cache. A collision only costs a block being sent or
/// requested again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ShortDigest([u8; 8]);

impl Digest {
    pub fn short(self) -> ShortDigest {
        ShortDigest(std::array::from_fn(|index| self.0[index]))
    }
}

/// A block or a page's body, with its digest. Each end computes the digest for itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    digest: Digest,
    bytes: Bytes,
}

impl Value {
    /// Copies the bytes, so that a stored value does not keep a larger buffer alive.
    pub fn new(bytes: &[u8]) -> Self {
        let hash = blake3::hash(bytes);
        let digest = Digest(std::array::from_fn(|index| hash.as_bytes()[index]));
        Self { digest, bytes: Bytes::copy_from_slice(bytes) }
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}
