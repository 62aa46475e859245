//! Invalidations between the servers of one application.
//!
//! Nothing is queued for a peer that is not reached. Until it has heard, it is told to invalidate
//! everything of the kind that it has missed.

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
use crate::monitor::Shared;

pub const PATH: &str = "/.well-known/l5-fragments";
pub const MIN_KEY_LEN: usize = 16;
const FIELD: HeaderName = HeaderName::from_static("l5-invalidate");

const PATIENCE: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(500);

/// Some servers have not confirmed an invalidation. If they run, they may show the old text until
/// they are reached, which is tried twice a second.
#[derive(Debug, thiserror::Error)]
#[error("an invalidation has not reached {}", .0.join(", "))]
pub struct Unreached(Vec<String>);

pub struct Peers {
    key: [u8; 32],
    /// An invalidation may be called from any thread.
    runtime: Handle,
    for_data: Vec<Arc<Peer>>,
    /// Apart, so that ordinary traffic cannot cost a stalled peer its fragments.
    for_visitors: Vec<Arc<Peer>>,
}

struct Peer {
    address: String,
    uri: Uri,
    key: [u8; 32],
    client: Client<HttpConnector, Body>,
    /// What makes up for any that it has missed.
    all: Tag,
    /// The last attempt has failed.
    is_silent: AtomicBool,
    /// How many invalidations it has missed, and how many of those have been made up for.
    missed: AtomicU64,
    made_up: AtomicU64,
}

impl Peers {
    pub fn new(addresses: Vec<String>, key: &[u8]) -> Result<Self, BuildError> {
        // As an editor may save it.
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
                is_silent: false.into(),
                missed: 0.into(),
                made_up: 0.into(),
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

    pub fn tell_of_data(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.tell(&self.for_data, tag)
    }

    pub fn tell_of_visitor(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.tell(&self.for_visitors, tag)
    }

    fn tell(
        &self,
        peers: &[Arc<Peer>],
        tag: Tag,
    ) -> impl Future<Output = Result<(), Unreached>> + use<> {
        let start = |peer: &Arc<Peer>| (peer.clone(), self.runtime.spawn(peer.clone().tell(tag)));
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
    async fn tell(self: Arc<Self>, tag: Tag) -> bool {
        // Any request may name a visitor, and they must not all wait for a peer that is down.
        let outcome = match self.all == Tag::EVERY_VISITOR && self.is_silent.load(SeqCst) {
            true => Err("it was not reached last time"),
            false => self.catch_up_and_send(tag).await,
        };
        let Err(cause) = outcome else { return true };
        if self.missed.fetch_add(1, SeqCst) == self.made_up.load(SeqCst) {
            tracing::warn!("the peer {} has missed an invalidation: {cause}", self.address);
            let peer = Arc::downgrade(&self);
            tokio::spawn(async move {
                while let Some(peer) = peer.upgrade().filter(|peer| peer.is_behind()) {
                    let _ = peer.catch_up_and_send(peer.all).await;
                    sleep(RETRY_EVERY).await;
                }
            });
        }
        false
    }

    fn is_behind(&self) -> bool {
        self.made_up.load(SeqCst) < self.missed.load(SeqCst)
    }

    async fn catch_up_and_send(&self, tag: Tag) -> Result<(), &'static str> {
        let missed = self.missed.load(SeqCst);
        let tag = if self.made_up.load(SeqCst) < missed { self.all } else { tag };
        // The peer may have closed a kept-alive connection just as it was used.
        let twice =
            async { if self.send(tag).await.is_ok() { Ok(()) } else { self.send(tag).await } };
        let outcome = timeout(PATIENCE, twice).await.unwrap_or(Err("it does not answer in time"));
        self.is_silent.store(outcome.is_err(), SeqCst);
        outcome?;
        self.made_up.fetch_max(missed, SeqCst);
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

/// One that is played again only invalidates again.
pub fn hear(shared: &Shared, request: &HeaderMap) -> Response {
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
