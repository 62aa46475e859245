//! The HTTPS servers that followed redirects lead to.

use std::collections::HashMap;
use std::sync::Arc;

use lbl5::endpoint::Endpoint;
use lbl5::url::Authority;
use parking_lot::Mutex;
use rustls::ClientConfig;

use super::trust::trust;
use super::{Origin, OriginAddress};

const MAX_REMEMBERED: usize = 1024;

/// A server is remembered so that its connections can be used again.
#[derive(Debug, Default)]
pub struct RedirectTargets {
    trust: Option<Arc<ClientConfig>>,
    known: Mutex<HashMap<Endpoint, Origin>>,
}

impl RedirectTargets {
    /// They are verified against the system's roots.
    pub(super) fn new() -> Self {
        Self { trust: trust(None).ok(), known: Mutex::default() }
    }

    /// `None` if the server could not be verified.
    pub fn origin(&self, host: Authority<'_>) -> Option<Origin> {
        let trust = self.trust.clone()?;
        let endpoint = Endpoint::from(host);
        let mut known = self.known.lock();
        if let Some(origin) = known.get(&endpoint) {
            return Some(origin.clone());
        }
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        let origin =
            Origin::new(OriginAddress::Https(endpoint.clone()), None, || Ok(trust)).ok()?;
        known.insert(endpoint, origin.clone());
        Some(origin)
    }
}
