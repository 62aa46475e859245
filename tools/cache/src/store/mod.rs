//! The stored responses, within one memory budget. The least recently used are evicted first.

mod budget;
mod content;
mod object;
mod pending;
mod rule_index;

use std::collections::HashMap;
use std::ops::BitOr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use budget::MemoryBudget;
pub use budget::MemoryCharge;
pub use content::{Content, ContentReader, OverflowSender, SEGMENT_OVERHEAD};
use http::{HeaderMap, StatusCode};
use l5_equivalence::Rules;
use l5_origin_client::CacheKey;
use lbl5::digest::Holding;
use lbl5::url::Key;
use lru::LruCache;
pub use object::{Entry, LookupResult};
use object::{Object, Variant};
use parking_lot::Mutex;
pub use pending::{FetchFailure, FetchGuard, FetchRole, FetchWaiter, PendingFetches};
pub use rule_index::{IndexedPage, RuleIndex};

use crate::semantics::{Freshness, Requester, VariantSelector};

const SHARDS: usize = 32;

/// The memory that the tables and the allocator take beside the bytes themselves.
const OBJECT_OVERHEAD: usize = 256;
const ENTRY_OVERHEAD: usize = 640;
const FIELD_OVERHEAD: usize = 192;

/// For this long after an unstorable response, requests for its URL are not collapsed.
const PASS_TTL: Duration = Duration::from_secs(30);

/// Request counts halve this often, so that rank follows what is popular now.
const HALF_LIFE: Duration = Duration::from_secs(600);

pub struct Store {
    shards: [Mutex<LruCache<Key, Object>>; SHARDS],
    budget: Arc<MemoryBudget>,
    pub pending: PendingFetches,
    pub rule_index: Arc<RuleIndex>,
    evictions: AtomicU64,
    last_halving: Mutex<Instant>,
}

