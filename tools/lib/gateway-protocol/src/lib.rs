//! What `l5 cache --via-gateway` and `l5 gateway` say to each other, with no I/O and no clock.
//! docs/internals/gateway-protocol.md describes it.
//!
//! The cache adds an [`Ask`] to an ordinary request, and the gateway may answer in [`Frame`]s.
//! Whatever a frame does not spell out it names by [`Digest`], so neither end has to be right
//! about what the other holds.

mod ask;
mod cutter;
mod frame;
mod news;
mod page;
mod patch;
mod secret;
mod value;

pub use ask::{
    Ask, CONTROL_URL, ChildId, FIELD, MAX_CAST_OUT, MAX_WANTED, NAMED, PageAsk, Poll, REFUSED,
    Receipt, Want,
};
pub use cutter::{Cutter, MAX_BLOCK};
pub use frame::{Fields, Frame, FrameReader, FrameWriter, Head};
pub use news::{Change, MAX_SUBSCRIPTIONS, News, SessionId, SubscriptionId};
pub use page::{MAX_PAGE, Page, is_for_everyone};
pub use patch::Patch;
pub use secret::Secret;
pub use value::{Digest, ShortDigest, Value};

/// Why something from the other end is of no use.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum LinkError {
    #[error("it speaks another version of the protocol")]
    Version,
    #[error("it is not signed with this end's key")]
    Signature,
    #[error("it is malformed")]
    Malformed,
    #[error("a delta does not give the page that it names")]
    Mismatch,
    #[error("the gateway has restarted or declined")]
    Declined,
    #[error("the gateway does not answer")]
    NoAnswer,
    #[error("it was cut short")]
    CutShort,
    #[error("a block is at neither end any more")]
    BlockLost,
    #[error("there is no memory for its compression")]
    Compression,
}

impl From<postcard::Error> for LinkError {
    fn from(_: postcard::Error) -> Self {
        Self::Malformed
    }
}

impl From<l5_http::pipe::CutShort> for LinkError {
    fn from(_: l5_http::pipe::CutShort) -> Self {
        Self::CutShort
    }
}

#[cfg(test)]
mod tests;
