//! The objects, least recently used out first, within one memory budget.

mod budget;
mod content;
mod flights;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use budget::Budget;
pub use budget::Charge;
pub use content::{Content, CutShort, Overflow, Reader, SEGMENT_OVERHEAD};
pub use flights::{Failure, Flights, Role, Ticket};
use http::{HeaderMap, StatusCode};
use lbl5::digest::Holding;
use lbl5::url::{Key, Url};
use lru::LruCache;
use parking_lot::Mutex;

use crate::semantics::{Freshness, Selector};

const SHARDS: usize = 32;
const MAX_VARIANTS: usize = 32;

/// What the tables and the allocator take beside the bytes themselves.
const OBJECT_OVERHEAD: usize = 256;
const ENTRY_OVERHEAD: usize = 640;
const FIELD_OVERHEAD: usize = 192;

/// So long after a response that could not be stored, requests do not wait for each other.
const PASS_TIME: Duration = Duration::from_secs(30);

/// Request counts halve this often, so that rank follows what is popular now.
const HALF_LIFE: Duration = Duration::from_secs(600);

/// A canonical URL and its key. MD5 can be made to collide, so the store compares both.
#[derive(Clone)]
pub struct Name {
    pub key: Key,
    pub url: Arc<[u8]>,
}

impl From<Url<'_>> for Name {
    fn from(url: Url<'_>) -> Self {
        let mut text = Vec::with_capacity(128);
        url.write_to(&mut text);
        Self { key: url.key(), url: text.into() }
    }
}

/// One stored response.
pub struct Entry {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub freshness: Freshness,
    pub content: Arc<Content>,
    selector: Selector,
    _charge: Charge,
}

/// Everything under one URL.
struct Object {
    url: Arc<[u8]>,
    /// Newest first.
    variants: Vec<Arc<Entry>>,
    pass_until: Option<Instant>,
    requests: u32,
    last_used: Instant,
    _charge: Charge,
}

/// What the store has for a request.
#[derive(Default)]
pub struct Found {
    pub entry: Option<Arc<Entry>>,
    /// Which variant the request is for, if the URL has any stored.
    pub variant: Option<Selector>,
    /// The last response could not be stored, so the next may not be either.
    pub pass: bool,
}

pub struct Store {
    shards: [Mutex<LruCache<Key, Object>>; SHARDS],
    budget: Arc<Budget>,
    pub flights: Flights,
    evictions: AtomicU64,
    last_halving: Mutex<Instant>,
}

