//! A class is the requests that a cache answers with the same page. All requests of one class
//! are routed by one key, so the router's digests, homes and spreading serve them as one object.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use l5_equivalence::{Audience, Kind, Network, Page, Request, Rules};
use lbl5::http::{CacheStatus, Fields};
use lbl5::url::{Key, Url};
use parking_lot::RwLock;
use prometheus::IntCounter;

use crate::atomic_instant::AtomicInstant;

const SLOTS: usize = 1 << 16;

/// The memory that a class takes beside its rules.
const CLASS_OVERHEAD: usize = 192;

/// A class lasts as long as its page is fresh, but within these bounds.
const MIN_LIFETIME: Duration = Duration::from_secs(60);
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// Workers wait while the table is locked, so it is scanned a little at a time.
const MAX_EXPIRED_AT_ONCE: usize = 256;

struct Class {
    key: Key,
    /// A hash of the path and of the fields that the rules were read from.
    fingerprint: u64,
    slot: usize,
    expires: AtomicInstant,
    seen_again: AtomicBool,
}

#[derive(Default)]
struct Table {
    network: Network<Class>,
    by_fingerprint: HashMap<u64, Arc<Page<Class>>>,
    /// The front is the next to be looked at, for eviction or expiry.
    queue: VecDeque<Arc<Page<Class>>>,
}

pub struct Classes {
    table: RwLock<Table>,
    /// The number of classes for each hash of a path. A request whose slot is 0 takes no lock.
    slots: Box<[AtomicU32]>,
    bytes: AtomicUsize,
    hasher: foldhash::quality::RandomState,
    evictions: IntCounter,
}

impl Classes {
    pub fn new(evictions: IntCounter) -> Self {
        Self {
            table: RwLock::default(),
            slots: (0..SLOTS).map(|_| AtomicU32::new(0)).collect(),
            bytes: AtomicUsize::new(0),
            hasher: Default::default(),
            evictions,
        }
    }

    #[inline]
    pub fn may_know(&self, url: Url<'_>) -> bool {
        self.bytes.load(Relaxed) > 0 && self.slots[self.slot(url)].load(Relaxed) > 0
    }

    /// The key of the page that answers for this URL, or stands in for it.
    pub fn find(&self, now: Instant, kind: Kind, url: Url<'_>) -> Option<Key> {
        let request = Request::new(url, None)?;
        let table = self.table.read();
        let mut oldest = None;
        // The oldest page wins, so that a new one does not draw a class away from its cache.
        table.network.search(kind, &request, |class| {
            oldest = Some(class.key).filter(|_| now < class.expires.get()).or(oldest);
            ControlFlow::Continue(())
        });
        oldest.or_else(|| table.network.no_vary_key(&request).filter(|_| kind == Kind::Equivalent))
    }

    /// Learns from a cache's response, if the cache follows rules in it. Gives the key of the page
    /// that the cache has then.
    #[inline]
    pub fn learn(
        &self,
        now: Instant,
        url: Url<'_>,
        status: CacheStatus<'_>,
        response: &Fields<'_>,
        memory: usize,
    ) -> Option<Key> {
        // The true page follows, on the cache that had the placeholder.
        if status.value("detail") == Some(b"placeholder") {
            return Some(url.key());
        }
        let key = stated_key(status)?;
        self.note(memory, now + lifetime(status), key, url, response);
        Some(key)
    }

    fn note(&self, limit: usize, expires: Instant, key: Key, url: Url<'_>, response: &Fields<'_>) {
        let [control, no_vary] = ["cache-control", "no-vary-search"]
            .map(|name| response.values(name).collect::<Vec<_>>());
        let authority = url.authority();
        let place =
            (url.scheme(), authority.host().to_ascii_lowercase(), authority.port(), url.path());
        let fingerprint = self.hasher.hash_one((place, &control, &no_vary));
        if let Some(known) = self.table.read().by_fingerprint.get(&fingerprint) {
            known.value.expires.advance(expires);
            return known.value.seen_again.store(true, Relaxed);
        }
        let reading = Rules::read(url, control.into_iter(), no_vary.into_iter(), Audience::Anyone);
        let Some(rules) = reading.rules.filter(|rules| size(rules) <= limit) else { return };
        let expires = AtomicInstant::new(expires);
        let slot = self.slot(url);
        let value = Class { key, fingerprint, slot, expires, seen_again: false.into() };
        let page = Arc::new(Page { rules: rules.into(), value });

        let table = &mut *self.table.write();
        if table.by_fingerprint.contains_key(&fingerprint) {
            return;
        }
        let mut second_chances = 0..MAX_EXPIRED_AT_ONCE;
        while self.bytes() + size(&page.rules) > limit
            && let Some(oldest) = table.queue.pop_front()
        {
            if oldest.value.seen_again.swap(false, Relaxed) && second_chances.next().is_some() {
                table.queue.push_back(oldest);
            } else {
                self.forget(table, &oldest);
                self.evictions.inc();
            }
        }
        table.network.insert(&page);
        self.slots[slot].fetch_add(1, Relaxed);
        self.bytes.fetch_add(size(&page.rules), Relaxed);
        table.by_fingerprint.insert(fingerprint, page.clone());
        table.queue.push_back(page);
    }

    /// To be called once a second.
    pub fn remove_expired(&self, now: Instant) {
        let table = &mut *self.table.write();
        for _ in 0..table.queue.len().min(MAX_EXPIRED_AT_ONCE) {
            match table.queue.pop_front() {
                Some(page) if page.value.expires.get() <= now => self.forget(table, &page),
                page => table.queue.extend(page),
            }
        }
    }

    pub fn len(&self) -> usize {
        self.table.read().queue.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    fn forget(&self, table: &mut Table, page: &Arc<Page<Class>>) {
        table.network.remove(page);
        table.by_fingerprint.remove(&page.value.fingerprint);
        self.slots[page.value.slot].fetch_sub(1, Relaxed);
        self.bytes.fetch_sub(size(&page.rules), Relaxed);
    }

    fn slot(&self, url: Url<'_>) -> usize {
        self.hasher.hash_one(url.path()) as usize % SLOTS
    }
}

fn size(rules: &Rules) -> usize {
    rules.size + CLASS_OVERHEAD
}

fn stated_key(status: CacheStatus<'_>) -> Option<Key> {
    let [b'"', digits @ .., b'"'] = status.value("key")? else { return None };
    let digits = str::from_utf8(digits).ok().filter(|it| it.len() == size_of::<Key>() * 2)?;
    Some(Key::from_bytes(u128::from_str_radix(digits, 16).ok()?.to_be_bytes()))
}

fn lifetime(status: CacheStatus<'_>) -> Duration {
    let seconds = status.value("ttl").and_then(|ttl| str::from_utf8(ttl).ok()?.parse().ok());
    Duration::from_secs(seconds.unwrap_or_default()).clamp(MIN_LIFETIME, MAX_LIFETIME)
}
