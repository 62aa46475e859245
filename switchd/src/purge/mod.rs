//! Writes bypass the caches, so the switch owes the invalidation that RFC 9111, section 4.4, asks
//! of them. docs/concepts/purging.md says what it promises.
//!
//! A written URL is kept off every cache at once, and every cache is sent a PURGE: a digest says
//! what is worth routing to, and not what a cache can serve. Each is let back when it has answered.

mod accounts;
mod courier;
mod orders;
mod reads;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use accounts::Account;
pub use courier::{COURIERS_PER_CACHE, deliver_purges};
use dashmap::DashMap;
use lbl5::route::CacheSet;
use lbl5::url::{Key, Url};
pub use orders::{any_under_way, invalidate, note_foreign_write, purge_everywhere};
use parking_lot::Mutex;
pub use reads::Read;

use self::accounts::{Accounts, positions_of};
use self::reads::ReadCount;
use crate::farm::Cache;
use crate::metrics::Limit;
use crate::shared::Shared;

const SLOTS: usize = 1 << u16::BITS;
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// What a debt takes beside its URL, its places in the queues included.
const DEBT_OVERHEAD: usize = 320;

/// One written URL, and how it stands with each cache. Its sets are of accounts.
struct Debt {
    url: Arc<[u8]>,
    written: Instant,
    /// An answer to a PURGE that was sent before this settles nothing.
    purge_from: Instant,
    cleared: CacheSet,
    unable: CacheSet,
    /// One for each request from before the write that is still at a cache.
    readers: Vec<usize>,
}

impl Debt {
    fn ask(&mut self, key: Key, account: &Account) {
        match &account.queue {
            Some(queue) => queue.push(key),
            None => self.unable.insert(account.number),
        }
    }
}

/// How a URL stands with one cache.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Cleared,
    Unable,
    Awaited,
}

/// URLs share these by hash. They spare nearly every request the table.
#[derive(Default)]
struct Slot {
    debts: AtomicU32,
    /// When the table was full, a write closed its whole slot until this second.
    closed_until: AtomicU32,
    reads: ReadCount,
}

pub struct Purges {
    debts: DashMap<Key, Debt>,
    slots: Box<[Slot]>,
    /// When to look at each debt again.
    reviews: Mutex<BinaryHeap<Reverse<(Instant, Key)>>>,
    accounts: Accounts,
    bytes: AtomicUsize,
    started: Instant,
}

impl Purges {
    pub fn new() -> Self {
        Self {
            debts: DashMap::new(),
            slots: (0..SLOTS).map(|_| Slot::default()).collect(),
            reviews: Mutex::default(),
            accounts: Accounts::default(),
            bytes: AtomicUsize::new(0),
            started: Instant::now(),
        }
    }

    /// A cache that joins may have an old copy of anything that was written before.
    pub fn open_account(&self, can_purge: bool) -> Account {
        let account = self.accounts.open(can_purge);
        for mut debt in self.debts.iter_mut() {
            let (&key, debt) = debt.pair_mut();
            debt.cleared.remove(account.number);
            debt.unable.remove(account.number);
            debt.ask(key, &account);
        }
        account
    }

    pub fn close_account(&self, account: &Account) {
        self.accounts.close(account);
    }

    /// The caches that must not be asked for this object, if there are any.
    pub fn barred(&self, now: Instant, key: Key, shared: &Shared) -> Option<CacheSet> {
        let slot = self.slot(key);
        if slot.closed_until.load(Relaxed) > self.second(now) {
            return Some(CacheSet::default().complement());
        }
        let debt = (slot.debts.load(Relaxed) > 0).then(|| self.debts.get(&key))??;
        let mut cleared = if slot.reads.has_earlier() { CacheSet::default() } else { debt.cleared };
        debt.readers.iter().for_each(|&account| cleared.remove(account));
        Some(positions_of(cleared, &shared.farm).complement())
    }

    /// Bars the URL from all caches, and purges it from them.
    /// False if the table is full: then it is barred for the hold time, and not purged.
    fn invalidate(&self, now: Instant, url: Url<'_>, shared: &Shared) -> bool {
        let config = &shared.config;
        let key = url.key();
        let mut text = Vec::new();
        url.write_to(&mut text);
        let size = text.len() + DEBT_OVERHEAD;
        let none = CacheSet::default();
        let mut is_new = false;
        let debt = self.debts.entry(key).or_try_insert_with(|| {
            let add = |bytes| {
                Some(bytes + size).filter(|&total| total <= config.limits.purge_memory as usize)
            };
            self.bytes.fetch_update(Relaxed, Relaxed, add)?;
            self.slot(key).debts.fetch_add(1, Relaxed);
            is_new = true;
            Ok::<_, usize>(Debt {
                url: text.into(),
                written: now,
                purge_from: now,
                cleared: none,
                unable: none,
                readers: Vec::new(),
            })
        });
        let Ok(mut debt) = debt else {
            self.close_slot(slot_number(key), now + config.purge_hold);
            return false;
        };
        debt.written = Instant::now();
        debt.purge_from = debt.written;
        debt.cleared = none;
        debt.unable = none;
        self.slot(key).reads.note_write();
        self.ask(key, &mut debt);
        drop(debt);
        if is_new {
            self.reviews.lock().push(Reverse((now + REVIEW_INTERVAL, key)));
        }
        true
    }

