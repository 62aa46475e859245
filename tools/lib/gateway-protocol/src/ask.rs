//! What a cache adds to a request.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderName, HeaderValue, Method};
use serde::{Deserialize, Serialize};

use crate::secret::Tag;
use crate::{Digest, LinkError, Secret, SessionId, ShortDigest, SubscriptionId};

pub const FIELD: HeaderName = HeaderName::from_static("l5-link");

/// Marks a plain response to an ask that the gateway could not take.
pub const REFUSED: HeaderValue = HeaderValue::from_static("refused");

/// Marks a response on a named path that is no page. Nothing would tell a store when it changes.
pub const NAMED: HeaderValue = HeaderValue::from_static("named");

/// The URL of a request that is for the gateway itself.
pub const CONTROL_URL: &[u8] = b"http://l5-gateway.invalid/";

const VERSION: &str = "1 ";

/// So many keep the field within what a server that is no gateway will read.
pub const MAX_CAST_OUT: usize = 256;
pub const MAX_WANTED: usize = 128;

/// One life of one cache. After a restart it is another child, of which nothing is assumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChildId(pub [u8; 8]);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ask {
    pub child: ChildId,
    /// The bytes of blocks that it can keep.
    pub capacity: u64,
    /// Blocks that it has dropped since it last said.
    pub cast_out: Vec<ShortDigest>,
    pub want: Want,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Want {
    /// The origin's response to this request.
    Response(PageAsk),
    /// Blocks that were named, and are not held.
    Blocks(Vec<Digest>),
    /// Pushes of the page at this request's URL.
    Subscription {
        session: SessionId,
        id: SubscriptionId,
        held: Digest,
    },
    News(Poll),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PageAsk {
    /// The response is not to be taken for a page, whatever its path.
    Never,
    IfNamed {
        held: Option<Digest>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Poll {
    pub session: SessionId,
    /// How many answers the cache has had, so that the loss of one shows.
    pub number: u64,
    pub unsubscribe: Vec<SubscriptionId>,
    /// The cache gives up on an answer after this long.
    pub patience: Duration,
}

/// Ties an answer to the ask that it is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Receipt(pub(crate) Tag);

impl Ask {
    pub fn write(
        &self,
        secret: &Secret,
        method: &Method,
        url: &[u8],
    ) -> Result<(HeaderValue, Receipt), LinkError> {
        let mut message = postcard::to_stdvec(self)?;
        let tag = secret.seal(&[b"ask", method.as_str().as_bytes(), url], &mut message);
        Ok((field(&message), Receipt(tag)))
    }

    pub fn read(
        field: &HeaderValue,
        secret: &Secret,
        method: &Method,
        url: &[u8],
    ) -> Result<(Self, Receipt), LinkError> {
        let text = field.as_bytes().strip_prefix(VERSION.as_bytes()).ok_or(LinkError::Version)?;
        let sealed = BASE64.decode(text).map_err(|_| LinkError::Malformed)?;
        let (message, tag) = secret.open(&[b"ask", method.as_str().as_bytes(), url], &sealed)?;
        Ok((postcard::from_bytes(message)?, Receipt(tag)))
    }
}

impl Receipt {
    /// Marks a response that is in frames. An origin, which lacks the key, cannot make it.
    pub fn mark(&self, secret: &Secret) -> HeaderValue {
        field(&secret.tag(&[b"mark"], &self.0))
    }
}

fn field(bytes: &[u8]) -> HeaderValue {
    format!("{VERSION}{}", BASE64.encode(bytes)).try_into().unwrap_or(REFUSED)
}
