//! What `l5 cache` and an application's monitor say to each other, with no I/O.
//! docs/internals/fragment-protocol.md describes it.
//!
//! The cache makes an [`Offer`] with its request, and the monitor may answer with a layout: a run
//! of [`Instruction`]s. Each follows its length, so no text of a page is ever taken for one.

mod instruction;
mod offer;

pub use instruction::{CODING, Instruction, Malformed, Needs, Reader, Ticket};
pub use offer::{FIELD, HolderId, MAX_LACKS, Offer, Recovery};
use serde::{Deserialize, Serialize};

/// A larger block is sent as text.
pub const MAX_FRAGMENT: usize = 1 << 20;

/// The most fragments that one page may have the cache fill in, and their most bytes.
pub const MAX_NEEDS: usize = 256;
pub const MAX_NEEDED_BYTES: usize = 4 << 20;

/// One life of one application server. Keys mean nothing without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MonitorId(pub [u8; 8]);

/// A slot is used again, and its next fragment takes the last one's place in a cache. But no two
/// fragments ever have the same generation in it, so a key in flight cannot come to mean another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub slot: u32,
    pub generation: u64,
}

#[cfg(test)]
mod tests;