impl Store {
    pub fn new(memory: usize) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(LruCache::unbounded())),
            budget: Budget::new(memory),
            flights: Flights::default(),
            evictions: AtomicU64::new(0),
            last_halving: Mutex::new(Instant::now()),
        }
    }

    /// Looks a request up, and counts it toward the object's rank.
    pub fn find(&self, now: Instant, name: &Name, request: &HeaderMap) -> Found {
        let mut shard = self.shard(name.key).lock();
        let Some(object) = shard.get_mut(&name.key).filter(|object| object.url == name.url) else {
            return Found::default();
        };
        (object.requests, object.last_used) = (object.requests.saturating_add(1), now);
        object.find(now, request)
    }

    /// Looks a request up again.
    pub fn peek(&self, now: Instant, name: &Name, request: &HeaderMap) -> Found {
        self.with_object(name, |object| object.find(now, request)).unwrap_or_default()
    }

    pub fn is_fresh_at(&self, time: Instant, name: &Name) -> bool {
        self.with_object(name, |object| {
            object.variants.iter().any(|entry| entry.freshness.is_fresh(time))
        })
        .unwrap_or(false)
    }

    /// Takes `bytes` from the budget, and evicts as much as that needs.
    pub fn charge(&self, bytes: usize) -> Option<Charge> {
        loop {
            let charge = self.budget.try_charge(bytes);
            if charge.is_some() || bytes > self.budget.limit || !self.evict_oldest() {
                return charge;
            }
        }
    }

    /// An entry that is paid for, and not yet stored.
    pub fn entry(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        freshness: Freshness,
        selector: Selector,
        content: Arc<Content>,
    ) -> Option<Arc<Entry>> {
        let fields =
            headers.iter().map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD);
        let _charge = self.charge(ENTRY_OVERHEAD + selector.size() + fields.sum::<usize>())?;
        // Copies, because the origin's values would keep its whole read buffer alive.
        let mut copies = HeaderMap::with_capacity(headers.len());
        for (name, value) in headers {
            copies.append(name, value.as_bytes().try_into().ok()?);
        }
        Some(Arc::new(Entry { status, headers: copies, freshness, content, selector, _charge }))
    }

    /// Stores the entry in place of those that `request` selects. False if the URL was purged
    /// meanwhile, or a later fetch has already stored its answer.
    pub fn insert(
        &self,
        ticket: &Ticket,
        name: &Name,
        request: &HeaderMap,
        entry: Arc<Entry>,
    ) -> bool {
        let insert = |object: &mut Object| {
            let is_later = |other: &Arc<Entry>| {
                other.selector.matches(request)
                    && other.freshness.requested > entry.freshness.requested
            };
            if object.variants.iter().any(is_later) {
                return false;
            }
            // Until the new body is whole, the old one may still have to stand in for it.
            let stands_in = |old: &Entry| {
                old.selector == entry.selector
                    && old.content.is_complete()
                    && !entry.content.is_complete()
            };
            object.variants.retain(|old| !old.selector.matches(request) || stands_in(old));
            object.variants.truncate(MAX_VARIANTS - 1);
            object.variants.insert(0, entry);
            object.pass_until = None;
            true
        };
        self.upsert(ticket, name, insert).unwrap_or(false)
    }

    /// Removes what stood in for this body while it was arriving.
    pub fn retire_replaced(&self, name: &Name, content: &Arc<Content>) {
        self.with_object(name, |object| {
            let position =
                object.variants.iter().position(|entry| Arc::ptr_eq(&entry.content, content))?;
            let selector = object.variants[position].selector.clone();
            Some(object.variants.extract_if(position + 1.., |old| old.selector == selector).count())
        });
    }

    /// Notes that the response to `request` could not be stored. A stale one makes way for it.
    pub fn mark_pass(&self, ticket: &Ticket, name: &Name, request: &HeaderMap) {
        let now = Instant::now();
        self.upsert(ticket, name, |object| {
            object
                .variants
                .retain(|old| old.freshness.is_fresh(now) || !old.selector.matches(request));
            object.pass_until = Some(now + PASS_TIME);
        });
    }

    /// Removes the entries with this body.
    pub fn discard(&self, name: &Name, content: &Arc<Content>) {
        self.with_object(name, |object| {
            object.variants.retain(|it| !Arc::ptr_eq(&it.content, content))
        });
    }

    /// Notes that a body proved too large only as it arrived.
    pub fn mark_too_large(&self, name: &Name) {
        self.with_object(name, |object| object.pass_until = Some(Instant::now() + PASS_TIME));
    }

    /// Removes every variant, and says whether there was any.
    pub fn purge(&self, name: &Name) -> bool {
        let mut shard = self.shard(name.key).lock();
        self.flights.void(name.key);
        shard.pop(&name.key).is_some_and(|object| !object.variants.is_empty())
    }

    /// The objects that could spare the origin a fetch.
    pub fn holdings(&self, now: Instant) -> Vec<Holding> {
        let mut holdings = Vec::with_capacity(self.objects());
        for shard in &self.shards {
            let shard = shard.lock();
            let useful = shard
                .iter()
                .filter(|(_, it)| it.variants.iter().any(|it| it.freshness.is_worth_keeping(now)));
            holdings
                .extend(useful.map(|(&key, object)| Holding { key, requests: object.requests }));
        }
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
            let (mut shard, mut empty) = (shard.lock(), Vec::new());
            for (&key, object) in shard.iter_mut() {
                object.requests >>= u32::from(halve);
                object.variants.retain(|entry| entry.freshness.is_worth_keeping(now));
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
        ticket: &Ticket,
        name: &Name,
        change: impl FnOnce(&mut Object) -> T,
    ) -> Option<T> {
        // Charging may evict, which takes the shards' locks.
        let _charge = self.charge(OBJECT_OVERHEAD + name.url.len())?;
        let mut shard = self.shard(name.key).lock();
        if !ticket.is_valid() {
            return None;
        }
        let last_used = Instant::now();
        let new = || Object {
            url: name.url.clone(),
            variants: vec![],
            pass_until: None,
            requests: 1,
            last_used,
            _charge,
        };
        let mut object =
            shard.pop(&name.key).filter(|object| object.url == name.url).unwrap_or_else(new);
        let outcome = change(&mut object);
        shard.put(name.key, object);
        Some(outcome)
    }

    fn with_object<T>(&self, name: &Name, visit: impl FnOnce(&mut Object) -> T) -> Option<T> {
        self.shard(name.key)
            .lock()
            .peek_mut(&name.key)
            .filter(|object| object.url == name.url)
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

impl Object {
    fn passes(&self, now: Instant) -> bool {
        self.pass_until.is_some_and(|until| now < until)
    }

    fn find(&self, now: Instant, request: &HeaderMap) -> Found {
        let entry = self
            .variants
            .iter()
            .find(|it| it.selector.matches(request) && !it.content.is_abandoned());
        Found {
            entry: entry.cloned(),
            variant: self.variants.first().map(|newest| newest.selector.for_request(request)),
            pass: entry.is_none() && self.passes(now),
        }
    }
}
