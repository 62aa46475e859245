//! Writes bypass the caches, so the switch owes the invalidation that RFC 9111, section 4.4, asks
//! of them. docs/purging.md says what it promises.
//!
//! A written URL is kept off every cache at once. Each cache is let back when it has answered a
//! PURGE, or when a later digest still shows that it has no copy.

mod accounts;
mod courier;
mod orders;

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

use self::accounts::{Accounts, accounts_of, positions_of};
use crate::config::Config;
use crate::metrics::Limit;
use crate::shared::Shared;

const SLOTS: usize = 1 << u16::BITS;

/// What a debt takes beside its URL, its places in the queues included.
const DEBT_OVERHEAD: usize = 320;

/// One written URL, and how it stands with each cache. Its sets are of accounts.
struct Debt {
    url: Arc<[u8]>,
    written: Instant,
    /// An answer to a PURGE that was sent before this settles nothing.
    purge_from: Instant,
    cleared: CacheSet,
    /// These are owed a PURGE, or were found unable to take one.
    asked: CacheSet,
    unable: CacheSet,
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
            let Debt { cleared, asked, unable, .. } = &mut *debt;
            [cleared, asked, unable].into_iter().for_each(|set| set.remove(account.number));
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
        let cleared = (slot.debts.load(Relaxed) > 0).then(|| self.debts.get(&key))??.cleared;
        Some(positions_of(cleared, &shared.farm).complement())
    }

    /// Bars the URL from all caches, and purges it from the `holders`.
    /// False if the table is full: then it is barred for the hold time, and not purged.
    fn invalidate(&self, now: Instant, url: Url<'_>, holders: CacheSet, shared: &Shared) -> bool {
        let (config, holders) = (&shared.config, accounts_of(holders, &shared.farm));
        let (key, mut text) = (url.key(), Vec::new());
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
                asked: none,
                unable: none,
            })
        });
        let Ok(mut debt) = debt else {
            self.close_slot(slot_number(key), now + config.purge_hold);
            return false;
        };
        // Whatever was owed before is still owed.
        let owed = holders.union(debt.asked.intersection(debt.cleared.complement()));
        debt.written = Instant::now();
        (debt.purge_from, debt.cleared, debt.asked, debt.unable) = (debt.written, none, none, none);
        self.ask(key, &mut debt, owed);
        drop(debt);
        if is_new {
            self.reviews.lock().push(Reverse((now + digest_lag(config), key)));
        }
        true
    }

    /// Notes that a cache has finished a request. If that began before a write, the cache may have
    /// stored the old page after its PURGE, and is owed another.
    pub fn note_read(&self, key: Key, account: &Account, sent: Instant) {
        if self.slot(key).debts.load(Relaxed) > 0
            && let Some(mut debt) = self.debts.get_mut(&key).filter(|debt| sent < debt.written)
        {
            let reader = CacheSet::from_iter([account.number]);
            (debt.purge_from, debt.cleared) =
                (Instant::now(), debt.cleared.intersection(reader.complement()));
            let owed = debt.asked.union(reader);
            self.ask(key, &mut debt, owed);
        }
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
        let lag = digest_lag(config);
        if now < debt.written + lag {
            return Some(debt.written + lag);
        }
        let unasked = debt.asked.complement();
        let holders = Url::parse(&debt.url).map(|url| farm.possible_holders(now, url));
        let late_holders = accounts_of(holders.unwrap_or_default(), farm).intersection(unasked);
        self.ask(key, debt, late_holders);
        debt.cleared = debt.cleared.union(debt.asked.complement());

        let hold_ends = debt.written + config.purge_hold;
        if now >= hold_ends {
            debt.cleared = debt.cleared.union(debt.unable);
        }
        let mut open =
            farm.caches().filter(|it| !debt.cleared.contains(it.account.number)).peekable();
        open.peek()?;
        if now < hold_ends {
            return Some(hold_ends.min(now + lag));
        }
        // A cache that stays away must not use up the room that new writes need.
        if self.bytes.load(Relaxed) <= config.limits.purge_memory as usize / 2 {
            return Some(now + lag);
        }
        open.flat_map(|cache| &cache.account.queue).for_each(|queue| queue.remove(key));
        metrics.limits[Limit::PurgeMemory].inc();
        None
    }

    fn ask(&self, key: Key, debt: &mut Debt, holders: CacheSet) {
        let owed = holders.intersection(debt.cleared.complement());
        debt.asked = debt.asked.union(owed);
        self.accounts.for_each_of(owed, |account| match &account.queue {
            Some(queue) => queue.push(key),
            None => debt.unable.insert(account.number),
        });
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

/// Time for digests to show what was stored just before a write.
fn digest_lag(config: &Config) -> Duration {
    config.digest_interval.min(config.purge_hold)
}
