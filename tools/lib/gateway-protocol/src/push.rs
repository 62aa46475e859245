//! Pushes are the answers to the cache's long poll, so they need no way in through a firewall or
//! NAT at the cache's end.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{CacheId, Fields, Frame, Patch, ProtocolError, RequestTag, SigningKey};

/// This limit applies to each session.
pub const MAX_SUBSCRIPTIONS: usize = 16_384;

/// A session is an unbroken run of polls and answers. Its subscriptions end with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SessionId {
    pub cache: CacheId,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SubscriptionId(pub u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PushBatch {
    /// Current pages may be served for this long, counted from when the poll was sent.
    pub lease: Duration,
    pub changes: Vec<(SubscriptionId, PageChange)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum PageChange {
    Current(Fields, Patch),
    /// The page may have changed, and must not be served until it is current again.
    Invalidated,
    Ended,
}

impl PushBatch {
    pub fn seal(&self, key: &SigningKey, poll: RequestTag) -> Result<Frame, ProtocolError> {
        let mut message = postcard::to_stdvec(self)?;
        key.seal(&[b"news", &poll.0], &mut message);
        Ok(Frame::Pushes(message.into()))
    }

    pub fn open(frame: &Frame, key: &SigningKey, poll: RequestTag) -> Result<Self, ProtocolError> {
        let Frame::Pushes(sealed) = frame else { return Err(ProtocolError::Malformed) };
        Ok(postcard::from_bytes(key.open(&[b"news", &poll.0], sealed)?.0)?)
    }
}
