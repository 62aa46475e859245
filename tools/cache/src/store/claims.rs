//! The rules of the stored pages, by which each claims other requests than its own.
//!
//! The store takes these locks while it holds one of its own, so nothing here may call the store.

use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use l5_equivalence::{Kind, Network, Page, Request};
use l5_origin_client::Name;
use lbl5::url::Url;
use parking_lot::RwLock;

use super::Entry;
use crate::semantics::Selector;

const SHARDS: usize = 16;
const PURGE_SLOTS: usize = 256;

/// A stored page, as another request finds it.
#[derive(Clone)]
pub struct Claimant {
    pub name: Name,
    pub entry: Arc<Entry>,
    /// What a request must share with the page's own, whatever the rules say.
    pub fields: Selector,
}

struct Shard {
    network: Network<Claimant>,
    /// When a URL was last purged, by the hash of its path.
    purged: Box<[Option<Instant>]>,
}

pub struct Claims {
    shards: [RwLock<Shard>; SHARDS],
    hasher: foldhash::quality::RandomState,
    pages: AtomicUsize,
    crowded_out: AtomicU64,
    searches_cut: AtomicU64,
}

/// A page's place in the network, for as long as the store keeps this.
pub struct Claim {
    claims: Arc<Claims>,
    shard: usize,
    page: Arc<Page<Claimant>>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.claims.shards[self.shard].write().network.remove(&self.page);
        self.claims.pages.fetch_sub(1, Relaxed);
    }
}

impl Claims {
    pub(super) fn new() -> Arc<Self> {
        let shard = || Shard { network: Network::default(), purged: [None; PURGE_SLOTS].into() };
        Arc::new(Self {
            shards: std::array::from_fn(|_| shard().into()),
            hasher: Default::default(),
            pages: AtomicUsize::new(0),
            crowded_out: AtomicU64::new(0),
            searches_cut: AtomicU64::new(0),
        })
    }

    pub(super) fn stake(self: &Arc<Self>, name: &Name, entry: &Arc<Entry>) -> Option<Claim> {
        let rules = entry
            .rules
            .clone()
            .filter(|_| entry.freshness.may_serve_unvalidated(Instant::now()))?;
        let (index, slot) = self.place(name.as_url()?);
        let value =
            Claimant { name: name.clone(), entry: entry.clone(), fields: entry.selector.fields() };
        let page = Arc::new(Page { rules, value });
        let mut shard = self.shards[index].write();
        // The page may be older than a purge of some URL that it claims.
        if shard.purged[slot].is_some_and(|purged| entry.freshness.requested <= purged) {
            return None;
        }
        self.crowded_out.fetch_add(u64::from(!shard.network.insert(&page)), Relaxed);
        self.pages.fetch_add(1, Relaxed);
        Some(Claim { claims: self.clone(), shard: index, page })
    }

    /// The pages to remove with this URL. No fetch now under way will claim anything on its path.
    pub(super) fn note_purge(&self, url: Url<'_>) -> Vec<Name> {
        let (index, slot) = self.place(url);
        self.shards[index].write().purged[slot] = Some(Instant::now());
        let shard = self.shards[index].read();
        let found = Request::new(url, None).map(|request| shard.network.could_answer(&request));
        found.into_iter().flatten().map(|claimant| claimant.name.clone()).collect()
    }

    pub fn tests_domain(&self, request: &Request<'_>) -> bool {
        self.shards[self.place(request.url).0].read().network.tests_domain(request)
    }

    pub fn search(
        &self,
        kind: Kind,
        request: &Request<'_>,
        mut visit: impl FnMut(&Claimant) -> ControlFlow<()>,
    ) {
        let shard = self.shards[self.place(request.url).0].read();
        let ending = shard.network.search(kind, request, &mut visit);
        if ending == l5_equivalence::Search::CutShort {
            self.searches_cut.fetch_add(1, Relaxed);
        }
    }

    pub fn pages(&self) -> usize {
        self.pages.load(Relaxed)
    }

    pub fn crowded_out(&self) -> u64 {
        self.crowded_out.load(Relaxed)
    }

    pub fn searches_cut(&self) -> u64 {
        self.searches_cut.load(Relaxed)
    }

    /// The shard, and the slot in it.
    fn place(&self, url: Url<'_>) -> (usize, usize) {
        let hash = self.hasher.hash_one((url.authority().host(), url.path())) as usize;
        (hash % SHARDS, hash / SHARDS % PURGE_SLOTS)
    }
}
