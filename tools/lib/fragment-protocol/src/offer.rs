//! What a cache adds to a request.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::{Key, MonitorId, Needs};

pub const FIELD: HeaderName = HeaderName::from_static("l5-fragments");
const VERSION: &str = "1 ";

/// This limit keeps the field short enough for any server.
pub const MAX_LACKS: usize = 64;

/// Identifies one run of one cache, to one site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HolderId(pub [u8; 16]);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub holder: HolderId,
    /// Fragments that the cache was sent but does not have.
    pub lacks: Vec<(MonitorId, Key)>,
    pub recovery: Option<Recovery>,
}

/// Asks for the fragments that a layout needed, or failing that for the page again with no needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recovery {
    pub needs: Needs,
    /// Positions in `needs.keys`.
    pub missing: Vec<u8>,
}

impl Offer {
    pub fn write(&self) -> Option<HeaderValue> {
        format!("{VERSION}{}", BASE64.encode(postcard::to_stdvec(self).ok()?)).try_into().ok()
    }

    /// Also returns `None` for another version of the protocol, which is answered with the whole
    /// page.
    pub fn read(field: &HeaderValue) -> Option<Self> {
        let text = field.as_bytes().strip_prefix(VERSION.as_bytes())?;
        postcard::from_bytes(&BASE64.decode(text).ok()?).ok()
    }
}
