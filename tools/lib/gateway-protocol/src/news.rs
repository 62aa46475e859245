//! Pushes. They are the answers to a request that the cache keeps waiting at the gateway, so they
//! need no way in through the firewall or NAT at the cache's end.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ChildId, Fields, Frame, LinkError, Patch, Receipt, Secret};

/// In one session.
pub const MAX_SUBSCRIPTIONS: usize = 16_384;

/// An unbroken run of polls and answers. Its subscriptions end with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SessionId {
    pub child: ChildId,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SubscriptionId(pub u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct News {
    /// From when the poll was sent, the pages that are current may be served for this long.
    pub lease: Duration,
    pub changes: Vec<(SubscriptionId, Change)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Current(Fields, Patch),
    /// It may have changed, and is not to be served until it is current again.
    InDoubt,
    Ended,
}

impl News {
    pub fn seal(&self, secret: &Secret, poll: Receipt) -> Result<Frame, LinkError> {
        let mut message = postcard::to_stdvec(self)?;
        secret.seal(&[b"news", &poll.0], &mut message);
        Ok(Frame::News(message.into()))
    }

    pub fn open(frame: &Frame, secret: &Secret, poll: Receipt) -> Result<Self, LinkError> {
        let Frame::News(sealed) = frame else { return Err(LinkError::Malformed) };
        Ok(postcard::from_bytes(secret.open(&[b"news", &poll.0], sealed)?.0)?)
    }
}
