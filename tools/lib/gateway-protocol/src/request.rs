//! The signed field that a cache adds to an HTTP request.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderName, HeaderValue, Method};
use serde::{Deserialize, Serialize};

use crate::signing::Tag;
use crate::{Digest, ProtocolError, SessionId, ShortDigest, SigningKey, SubscriptionId};

pub const FIELD: HeaderName = HeaderName::from_static("l5-link");

/// Marks a plain response to a request whose field the gateway could not accept.
pub const REFUSED: HeaderValue = HeaderValue::from_static("refused");

/// Marks a response on a `--pages` path that is not a page. It must not be stored, since no purge
/// would reach the store.
pub const NAMED: HeaderValue = HeaderValue::from_static("named");

/// The URL of a request that is for the gateway itself.
pub const CONTROL_URL: &[u8] = b"http://l5-gateway.invalid/";

const VERSION: &str = "1 ";

/// These limits keep the field small enough for an ordinary server to read.
pub const MAX_EVICTED: usize = 256;
pub const MAX_REQUESTED_BLOCKS: usize = 128;

/// Identifies one run of one cache. A restarted cache has a new id, so the gateway assumes nothing
/// about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CacheId(pub [u8; 8]);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GatewayRequest {
    pub cache: CacheId,
    /// How many bytes of blocks the cache can keep.
    pub capacity: u64,
    /// The blocks that the cache has evicted since its last report.
    pub evicted: Vec<ShortDigest>,
    pub kind: RequestKind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RequestKind {
    /// The origin's response to this request.
    Response(PageMode),
    /// Blocks that were sent by digest, but that the cache does not hold.
    Blocks(Vec<Digest>),
    /// Pushes of the page at this request's URL.
    Subscription {
        session: SessionId,
        id: SubscriptionId,
        held: Digest,
    },
    Poll(Poll),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PageMode {
    /// The response must not be sent as a page, whatever its path.
    Never,
    IfNamed {
        held: Option<Digest>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Poll {
    pub session: SessionId,
    /// How many answers the cache has received, so that the gateway can detect a lost one.
    pub number: u64,
    pub unsubscribe: Vec<SubscriptionId>,
    /// The cache gives up on an answer after this long.
    pub timeout: Duration,
}

/// The signature of a request, which ties an answer to that request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RequestTag(pub(crate) Tag);

impl GatewayRequest {
    pub fn write(
        &self,
        key: &SigningKey,
        method: &Method,
        url: &[u8],
    ) -> Result<(HeaderValue, RequestTag), ProtocolError> {
        let mut message = postcard::to_stdvec(self)?;
        let tag = key.seal(&[b"ask", method.as_str().as_bytes(), url], &mut message);
        Ok((field(&message), RequestTag(tag)))
    }

    pub fn read(
        field: &HeaderValue,
        key: &SigningKey,
        method: &Method,
        url: &[u8],
    ) -> Result<(Self, RequestTag), ProtocolError> {
        let text =
            field.as_bytes().strip_prefix(VERSION.as_bytes()).ok_or(ProtocolError::Version)?;
        let sealed = BASE64.decode(text).map_err(|_| ProtocolError::Malformed)?;
        let (message, tag) = key.open(&[b"ask", method.as_str().as_bytes(), url], &sealed)?;
        Ok((postcard::from_bytes(message)?, RequestTag(tag)))
    }
}

impl RequestTag {
    /// Marks a response that is in frames. An origin lacks the shared key, so it cannot forge the
    /// mark.
    pub fn mark(&self, key: &SigningKey) -> HeaderValue {
        field(&key.tag(&[b"mark"], &self.0))
    }
}

fn field(bytes: &[u8]) -> HeaderValue {
    format!("{VERSION}{}", BASE64.encode(bytes)).try_into().unwrap_or(REFUSED)
}
