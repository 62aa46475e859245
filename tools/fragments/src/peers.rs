//! Invalidations between the servers of one application.
//!
//! Nothing is queued for a peer that is not reached. Until it has caught up, the peer is told to
//! invalidate everything of the kind that it has missed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, Request, StatusCode, Uri};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use crate::BuildError;
use crate::block::Tag;
use crate::monitor::MonitorState;

pub const PATH: &str = "/.well-known/l5-fragments";
pub const MIN_KEY_LEN: usize = 16;
const FIELD: HeaderName = HeaderName::from_static("l5-invalidate");

const PEER_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// Some servers have not confirmed an invalidation. If they run, they may show the old text until
/// they are reached, which is tried twice a second.
#[derive(Debug, thiserror::Error)]
#[error("an invalidation has not reached {}", .0.join(", "))]
pub struct Unreached(Vec<String>);

pub struct Peers {
    key: [u8; 32],
    /// The handle is kept because an invalidation may be called from any thread.
    runtime: Handle,
    for_data: Vec<Arc<Peer>>,
    /// Visitors' invalidations are tracked separately, so that ordinary traffic cannot cost a
    /// stalled peer its fragments.
    for_visitors: Vec<Arc<Peer>>,
}

struct Peer {
    address: String,
    uri: Uri,
    key: [u8; 32],
    client: Client<HttpConnector, Body>,
    /// The tag that covers every invalidation that the peer may have missed.
    all: Tag,
    /// Set if the last attempt failed.
    is_unreachable: AtomicBool,
    /// How many invalidations the peer has missed, and how many of those have since been covered.
    missed: AtomicU64,
    caught_up: AtomicU64,
}

impl Peers {
    pub fn new(addresses: Vec<String>, key: &[u8]) -> Result<Self, BuildError> {
        // An editor may have added a byte-order mark or white space.
        let key = key.strip_prefix("\u{feff}".as_bytes()).unwrap_or(key).trim_ascii();
        if key.len() < MIN_KEY_LEN {
            return Err(BuildError::Key);
        }
        let key = blake3::derive_key("lbl5 fragment peers 1", key);
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).build(connector);
        let peer = |address: &String, all| {
            let authority = address.parse::<Authority>().ok().filter(|it| it.port().is_some());
            let uri = authority.and_then(|it| format!("http://{it}{PATH}").parse().ok());
            Ok(Arc::new(Peer {
                address: address.clone(),
                uri: uri.ok_or_else(|| BuildError::Peer(address.clone()))?,
                key,
                client: client.clone(),
                all,
                is_unreachable: false.into(),
                missed: 0.into(),
                caught_up: 0.into(),
            }))
        };
        let peers = |all| addresses.iter().map(|it| peer(it, all)).collect::<Result<_, _>>();
        Ok(Self {
            key,
            for_data: peers(Tag::EVERYTHING)?,
            for_visitors: peers(Tag::EVERY_VISITOR)?,
            runtime: Handle::try_current().map_err(|_| BuildError::Runtime)?,
        })
    }

    pub fn notify_data(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.notify(&self.for_data, tag)
    }

    pub fn notify_visitor(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.notify(&self.for_visitors, tag)
    }

    fn notify(
        &self,
        peers: &[Arc<Peer>],
        tag: Tag,
    ) -> impl Future<Output = Result<(), Unreached>> + use<> {
        let start = |peer: &Arc<Peer>| (peer.clone(), self.runtime.spawn(peer.clone().notify(tag)));
        let tasks: Vec<_> = peers.iter().map(start).collect();
        async move {
            let mut unreached = Vec::new();
            for (peer, task) in tasks {
                unreached.extend((!task.await.unwrap_or(false)).then(|| peer.address.clone()));
            }
            if unreached.is_empty() { Ok(()) } else { Err(Unreached(unreached)) }
        }
    }
}

impl Peer {
    async fn notify(self: Arc<Self>, tag: Tag) -> bool {
        // Any request may name a visitor, and requests must not all wait for a peer that is down.
        let outcome = match self.all == Tag::EVERY_VISITOR && self.is_unreachable.load(SeqCst) {
            true => Err("it was not reached last time"),
            false => self.catch_up_and_send(tag).await,
        };
        let Err(cause) = outcome else { return true };
        if self.missed.fetch_add(1, SeqCst) == self.caught_up.load(SeqCst) {
            tracing::warn!("the peer {} has missed an invalidation: {cause}", self.address);
            let peer = Arc::downgrade(&self);
            tokio::spawn(async move {
                while let Some(peer) = peer.upgrade().filter(|peer| peer.is_behind()) {
                    let _ = peer.catch_up_and_send(peer.all).await;
                    sleep(RETRY_INTERVAL).await;
                }
            });
        }
        false
    }

    fn is_behind(&self) -> bool {
        self.caught_up.load(SeqCst) < self.missed.load(SeqCst)
    }

    async fn catch_up_and_send(&self, tag: Tag) -> Result<(), &'static str> {
        let missed = self.missed.load(SeqCst);
        let tag = if self.caught_up.load(SeqCst) < missed { self.all } else { tag };
        // The peer may have closed a kept-alive connection just as it was used.
        let twice =
            async { if self.send(tag).await.is_ok() { Ok(()) } else { self.send(tag).await } };
        let outcome =
            timeout(PEER_TIMEOUT, twice).await.unwrap_or(Err("it does not answer in time"));
        self.is_unreachable.store(outcome.is_err(), SeqCst);
        outcome?;
        self.caught_up.fetch_max(missed, SeqCst);
        Ok(())
    }

    async fn send(&self, tag: Tag) -> Result<(), &'static str> {
        let value = format!("{:016x} {}", tag.0, signature(&self.key, tag));
        let request = Request::post(&self.uri).header(FIELD, value).body(Body::empty());
        let response = self.client.request(request.map_err(|_| "its address is of no use")?).await;
        match response.map_err(|_| "it cannot be reached")?.status() {
            StatusCode::NO_CONTENT => Ok(()),
            StatusCode::FORBIDDEN => Err("it has another key, or none"),
            _ => Err("it does not answer as a monitor"),
        }
    }
}

/// Handles a peer's invalidation. A replayed one is harmless, since it only invalidates again.
pub fn handle_invalidation(shared: &MonitorState, request: &HeaderMap) -> Response {
    let read = || {
        let (tag, signed) = request.get(FIELD)?.to_str().ok()?.split_once(' ')?;
        let tag = Tag(u64::from_str_radix(tag, 16).ok()?);
        // Hashes compare in constant time.
        (signature(&shared.peers.as_ref()?.key, tag) == signed.parse::<blake3::Hash>().ok()?)
            .then_some(tag)
    };
    let Some(tag) = read() else {
        return (StatusCode::FORBIDDEN, "It is not signed with the peers' key.\n").into_response();
    };
    shared.directory.lock().invalidate(tag);
    StatusCode::NO_CONTENT.into_response()
}

fn signature(key: &[u8; 32], tag: Tag) -> blake3::Hash {
    blake3::keyed_hash(key, &tag.0.to_le_bytes())
}
