//! The protocol between `l5 cache --via-gateway` and `l5 gateway`, with no I/O and no clock.
//! docs/internals/gateway-protocol.md describes it.
//!
//! The cache adds a [`GatewayRequest`] to an HTTP request, and the gateway may answer in
//! [`Frame`]s. A frame refers to omitted bytes by their [`Digest`], so neither end has to be right
//! about what the other holds.

mod chunker;
mod frame;
mod page;
mod patch;
mod push;
mod request;
mod signing;
mod value;

pub use chunker::{Chunker, MAX_BLOCK};
pub use frame::{Fields, Frame, FrameReader, FrameWriter, Head};
pub use page::{MAX_PAGE, Page, is_shareable};
pub use patch::Patch;
pub use push::{MAX_SUBSCRIPTIONS, PageChange, PushBatch, SessionId, SubscriptionId};
pub use request::{
    CONTROL_URL, CacheId, FIELD, GatewayRequest, MAX_EVICTED, MAX_REQUESTED_BLOCKS, NAMED,
    PageMode, Poll, REFUSED, RequestKind, RequestTag,
};
pub use signing::SigningKey;
pub use value::{Digest, ShortDigest, Value};

/// Why a message from the other end is unusable.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum ProtocolError {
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

impl From<postcard::Error> for ProtocolError {
    fn from(_: postcard::Error) -> Self {
        Self::Malformed
    }
}

impl From<l5_http::pipe::CutShort> for ProtocolError {
    fn from(_: l5_http::pipe::CutShort) -> Self {
        Self::CutShort
    }
}

#[cfg(test)]
mod tests;