impl Store {
    pub fn new(memory: usize) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(LruCache::unbounded())),
            budget: MemoryBudget::new(memory),
            pending: PendingFetches::default(),
            rule_index: RuleIndex::new(),
            evictions: AtomicU64::new(0),
            last_halving: Mutex::new(Instant::now()),
        }
    }

    /// Looks a request up, and counts it toward the object's rank.
    pub fn find(&self, now: Instant, key: &CacheKey, requester: Requester<'_>) -> LookupResult {
        let mut shard = self.shard(key.hash).lock();
        let Some(object) = shard.get_mut(&key.hash).filter(|object| object.url == key.url) else {
            return LookupResult::default();
        };
        object.requests = object.requests.saturating_add(1);
        object.last_used = now;
        object.find(now, requester)
    }

    /// Looks a request up without counting it.
    pub fn peek(&self, now: Instant, key: &CacheKey, requester: Requester<'_>) -> LookupResult {
        self.with_object(key, |object| object.find(now, requester)).unwrap_or_default()
    }

    pub fn is_fresh_at(&self, time: Instant, key: &CacheKey) -> bool {
        self.with_object(key, |object| object.entries().any(|entry| entry.freshness.is_fresh(time)))
            .unwrap_or(false)
    }

    /// Takes `bytes` from the budget, and evicts as much as that needs.
    pub fn charge(&self, bytes: usize) -> Option<MemoryCharge> {
        loop {
            let charge = self.budget.try_charge(bytes);
            if charge.is_some() || bytes > self.budget.limit || !self.evict_oldest() {
                return charge;
            }
        }
    }

    /// Builds an entry and charges for it, but does not store it.
    pub fn entry(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        freshness: Freshness,
        selector: VariantSelector,
        rules: Option<Rules>,
        content: Arc<Content>,
    ) -> Option<Arc<Entry>> {
        let fields =
            headers.iter().map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD);
        let for_rules = rules.as_ref().map_or(0, |rules| rules.size + selector.size());
        let _charge =
            self.charge(ENTRY_OVERHEAD + selector.size() + for_rules + fields.sum::<usize>())?;
        // The values are copied, because slices would keep the connection's whole read buffer
        // alive.
        let mut copies = HeaderMap::with_capacity(headers.len());
        // Trailers are not stored, so none may be announced.
        for (name, value) in headers.iter().filter(|(name, _)| *name != http::header::TRAILER) {
            copies.append(name, value.as_bytes().try_into().ok()?);
        }
        let rules = rules.map(Arc::new);
        Some(Arc::new(Entry {
            status,
            headers: copies,
            freshness,
            content,
            rules,
            selector,
            _charge,
        }))
    }

    /// Stores the entry in place of those that the request selects. Returns false if the URL was
    /// purged meanwhile, or a later fetch has already stored its response.
    pub fn insert(
        &self,
        guard: &FetchGuard,
        key: &CacheKey,
        requester: Requester<'_>,
        entry: Arc<Entry>,
    ) -> bool {
        let insert = |object: &mut Object| {
            object.remove_replaced(&entry, requester).then(|| {
                let registration = self.rule_index.register(key, &entry);
                object.variants.insert(0, Variant { entry, registration });
            })
        };
        self.upsert(guard, key, insert).flatten().is_some()
    }

    /// Removes the older entries that were kept as fallbacks while `content` arrived.
    pub fn retire_replaced(&self, key: &CacheKey, content: &Arc<Content>) {
        self.with_object(key, |object| object.retire_replaced(content));
    }

    /// Records that the response was unstorable, and removes the stale entry that it supersedes.
    pub fn mark_pass(&self, guard: &FetchGuard, key: &CacheKey, requester: Requester<'_>) {
        let now = Instant::now();
        self.upsert(guard, key, |object| {
            object.retain(|old| old.freshness.is_fresh(now) || !old.selector.matches(requester));
            object.pass_until = Some(now + PASS_TTL);
        });
    }

    /// Removes the entries with this body.
    pub fn discard(&self, key: &CacheKey, content: &Arc<Content>) {
        self.with_object(key, |object| object.retain(|it| !Arc::ptr_eq(&it.content, content)));
    }

    /// Records that a body turned out too large while it arrived.
    pub fn mark_too_large(&self, key: &CacheKey) {
        self.with_object(key, |object| object.pass_until = Some(Instant::now() + PASS_TTL));
    }

    /// Removes every variant, and every page whose equivalence rules cover the URL. Returns false
    /// if nothing was stored.
    pub fn purge(&self, key: &CacheKey) -> bool {
        let covering = key.as_url().map(|url| self.rule_index.note_purge(url)).unwrap_or_default();
        let remove = |key: &CacheKey| {
            let mut shard = self.shard(key.hash).lock();
            self.pending.invalidate(key.hash);
            shard.pop(&key.hash).is_some_and(|object| !object.variants.is_empty())
        };
        covering.iter().chain([key]).map(remove).fold(false, BitOr::bitor)
    }

    /// Lists the objects that could spare the origin a fetch, and the keys of their equivalence
    /// rules.
    pub fn holdings(&self, now: Instant) -> Vec<Holding> {
        let mut holdings = Vec::with_capacity(self.objects());
        let mut by_rules: HashMap<Key, u32> = HashMap::new();
        for shard in &self.shards {
            for (&key, object) in shard.lock().iter() {
                if !object.entries().any(|entry| entry.freshness.is_worth_keeping(now)) {
                    continue;
                }
                holdings.push(Holding { key, requests: object.requests });
                let rules = object.entries().find_map(|entry| entry.rules.as_ref());
                for other in rules.into_iter().flat_map(|rules| [rules.key, rules.path_key]) {
                    if other != key {
                        let requests = by_rules.entry(other).or_default();
                        *requests = requests.saturating_add(object.requests);
                    }
                }
            }
        }
        holdings.extend(by_rules.into_iter().map(|(key, requests)| Holding { key, requests }));
        holdings
    }

    /// Frees what can never be used again, and ages the request counts.
    pub fn sweep(&self, now: Instant) {
        let mut last_halving = self.last_halving.lock();
        let halve = now >= *last_halving + HALF_LIFE;
        if halve {
            *last_halving = now;
        }
        for shard in &self.shards {
            let mut shard = shard.lock();
            let mut empty = Vec::new();
            for (&key, object) in shard.iter_mut() {
                object.requests >>= u32::from(halve);
                object.sweep(now);
                if object.variants.is_empty() && !object.passes(now) {
                    empty.push(key);
                }
            }
            empty.iter().for_each(|key| drop(shard.pop(key)));
        }
    }

    pub fn objects(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    pub fn bytes(&self) -> usize {
        self.budget.used()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    fn upsert<T>(
        &self,
        guard: &FetchGuard,
        key: &CacheKey,
        change: impl FnOnce(&mut Object) -> T,
    ) -> Option<T> {
        // Charging may evict, which takes the shards' locks.
        let _charge = self.charge(OBJECT_OVERHEAD + key.url.len())?;
        let mut shard = self.shard(key.hash).lock();
        if !guard.is_valid() {
            return None;
        }
        let last_used = Instant::now();
        let new = || Object {
            url: key.url.clone(),
            variants: vec![],
            pass_until: None,
            requests: 1,
            last_used,
            _charge,
        };
        let mut object =
            shard.pop(&key.hash).filter(|object| object.url == key.url).unwrap_or_else(new);
        let outcome = change(&mut object);
        shard.put(key.hash, object);
        Some(outcome)
    }

    fn with_object<T>(&self, key: &CacheKey, visit: impl FnOnce(&mut Object) -> T) -> Option<T> {
        self.shard(key.hash)
            .lock()
            .peek_mut(&key.hash)
            .filter(|object| object.url == key.url)
            .map(visit)
    }

    fn evict_oldest(&self) -> bool {
        let tails = self
            .shards
            .iter()
            .filter_map(|shard| Some((shard, shard.lock().peek_lru()?.1.last_used)));
        let Some((shard, _)) = tails.min_by_key(|(_, last_used)| *last_used) else { return false };
        let evicted = shard.lock().pop_lru();
        self.evictions.fetch_add(evicted.is_some().into(), Relaxed);
        true
    }

    fn shard(&self, key: Key) -> &Mutex<LruCache<Key, Object>> {
        &self.shards[usize::from(key.to_bytes()[0]) % SHARDS]
    }
}
