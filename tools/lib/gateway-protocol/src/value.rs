//! Bytes that are named by what they are.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// 192 bits of BLAKE3. Whoever could make two blocks share a name could change others' pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest([u8; 24]);

/// Enough to guess by. A wrong guess costs a block sent again, or asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ShortDigest([u8; 8]);

impl Digest {
    pub fn short(self) -> ShortDigest {
        ShortDigest(std::array::from_fn(|index| self.0[index]))
    }
}

/// A block or a page's body. Each end works the digest out for itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    digest: Digest,
    bytes: Bytes,
}

impl Value {
    /// A copy, so that keeping it does not keep a larger buffer.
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
