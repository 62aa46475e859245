//! A cache's contents, with LRU eviction.

use std::time::Instant;

use lbl5::digest::Holding;
use lbl5::url::Key;
use lru::LruCache;

use crate::load::Object;

#[derive(Clone)]
pub struct Store {
    entries: LruCache<Key, Entry>,
    used: u64,
    capacity: u64,
    /// No larger object is stored.
    largest: u64,
}

#[derive(Clone)]
struct Entry {
    size: u64,
    /// When the object's fetch ends.
    ready: Instant,
    requests: u32,
}

impl Store {
    pub fn new(capacity: u64) -> Self {
        Self { entries: LruCache::unbounded(), used: 0, capacity, largest: capacity }
    }

    pub fn refusing_above(self, largest: u64) -> Self {
        Self { largest, ..self }
    }

    /// Counts a request for the object, and returns when its fetch ends or ended.
    pub fn request(&mut self, key: Key) -> Option<Instant> {
        let entry = self.entries.get_mut(&key)?;
        entry.requests = entry.requests.saturating_add(1);
        Some(entry.ready)
    }

    pub fn has(&self, key: Key) -> bool {
        self.entries.contains(&key)
    }

    pub fn insert(&mut self, Object { key, size, .. }: Object, ready: Instant) {
        if size > self.capacity.min(self.largest) || self.has(key) {
            return;
        }
        while self.capacity - self.used < size
            && let Some((_, evicted)) = self.entries.pop_lru()
        {
            self.used -= evicted.size;
        }
        self.entries.put(key, Entry { size, ready, requests: 1 });
        self.used += size;
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.entries.iter().map(|(&key, _)| key)
    }

    pub fn holdings(&self, now: Instant) -> Vec<Holding> {
        let whole = self.entries.iter().filter(|(_, entry)| entry.ready <= now);
        whole.map(|(&key, entry)| Holding { key, requests: entry.requests }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_make_room() {
        let mut store = Store::new(10);
        let now = Instant::now();
        let objects = [(0, 4), (1, 4), (2, 4), (3, 11)]
            .map(|(number, size)| Object { size, ..Object::numbered(number) });
        objects[..2].iter().for_each(|&object| store.insert(object, now));
        store.request(objects[0].key);
        objects[2..].iter().for_each(|&object| store.insert(object, now));
        assert_eq!(objects.map(|object| store.has(object.key)), [true, false, true, false]);
    }
}
