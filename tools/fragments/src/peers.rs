//! Invalidations between the servers of one application.
//!
//! Nothing is queued for a peer that is not reached. It is told to invalidate everything instead,
//! until it has heard.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, Request, StatusCode, Uri};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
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
    peers: Vec<Arc<Peer>>,
}

struct Peer {
    address: String,
    uri: Uri,
    key: [u8; 32],
    client: Client<HttpConnector, Body>,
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
        let peer = |address: String| {
            let authority = address.parse::<Authority>().ok().filter(|it| it.port().is_some());
            let uri = authority.and_then(|it| format!("http://{it}{PATH}").parse().ok());
            let Some(uri) = uri else { return Err(BuildError::Peer(address)) };
            let (client, missed, made_up) = (client.clone(), 0.into(), 0.into());
            Ok(Arc::new(Peer { address, uri, key, client, missed, made_up }))
        };
        Ok(Self { key, peers: addresses.into_iter().map(peer).collect::<Result<_, _>>()? })
    }

    pub fn tell(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        let start = |peer: &Arc<Peer>| (peer.clone(), tokio::spawn(peer.clone().tell(tag)));
        let tasks: Vec<_> = self.peers.iter().map(start).collect();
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
        let Err(cause) = self.catch_up_and_send(tag).await else { return true };
        if self.missed.fetch_add(1, SeqCst) == self.made_up.load(SeqCst) {
            tracing::warn!("the peer {} has missed an invalidation: {cause}", self.address);
            let peer = Arc::downgrade(&self);
            tokio::spawn(async move {
                while let Some(peer) = peer.upgrade().filter(|peer| peer.is_behind()) {
                    let _ = peer.catch_up_and_send(Tag::EVERYTHING).await;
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
        let tag = if self.made_up.load(SeqCst) < missed { Tag::EVERYTHING } else { tag };
        // The peer may have closed a kept-alive connection just as it was used.
        let twice =
            async { if self.send(tag).await.is_ok() { Ok(()) } else { self.send(tag).await } };
        timeout(PATIENCE, twice).await.map_err(|_| "it does not answer in time")??;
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