    /// A request from before the write has ended, and its cache may have stored the old page.
    fn purge_again(&self, key: Key, account: usize) {
        let Some(mut debt) = self.debts.get_mut(&key) else { return };
        if let Some(position) = debt.readers.iter().position(|&reader| reader == account) {
            debt.readers.swap_remove(position);
        }
        debt.purge_from = Instant::now();
        debt.cleared.remove(account);
        self.ask(key, &mut debt);
    }

    fn progress(&self, key: Key, &Account { number, .. }: &Account) -> Progress {
        match self.debts.get(&key) {
            Some(debt) if debt.cleared.contains(number) => Progress::Cleared,
            Some(debt) if debt.unable.contains(number) => Progress::Unable,
            Some(_) => Progress::Awaited,
            None => Progress::Cleared,
        }
    }

    pub fn len(&self) -> usize {
        self.debts.len()
    }

    /// The URLs that are not yet settled.
    pub fn written_urls(&self) -> Vec<Arc<[u8]>> {
        self.debts.iter().map(|debt| debt.url.clone()).collect()
    }

    /// With the time that each has left.
    pub fn closed_slots(&self, now: Instant) -> Vec<(u16, Duration)> {
        let left = |slot: &Slot| slot.closed_until.load(Relaxed).saturating_sub(self.second(now));
        let slots =
            (0..=u16::MAX).zip(self.slots.iter().map(left)).filter(|(_, seconds)| *seconds > 0);
        slots.map(|(number, seconds)| (number, Duration::from_secs(seconds.into()))).collect()
    }

    pub fn close_slot(&self, number: u16, until: Instant) {
        self.slots[usize::from(number)]
            .closed_until
            .fetch_max(self.second(until).saturating_add(1), Relaxed);
    }

    /// Moves on the debts whose time has come.
    pub fn review(&self, now: Instant, shared: &Shared) {
        let next_due = || {
            let mut reviews = self.reviews.lock();
            reviews.peek().filter(|Reverse((due, _))| *due <= now)?;
            reviews.pop().map(|Reverse((_, key))| key)
        };
        while let Some(key) = next_due() {
            let mut again = None;
            let settled = self.debts.remove_if_mut(&key, |_, debt| {
                again = self.review_one(now, key, debt, shared);
                again.is_none()
            });
            self.reviews.lock().extend(again.map(|due| Reverse((due, key))));
            if let Some((_, debt)) = settled {
                self.slot(key).debts.fetch_sub(1, Relaxed);
                self.bytes.fetch_sub(debt.url.len() + DEBT_OVERHEAD, Relaxed);
            }
        }
    }

    /// When to look again, or `None` if the debt is at an end.
    fn review_one(
        &self,
        now: Instant,
        key: Key,
        debt: &mut Debt,
        Shared { config, farm, metrics, .. }: &Shared,
    ) -> Option<Instant> {
        let hold_ends = debt.written + config.purge_hold;
        if now >= hold_ends {
            debt.cleared = debt.cleared.union(debt.unable);
        }
        let is_open = |cache: &&Cache| !debt.cleared.contains(cache.account.number);
        let open = farm.caches().filter(is_open);
        let is_being_read = !debt.readers.is_empty() || self.slot(key).reads.has_earlier();
        // A cache that joins, or a process that takes over, is told of recent writes too.
        let kept_until = debt.written + config.digest_interval.min(config.purge_hold);
        if now >= kept_until && !is_being_read && open.clone().next().is_none() {
            return None;
        }
        // A cache that stays away must not use up the room that new writes need.
        if now < hold_ends || self.bytes.load(Relaxed) <= config.limits.purge_memory as usize / 2 {
            let next = now + config.digest_interval.max(REVIEW_INTERVAL);
            return [kept_until, hold_ends, next].into_iter().filter(|&time| time > now).min();
        }
        open.flat_map(|cache| &cache.account.queue).for_each(|queue| queue.remove(key));
        metrics.limits[Limit::PurgeMemory].inc();
        None
    }

    /// Asks every cache that has yet to answer.
    fn ask(&self, key: Key, debt: &mut Debt) {
        let owed = debt.cleared.union(debt.unable).complement();
        self.accounts.for_each_of(owed, |account| debt.ask(key, account));
    }

    /// The URL that the cache is still owed a PURGE for.
    fn owed(&self, key: Key, account: &Account) -> Option<Arc<[u8]>> {
        self.debts
            .get(&key)
            .filter(|debt| !debt.cleared.contains(account.number))
            .map(|debt| debt.url.clone())
    }

    fn note_answer(&self, key: Key, account: &Account, sent: Instant, purged: bool) {
        if let Some(mut debt) = self.debts.get_mut(&key).filter(|debt| debt.purge_from <= sent) {
            let outcome = if purged { &mut debt.cleared } else { &mut debt.unable };
            outcome.insert(account.number);
        }
    }

    fn slot(&self, key: Key) -> &Slot {
        &self.slots[usize::from(slot_number(key))]
    }

    fn second(&self, time: Instant) -> u32 {
        time.saturating_duration_since(self.started).as_secs() as u32
    }
}

fn slot_number(key: Key) -> u16 {
    let [high, low, ..] = key.to_bytes();
    u16::from_be_bytes([high, low])
}
