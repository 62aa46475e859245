//! Where this switch lately sent each object. It gives a new object a place before any digest
//! shows it, and is all that is known of a cache that reports nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prefetch_index::prefetch_index;

use crate::url::Key;

const BUCKETS: usize = 1 << 16;
const WAYS: usize = 4;
const LOW_24: u32 = (1 << 24) - 1;

/// Names a cache for as long as it keeps its contents. A new tag orphans the old placements.
pub(super) type Tag = u16;

/// 24 bits of the key, the tag, and 24 bits of the time in seconds. Zero is an empty slot.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Placement(u64);

impl Placement {
    fn new(key: Key, tag: Tag, second: u32) -> Self {
        Self(fingerprint(key) << 40 | u64::from(tag) << 24 | u64::from(second & LOW_24))
    }

    fn is_of(self, key: Key, tag: Tag) -> bool {
        self.0 >> 24 == Self::new(key, tag, 0).0 >> 24
    }

    fn tag(self) -> Tag {
        (self.0 >> 24) as Tag
    }

    fn age(self, second: u32) -> u32 {
        // Another thread may have read the clock just after this one did.
        let age = second.wrapping_add(1).wrapping_sub(self.0 as u32) & LOW_24;
        if self.0 == 0 { u32::MAX } else { age.saturating_sub(1) }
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

    /// Each cache that the object was sent to, and how many seconds ago.
    pub fn recall(&self, key: Key, second: u32) -> impl Iterator<Item = (Tag, u32)> + use<> {
        let slots = self.bucket(key).each_ref().map(|slot| Placement(slot.load(Relaxed)));
        let of_the_key = slots.into_iter().filter(move |slot| slot.is_of(key, slot.tag()));
        of_the_key.map(move |slot| (slot.tag(), slot.age(second)))
    }

    /// Takes the slot that this object and cache had, or else the oldest.
    pub fn record(&self, key: Key, tag: Tag, second: u32) {
        let slots = self.bucket(key).iter().map(|slot| (slot, Placement(slot.load(Relaxed))));
        let new = Placement::new(key, tag, second);
        if let Some((slot, old)) =
            slots.max_by_key(|(_, old)| (old.is_of(key, tag), old.age(second)))
            && old != new
        {
            slot.store(new.0, Relaxed);
        }
    }

    fn bucket(&self, key: Key) -> &[AtomicU64; WAYS] {
        &self.0[position(key)].0
    }
}
