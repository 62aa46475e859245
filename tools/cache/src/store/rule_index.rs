//! An index of the stored pages' equivalence rules, to find a page that covers another request.
//!
//! The store takes these locks while it holds one of its own, so nothing here may call the store.

use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use l5_equivalence::{Kind, Network, Page, Request};
use l5_origin_client::CacheKey;
use lbl5::url::Url;
use parking_lot::RwLock;

use super::Entry;
use crate::semantics::VariantSelector;

const SHARDS: usize = 16;
const PURGE_SLOTS: usize = 256;

/// A stored page, as the rule index returns it.
#[derive(Clone)]
pub struct IndexedPage {
    pub key: CacheKey,
    pub entry: Arc<Entry>,
    /// The `Vary` fields that a request must match, whatever the rules say.
    pub fields: VariantSelector,
}

struct Shard {
    network: Network<IndexedPage>,
    /// When a URL was last purged, by the hash of its path.
    purged: Box<[Option<Instant>]>,
}

pub struct RuleIndex {
    shards: [RwLock<Shard>; SHARDS],
    hasher: foldhash::quality::RandomState,
    pages: AtomicUsize,
    crowded_out: AtomicU64,
    searches_cut: AtomicU64,
}

/// Keeps a page in the index until this value is dropped.
pub struct RuleRegistration {
    rule_index: Arc<RuleIndex>,
    shard: usize,
    page: Arc<Page<IndexedPage>>,
}

impl Drop for RuleRegistration {
    fn drop(&mut self) {
        self.rule_index.shards[self.shard].write().network.remove(&self.page);
        self.rule_index.pages.fetch_sub(1, Relaxed);
    }
}

impl RuleIndex {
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

    pub(super) fn register(
        self: &Arc<Self>,
        key: &CacheKey,
        entry: &Arc<Entry>,
    ) -> Option<RuleRegistration> {
        let rules = entry
            .rules
            .clone()
            .filter(|_| entry.freshness.may_serve_unvalidated(Instant::now()))?;
        let (index, slot) = self.place(key.as_url()?);
        let value =
            IndexedPage { key: key.clone(), entry: entry.clone(), fields: entry.selector.fields() };
        let page = Arc::new(Page { rules, value });
        let mut shard = self.shards[index].write();
        // The page may predate a purge of some URL that its rules cover.
        if shard.purged[slot].is_some_and(|purged| entry.freshness.requested <= purged) {
            return None;
        }
        self.crowded_out.fetch_add(u64::from(!shard.network.insert(&page)), Relaxed);
        self.pages.fetch_add(1, Relaxed);
        Some(RuleRegistration { rule_index: self.clone(), shard: index, page })
    }

    /// Returns the pages whose rules cover a purged URL, and keeps the fetches in progress on its
    /// path out of the index.
    pub(super) fn note_purge(&self, url: Url<'_>) -> Vec<CacheKey> {
        let (index, slot) = self.place(url);
        self.shards[index].write().purged[slot] = Some(Instant::now());
        let shard = self.shards[index].read();
        let found = Request::new(url, None).map(|request| shard.network.could_answer(&request));
        found.into_iter().flatten().map(|page| page.key.clone()).collect()
    }

    pub fn tests_domain(&self, request: &Request<'_>) -> bool {
        self.shards[self.place(request.url).0].read().network.tests_domain(request)
    }

    pub fn search(
        &self,
        kind: Kind,
        request: &Request<'_>,
        mut visit: impl FnMut(&IndexedPage) -> ControlFlow<()>,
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

    /// Returns the URL's shard, and its slot in that shard's purge times.
    fn place(&self, url: Url<'_>) -> (usize, usize) {
        let hash = self.hasher.hash_one((url.authority().host(), url.path())) as usize;
        (hash % SHARDS, hash / SHARDS % PURGE_SLOTS)
    }
}
