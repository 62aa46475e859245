//! The objects, least recently used out first, within one memory budget.

mod budget;
mod claims;
mod content;
mod flights;
mod object;

use std::collections::HashMap;
use std::ops::BitOr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use budget::Budget;
pub use budget::Charge;
pub use claims::{Claimant, Claims};
pub use content::{Content, Overflow, Reader, SEGMENT_OVERHEAD};
pub use flights::{Failure, Flights, Role, Ticket, Wait};
use http::{HeaderMap, StatusCode};
use l5_equivalence::Rules;
use l5_origin_client::Name;
use lbl5::digest::Holding;
use lbl5::url::Key;
use lru::LruCache;
pub use object::{Entry, Found};
use object::{Object, Variant};
use parking_lot::Mutex;

use crate::semantics::{Asker, Freshness, Selector};

const SHARDS: usize = 32;

/// What the tables and the allocator take beside the bytes themselves.
const OBJECT_OVERHEAD: usize = 256;
const ENTRY_OVERHEAD: usize = 640;
const FIELD_OVERHEAD: usize = 192;

/// So long after a response that could not be stored, requests do not wait for each other.
const PASS_TIME: Duration = Duration::from_secs(30);

/// Request counts halve this often, so that rank follows what is popular now.
const HALF_LIFE: Duration = Duration::from_secs(600);

/// In a response's extensions, it keeps the response from the store whatever its fields say.
#[derive(Clone)]
pub struct Unstorable;

pub struct Store {
    shards: [Mutex<LruCache<Key, Object>>; SHARDS],
    budget: Arc<Budget>,
    pub flights: Flights,
    pub claims: Arc<Claims>,
    evictions: AtomicU64,
    last_halving: Mutex<Instant>,
}

impl Store {
    pub fn new(memory: usize) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(LruCache::unbounded())),
            budget: Budget::new(memory),
            flights: Flights::default(),
            claims: Claims::new(),
            evictions: AtomicU64::new(0),
            last_halving: Mutex::new(Instant::now()),
        }
    }

    /// Looks a request up, and counts it toward the object's rank.
    pub fn find(&self, now: Instant, name: &Name, asker: Asker<'_>) -> Found {
        let mut shard = self.shard(name.key).lock();
        let Some(object) = shard.get_mut(&name.key).filter(|object| object.url == name.url) else {
            return Found::default();
        };
        object.requests = object.requests.saturating_add(1);
        object.last_used = now;
        object.find(now, asker)
    }

    /// Looks a request up again.
    pub fn peek(&self, now: Instant, name: &Name, asker: Asker<'_>) -> Found {
        self.with_object(name, |object| object.find(now, asker)).unwrap_or_default()
    }

    pub fn is_fresh_at(&self, time: Instant, name: &Name) -> bool {
        self.with_object(name, |object| {
            object.entries().any(|entry| entry.freshness.is_fresh(time))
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
        rules: Option<Rules>,
        content: Arc<Content>,
    ) -> Option<Arc<Entry>> {
        let fields =
            headers.iter().map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD);
        let for_rules = rules.as_ref().map_or(0, |rules| rules.size + selector.size());
        let _charge =
            self.charge(ENTRY_OVERHEAD + selector.size() + for_rules + fields.sum::<usize>())?;
        // Copies, because the origin's values would keep its whole read buffer alive.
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

    /// Stores the entry in place of those that `asker` selects. False if the URL was purged
    /// meanwhile, or a later fetch has already stored its answer.
    pub fn insert(
        &self,
        ticket: &Ticket,
        name: &Name,
        asker: Asker<'_>,
        entry: Arc<Entry>,
    ) -> bool {
        let insert = |object: &mut Object| {
            object.make_way_for(&entry, asker).then(|| {
                let claim = self.claims.stake(name, &entry);
                object.variants.insert(0, Variant { entry, claim });
            })
        };
        self.upsert(ticket, name, insert).flatten().is_some()
    }

    /// Removes what stood in for this body while it was arriving.
    pub fn retire_replaced(&self, name: &Name, content: &Arc<Content>) {
        self.with_object(name, |object| object.retire_replaced(content));
    }

    /// Notes that the response to `asker` could not be stored. A stale one makes way for it.
    pub fn mark_pass(&self, ticket: &Ticket, name: &Name, asker: Asker<'_>) {
        let now = Instant::now();
        self.upsert(ticket, name, |object| {
            object.retain(|old| old.freshness.is_fresh(now) || !old.selector.matches(asker));
            object.pass_until = Some(now + PASS_TIME);
        });
    }

    /// Removes the entries with this body.
    pub fn discard(&self, name: &Name, content: &Arc<Content>) {
        self.with_object(name, |object| object.retain(|it| !Arc::ptr_eq(&it.content, content)));
    }

    /// Notes that a body proved too large only as it arrived.
    pub fn mark_too_large(&self, name: &Name) {
        self.with_object(name, |object| object.pass_until = Some(Instant::now() + PASS_TIME));
    }

    /// Removes every variant, and every page that a rule would send for the URL. False if none was there.
    pub fn purge(&self, name: &Name) -> bool {
        let claimants = name.as_url().map(|url| self.claims.note_purge(url)).unwrap_or_default();
        let remove = |name: &Name| {
            let mut shard = self.shard(name.key).lock();
            self.flights.void(name.key);
            shard.pop(&name.key).is_some_and(|object| !object.variants.is_empty())
        };
        claimants.iter().chain([name]).map(remove).fold(false, BitOr::bitor)
    }

    /// The objects that could spare the origin a fetch, and the keys that their rules go by.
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
