//! The table of written URLs that caches may still hold. [`lbl5::purge`] does the bookkeeping for
//! one URL, and this module shares the records between threads and bounds their memory.

mod queue;
mod reads;
mod targets;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use lbl5::purge::{PendingPurge, Progress, Retention, Review};
use lbl5::route::CacheSet;
use lbl5::url::{Key, Url};
use parking_lot::Mutex;
pub use queue::PurgeQueue;
pub use reads::InFlightRead;
pub use targets::PurgeTarget;

use self::reads::ReadCount;
use self::targets::Targets;

const SLOTS: usize = 1 << u16::BITS;
const FIRST_REVIEW_DELAY: Duration = Duration::from_secs(1);

/// The memory that a record takes beside its URL, its places in the queues included.
const RECORD_OVERHEAD: usize = 320;

struct Record {
    url: Arc<[u8]>,
    purge: PendingPurge,
}

/// A URL that may be sent only to some caches.
pub struct Barred {
    pub usable_ids: CacheSet,
}

/// URLs share slots by hash. A slot spares nearly every request a look into the table.
#[derive(Default)]
struct Slot {
    records: AtomicU32,
    /// A write that finds the table full bars its whole slot until this second.
    closed_until: AtomicU32,
    reads: ReadCount,
}

pub struct Purges {
    records: DashMap<Key, Record>,
    slots: Box<[Slot]>,
    /// When each record is next to be reviewed.
    reviews: Mutex<BinaryHeap<Reverse<(Instant, Key)>>>,
    targets: Targets,
    bytes: AtomicUsize,
    started: Instant,
}

impl Purges {
    pub fn new() -> Self {
        Self {
            records: DashMap::new(),
            slots: (0..SLOTS).map(|_| Slot::default()).collect(),
            reviews: Mutex::default(),
            targets: Targets::default(),
            bytes: AtomicUsize::new(0),
            started: Instant::now(),
        }
    }

    /// A cache that joins may have an old copy of anything that was written before.
    pub fn add_target(&self, can_purge: bool) -> PurgeTarget {
        let target = self.targets.add(can_purge);
        for mut record in self.records.iter_mut() {
            let (&key, Record { purge, .. }) = record.pair_mut();
            purge.handle_join(target.id);
            target.request_purge(key, purge);
        }
        target
    }

    pub fn remove_target(&self, target: &PurgeTarget) {
        self.targets.remove(target);
    }

    pub fn has_targets(&self) -> bool {
        self.targets.ids().count() > 0
    }

    /// `None` if any cache may be asked for the object.
    #[inline]
    pub fn barred(&self, now: Instant, key: Key) -> Option<Barred> {
        let slot = self.slot(key);
        let closed_until = slot.closed_until.load(Relaxed);
        if closed_until > 0 && closed_until > self.second(now) {
            return Some(Barred { usable_ids: CacheSet::default() });
        }
        let record = (slot.records.load(Relaxed) > 0).then(|| self.records.get(&key))??;
        let usable_ids =
            if slot.reads.has_earlier() { CacheSet::default() } else { record.purge.usable() };
        Some(Barred { usable_ids })
    }

    /// Bars the URL from all caches, and queues a PURGE for each. If that would take more than
    /// `memory`, the URL's slot is barred for `hold`, nothing is purged, and the result is false.
    pub fn insert(&self, now: Instant, url: Url<'_>, memory: usize, hold: Duration) -> bool {
        let key = url.key();
        let mut text = Vec::new();
        url.write_to(&mut text);
        let size = text.len() + RECORD_OVERHEAD;
        let mut is_new = false;
        let record = self.records.entry(key).or_try_insert_with(|| {
            let add = |bytes| Some(bytes + size).filter(|&total| total <= memory);
            self.bytes.fetch_update(Relaxed, Relaxed, add)?;
            self.slot(key).records.fetch_add(1, Relaxed);
            is_new = true;
            Ok::<_, usize>(Record { url: text.into(), purge: PendingPurge::new(now) })
        });
        let Ok(mut record) = record else {
            self.close_slot(slot_number(key), now + hold);
            return false;
        };
        // The clock is read under the lock, so that no PURGE that was already sent can count.
        record.purge.handle_write(Instant::now());
        self.slot(key).reads.note_write();
        self.request_purges(key, &mut record.purge);
        drop(record);
        if is_new {
            self.reviews.lock().push(Reverse((now + FIRST_REVIEW_DELAY, key)));
        }
        true
    }

    pub fn progress(&self, key: Key, target: &PurgeTarget) -> Progress {
        self.records.get(&key).map_or(Progress::Purged, |record| record.purge.progress(target.id))
    }

    /// The URL to send a PURGE for, unless the cache has been purged of it since it was queued.
    pub fn url_to_purge(&self, key: Key, target: &PurgeTarget) -> Option<Arc<[u8]>> {
        let record = self.records.get(&key)?;
        (record.purge.progress(target.id) != Progress::Purged).then(|| record.url.clone())
    }

    pub fn note_answer(&self, key: Key, target: &PurgeTarget, sent: Instant, has_purged: bool) {
        if let Some(mut record) = self.records.get_mut(&key) {
            record.purge.handle_answer(target.id, sent, has_purged);
        }
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn written_urls(&self) -> Vec<Arc<[u8]>> {
        self.records.iter().map(|record| record.url.clone()).collect()
    }

    /// Each closed slot's number, and the time that it has left.
    pub fn closed_slots(&self, now: Instant) -> Vec<(u16, Duration)> {
        let left = |slot: &Slot| slot.closed_until.load(Relaxed).saturating_sub(self.second(now));
        let slots =
            (0..=u16::MAX).zip(self.slots.iter().map(left)).filter(|(_, seconds)| *seconds > 0);
        slots.map(|(number, seconds)| (number, Duration::from_secs(seconds.into()))).collect()
    }

    pub fn close_slot(&self, number: u16, until: Instant) {
        let second = self.second(until).saturating_add(1);
        self.slots[usize::from(number)].closed_until.fetch_max(second, Relaxed);
    }

    /// Removes the records that are no longer needed, and says how many it gave up for want of room.
    pub fn review(&self, now: Instant, mut retention: Retention, memory: usize) -> u64 {
        let next_due = || {
            let mut reviews = self.reviews.lock();
            reviews.peek().filter(|Reverse((due, _))| *due <= now)?;
            reviews.pop().map(|Reverse((_, key))| key)
        };
        let farm = self.targets.ids();
        let mut given_up = 0;
        while let Some(key) = next_due() {
            // A cache that stays away must not use up the room that new writes need.
            retention.is_short_of_room = self.bytes.load(Relaxed) > memory / 2;
            let mut review = Review::Settled;
            let removed = self.records.remove_if_mut(&key, |_, record| {
                review =
                    record.purge.review(now, farm, self.slot(key).reads.has_earlier(), retention);
                if review == Review::GivenUp {
                    self.targets.for_each(farm, |target| target.cancel_purge(key));
                    given_up += 1;
                }
                !matches!(review, Review::Keep(_))
            });
            if let Review::Keep(due) = review {
                self.reviews.lock().push(Reverse((due, key)));
            }
            if let Some((_, record)) = removed {
                self.slot(key).records.fetch_sub(1, Relaxed);
                self.bytes.fetch_sub(record.url.len() + RECORD_OVERHEAD, Relaxed);
            }
        }
        given_up
    }

    fn request_purges(&self, key: Key, purge: &mut PendingPurge) {
        self.targets.for_each(purge.awaited(), |target| target.request_purge(key, purge));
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
