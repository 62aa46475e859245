//! The sizes of large objects, as their last responses gave them. The table forgets at random.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::url::Key;

const SLOTS: usize = 1 << 18;
const SIZE_BITS: u32 = 44;
const MAX_SIZE: u64 = (1 << SIZE_BITS) - 1;

/// A slot has a part of the key, and the size. A farm of small objects never makes the table.
#[derive(Debug, Default)]
pub(super) struct Sizes(OnceLock<Box<[AtomicU64]>>);

impl Sizes {
    #[inline]
    pub fn get(&self, key: Key) -> Option<u64> {
        let (position, fingerprint) = place(key);
        let slot = self.0.get()?[position].load(Relaxed);
        (slot & !MAX_SIZE == fingerprint).then_some(slot & MAX_SIZE).filter(|&size| size > 0)
    }

    /// Keeps the largest, since caches may still have parts of a longer version.
    pub fn note(&self, key: Key, size: u64) {
        if self.get(key) < Some(size) {
            let (position, fingerprint) = place(key);
            let slots = self.0.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::new(0)).collect());
            slots[position].store(fingerprint | size.min(MAX_SIZE), Relaxed);
        }
    }
}

fn place(key: Key) -> (usize, u64) {
    let (high, low) = key.halves();
    (low as usize % SLOTS, high & !MAX_SIZE)
}
