use std::hash::Hash;

use lru::LruCache;

/// What the table and the allocator take for an item.
const ITEM_OVERHEAD: usize = 160;

/// An LRU cache that is limited in bytes. Evicted items are returned to the caller.
pub struct SizedLru<K: Hash + Eq, V> {
    items: LruCache<K, (V, usize)>,
    bytes: usize,
    limit: usize,
}

impl<K: Hash + Eq, V> SizedLru<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { items: LruCache::unbounded(), bytes: 0, limit }
    }

    /// Counts as a use of the item.
    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        self.items.get_mut(key).map(|(value, _)| value)
    }

    pub fn peek(&mut self, key: &K) -> Option<&mut V> {
        self.items.peek_mut(key).map(|(value, _)| value)
    }

    /// An item that could never fit is returned at once, and evicts nothing.
    pub fn put(&mut self, key: K, value: V, size: usize) -> Vec<(K, V)> {
        self.remove(&key);
        if !self.could_hold(size) {
            return vec![(key, value)];
        }
        self.bytes += size + ITEM_OVERHEAD;
        self.items.put(key, (value, size));
        self.trim()
    }

    /// Does not count as a use of the item.
    pub fn resize(&mut self, key: &K, size: usize) -> Vec<(K, V)> {
        if let Some((_, old)) = self.items.peek_mut(key) {
            self.bytes = self.bytes + size - std::mem::replace(old, size);
        }
        self.trim()
    }

    pub fn set_limit(&mut self, limit: usize) -> Vec<(K, V)> {
        self.limit = limit;
        self.trim()
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (value, size) = self.items.pop(key)?;
        self.bytes -= size + ITEM_OVERHEAD;
        Some(value)
    }

    pub fn pop_oldest(&mut self) -> Option<(K, V)> {
        let (key, (value, size)) = self.items.pop_lru()?;
        self.bytes -= size + ITEM_OVERHEAD;
        Some((key, value))
    }

    /// The most recently used item comes first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        self.items.iter().map(|(key, (value, _))| (key, value))
    }

    pub fn could_hold(&self, size: usize) -> bool {
        size + ITEM_OVERHEAD <= self.limit
    }

    pub fn has_room_for(&self, size: usize) -> bool {
        self.could_hold(self.bytes + size)
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn trim(&mut self) -> Vec<(K, V)> {
        std::iter::from_fn(|| (self.bytes > self.limit).then(|| self.pop_oldest())?).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shelf_hands_back_what_makes_room() {
        let mut lru = SizedLru::new(3500);
        assert!(["a", "b", "c"].into_iter().all(|key| lru.put(key, (), 1000).is_empty()));
        lru.get(&"a");
        assert_eq!(lru.put("huge", (), 4000), [("huge", ())]);
        assert_eq!(lru.put("d", (), 1000), [("b", ())]);
        assert_eq!(lru.resize(&"d", 2000), [("c", ())]);
        assert_eq!(lru.set_limit(0), [("a", ()), ("d", ())]);
        assert_eq!(lru.bytes(), 0);
    }
}
