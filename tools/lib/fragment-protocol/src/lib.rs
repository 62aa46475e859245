//! What `l5 cache` and an application's monitor say to each other, with no I/O.
//! docs/internals/fragment-protocol.md describes it.
//!
//! The cache adds an [`Offer`] to its request, and the monitor may answer with a layout: a run of
//! [`Instruction`]s. Each is prefixed by its length, so a page's text is never mistaken for one.

mod instruction;
mod offer;

pub use instruction::{CODING, Instruction, Malformed, Needs, Reader, Ticket};
pub use offer::{FIELD, HolderId, MAX_LACKS, Offer, Recovery};
use serde::{Deserialize, Serialize};

/// A larger block is sent as text.
pub const MAX_FRAGMENT: usize = 1 << 20;

/// The most fragments, and the most bytes of them, that one page may have the cache fill in.
pub const MAX_NEEDS: usize = 256;
pub const MAX_NEEDED_BYTES: usize = 4 << 20;

/// Identifies one run of one application server. A [`Key`] has meaning only for its monitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MonitorId(pub [u8; 8]);

/// Names a fragment. Slots are reused, and a slot's new fragment replaces the old one in a cache.
/// The generation never repeats within a slot, so a key in flight cannot come to mean another
/// fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub slot: u32,
    pub generation: u64,
}

#[cfg(test)]
mod tests;
