//! HTTP/1.x as a relay needs it: where a head and a body end, and what to pass on.

mod body;
mod cache_status;
mod chunked;
mod fields;
mod forward;
mod hit_mark;
mod intermediary;
mod names;
mod range;
mod request;
mod response;

pub use body::{BodyTracker, Framing};
pub use cache_status::CacheStatus;
pub use chunked::ChunkError;
pub use fields::{Fields, directives};
pub use forward::{FieldEdit, Persistence, RequestEdits, ResponseEdits};
pub use hit_mark::HitMark;
pub use intermediary::{
    ANONYMOUS_VIA_COMMENT, FORWARDED_PROTO_FIELD, FORWARDS_FIELD, KEY_FIELD, KEYING_VIA_PREFIX,
    MIRROR_FIELD, MaxForwards, SLICE_FIELD, SURELY_OPEN, SWITCH_VIA_PREFIX, came_through_a_proxy,
    may_leave_body_unread, signs_in_connection, via_name,
};
pub(crate) use range::closed_range;
pub use range::{ContentRange, Representation, Selection, byte_ranges, entity_tags};
pub use request::{RequestHead, Target};
pub use response::ResponseHead;

/// The protocol version of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// HTTP/1.0.
    Http10,
    /// HTTP/1.1.
    Http11,
}

impl Version {
    /// The number, as `Via` has it.
    pub const fn number(self) -> &'static str {
        match self {
            Self::Http10 => "1.0",
            Self::Http11 => "1.1",
        }
    }
}

/// How large a head may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeadLimits {
    /// The most bytes, from the start line to the empty line.
    pub bytes: usize,
    /// The most field lines.
    pub fields: usize,
}

impl Default for HeadLimits {
    fn default() -> Self {
        Self { bytes: 64 * 1024, fields: 256 }
    }
}

impl HeadLimits {
    /// Runs `parse` on no more than the limit, so that the result is the same however the bytes
    /// arrived.
    fn apply<'a, T>(
        self,
        bytes: &'a [u8],
        parse: impl FnOnce(&'a [u8]) -> Result<Option<T>, HeadError>,
    ) -> Result<Option<T>, HeadError> {
        match parse(bytes.get(..self.bytes).unwrap_or(bytes))? {
            None if bytes.len() >= self.bytes => Err(HeadError::TooLarge),
            head => Ok(head),
        }
    }
}

/// Why a head cannot be relayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeadError {
    /// The bytes are some other protocol.
    #[error("the first line is not HTTP/1.x")]
    NotHttp,
    /// A field line breaks the grammar.
    #[error("a header field is malformed")]
    MalformedField,
    /// The head exceeds [`HeadLimits::bytes`].
    #[error("the head is too large")]
    TooLarge,
    /// The head exceeds [`HeadLimits::fields`].
    #[error("the head has too many fields")]
    TooManyFields,
    /// Two parsers could disagree on where the body ends.
    #[error("Content-Length and Transfer-Encoding do not give the body one clear length")]
    AmbiguousFraming,
    /// Two parsers could disagree on the host.
    #[error("there is more than one Host field")]
    RepeatedHost,
}

#[cfg(test)]
mod split_tests;
#[cfg(test)]
mod tests;
