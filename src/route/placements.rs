//! Where this switch lately sent each object. A placement locates a new object before any digest
//! lists it, and is all that is known of a cache that reports nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prefetch_index::prefetch_index;

use crate::url::Key;

const BUCKETS: usize = 1 << 16;
const WAYS: usize = 4;
const TIME: u32 = (1 << 22) - 1;
const ANSWERED: u64 = 1 << 22;
const FAILED: u64 = 1 << 23;

/// Identifies a cache for as long as it keeps its contents. A new tag invalidates its old
/// placements.
pub(super) type Tag = u16;

/// 24 bits of the key, the tag, two flags, and 22 bits of the time in seconds. Zero is an empty slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Placement(u64);

/// What has just happened between an object and a cache.
#[derive(Clone, Copy)]
pub(super) enum Event {
    Sent,
    Answered,
    Failed,
}

impl Placement {
    fn new(key: Key, tag: Tag, second: u32) -> Self {
        Self(fingerprint(key) << 40 | u64::from(tag) << 24 | u64::from(second & TIME))
    }

    fn is_of(self, key: Key, tag: Tag) -> bool {
        self.0 >> 24 == Self::new(key, tag, 0).0 >> 24
    }

    pub fn tag(self) -> Tag {
        (self.0 >> 24) as Tag
    }

    /// The placement's age in seconds.
    pub fn age(self, second: u32) -> u32 {
        // Another thread may have read the clock just after this one did.
        let age = second.wrapping_add(1).wrapping_sub(self.0 as u32) & TIME;
        if self.0 == 0 { u32::MAX } else { age.saturating_sub(1) }
    }

    /// Whether the last request for the object that ended at the cache was answered.
    pub fn was_answered(self) -> bool {
        self.0 & ANSWERED != 0
    }

    /// Whether the last request for the object that ended at the cache failed.
    pub fn has_failed(self) -> bool {
        self.0 & FAILED != 0
    }
}

fn position(key: Key) -> usize {
    key.halves().1 as usize % BUCKETS
}

fn fingerprint(key: Key) -> u64 {
    (key.halves().1 >> 40).max(1)
}

#[derive(Debug, Default)]
#[repr(align(32))]
struct Bucket([AtomicU64; WAYS]);

#[derive(Debug)]
pub(super) struct Placements(Box<[Bucket]>);

impl Placements {
    pub fn new() -> Self {
        Self((0..BUCKETS).map(|_| Bucket::default()).collect())
    }

    pub fn prefetch(&self, key: Key) {
        prefetch_index(&self.0, position(key));
    }

    /// Returns one placement for each cache that the object was sent to.
    pub fn recall(&self, key: Key) -> impl Iterator<Item = Placement> + Clone + use<> {
        let slots = self.bucket(key).each_ref().map(|slot| Placement(slot.load(Relaxed)));
        slots.into_iter().filter(move |slot| slot.is_of(key, slot.tag()))
    }

    /// Reuses the slot of this object and cache, or else overwrites the oldest.
    pub fn record(&self, key: Key, tag: Tag, second: u32, event: Event) -> Placement {
        let slots = self.bucket(key).iter().map(|slot| (slot, Placement(slot.load(Relaxed))));
        // A hot object's failed copies must not push out the record of its one holder.
        let rank = |old: Placement| {
            let is_holder = old.is_of(key, old.tag()) && old.was_answered();
            (old.is_of(key, tag), !is_holder, old.age(second))
        };
        let mut new = Placement::new(key, tag, second);
        let Some((slot, old)) = slots.max_by_key(|&(_, old)| rank(old)) else { return new };
        let flags = if old.is_of(key, tag) { old.0 & (ANSWERED | FAILED) } else { 0 };
        new.0 |= match event {
            Event::Sent => flags,
            Event::Answered => ANSWERED,
            Event::Failed => FAILED,
        };
        if old != new {
            slot.store(new.0, Relaxed);
        }
        new
    }

    fn bucket(&self, key: Key) -> &[AtomicU64; WAYS] {
        &self.0[position(key)].0
    }
}
