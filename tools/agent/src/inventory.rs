//! What a cache holds, in about 50 bytes an object.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::SystemTime;

use lbl5::digest::Holding;
use lbl5::url::Key;

/// Requests are counted by hash, to avoid an entry for each URL. A collision affects only ranks.
const COUNTERS: usize = 1 << 22;
const HALF_LIFE: Seconds = 600;
const MAX_RENEWALS: usize = 200_000;

/// A time since 1970, or a length of time.
pub type Seconds = u32;

pub fn unix_now() -> Seconds {
    seconds(SystemTime::now())
}

pub fn seconds(time: SystemTime) -> Seconds {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_secs().try_into().unwrap_or(Seconds::MAX))
}

/// The cache's own name for one stored copy. Variants share a cache key but not an id.
pub type Id = u64;

/// What a cache that has cut a file reports beside the slices: the file's key, and its two markers.
pub type Whole = [Key; 3];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Object {
    pub key: Key,
    pub expires: Seconds,
    /// A word for the watcher's own use. [`Inventory::renew`] reads it as the object's lifetime.
    pub detail: u32,
}

impl Object {
    pub fn until(key: Key, expires: i64) -> Self {
        Self { key, expires: expires.clamp(0, Seconds::MAX.into()) as Seconds, detail: 0 }
    }
}

pub struct Inventory {
    /// A B-tree grows without ever needing room for two copies of itself.
    objects: BTreeMap<Id, Object>,
    /// For the objects that are slices.
    wholes: BTreeMap<Id, Whole>,
    max_objects: usize,
    requests: Box<[u8]>,
    /// Revalidations since the last listing.
    renewals: HashMap<Key, Seconds>,
    /// When the last listing goes out of date. A change sets this to 0.
    current_until: Seconds,
    next_halving: Seconds,
    /// Set if the cache frees objects when they expire, and may not log that.
    pub forgets_expired: bool,
    was_full: bool,
}

impl Inventory {
    pub fn new(max_objects: usize) -> Self {
        Self {
            objects: BTreeMap::new(),
            wholes: BTreeMap::new(),
            max_objects,
            requests: vec![0; COUNTERS].into(),
            renewals: HashMap::new(),
            current_until: 0,
            next_halving: unix_now().saturating_add(HALF_LIFE),
            forgets_expired: false,
            was_full: false,
        }
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn get(&self, id: Id) -> Option<Object> {
        self.objects.get(&id).copied()
    }

    pub fn insert(&mut self, id: Id, object: Object) {
        let fits = self.objects.len() < self.max_objects || self.objects.contains_key(&id);
        let differs = |old: Object| (old.key, old.expires) != (object.key, object.expires);
        if fits && self.objects.insert(id, object).is_none_or(differs) {
            self.current_until = 0;
        }
        if !fits && !std::mem::replace(&mut self.was_full, true) {
            tracing::warn!(
                "the cache has more objects than --max-objects; the rest are not reported"
            );
        }
    }

    pub fn insert_slice(&mut self, id: Id, object: Object, whole: Whole) {
        self.insert(id, object);
        if self.objects.contains_key(&id) {
            self.wholes.insert(id, whole);
        }
    }

    pub fn remove(&mut self, id: Id) {
        self.wholes.remove(&id);
        if self.objects.remove(&id).is_some() {
            self.current_until = 0;
        }
    }

    /// Forgets the objects that a new scan of the whole cache did not find.
    pub fn keep_only(&mut self, mut found: Vec<Id>) {
        found.sort_unstable();
        self.retain(|id, _| found.binary_search(&id).is_ok());
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Id, &Object) -> bool) {
        self.objects.retain(|&id, object| keep(id, object));
        self.wholes.retain(|id, _| self.objects.contains_key(id));
        self.current_until = 0;
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.values()
    }

    pub fn count_request(&mut self, key: Key) {
        let count = &mut self.requests[counter(key)];
        // Ranks need only rough counts, so a popular object's requests cause no new digest.
        if count.saturating_add(1).is_power_of_two() {
            self.current_until = 0;
        }
        *count = count.saturating_add(1);
    }

    pub fn renew(&mut self, key: Key, now: Seconds) {
        if self.renewals.len() < MAX_RENEWALS {
            self.renewals.insert(key, now);
            self.current_until = 0;
        }
    }

    /// Lists each fresh URL once, or returns `None` if the last listing is still right.
    pub fn holdings_if_changed(&mut self, now: Seconds) -> Option<Vec<Holding>> {
        if now < self.current_until {
            return None;
        }
        if now >= self.next_halving {
            self.requests.iter_mut().filter(|count| **count > 0).for_each(|count| *count /= 2);
            self.next_halving = now.saturating_add(HALF_LIFE);
        }
        self.current_until = self.next_halving;
        let renewals = std::mem::take(&mut self.renewals);
        let mut holdings = Vec::with_capacity(self.objects.len());
        self.objects.retain(|_, object| {
            let renewed =
                renewals.get(&object.key).map_or(0, |when| when.saturating_add(object.detail));
            object.expires = object.expires.max(renewed);
            if now < object.expires {
                self.current_until = self.current_until.min(object.expires);
                holdings.push(Holding {
                    key: object.key,
                    requests: self.requests[counter(object.key)].into(),
                });
            }
            now < object.expires || !self.forgets_expired
        });
        let is_fresh = |id| self.objects.get(id).is_some_and(|it| now < it.expires);
        let wholes: HashSet<Key> = self
            .wholes
            .iter()
            .filter(|(id, _)| is_fresh(*id))
            .flat_map(|(_, whole)| *whole)
            .collect();
        holdings.extend(
            wholes
                .into_iter()
                .map(|key| Holding { key, requests: self.requests[counter(key)].into() }),
        );
        holdings.sort_unstable_by_key(|holding| u128::from_be_bytes(holding.key.to_bytes()));
        holdings.dedup_by_key(|holding| holding.key);
        Some(holdings)
    }
}

fn counter(key: Key) -> usize {
    (u128::from_be_bytes(key.to_bytes()) >> 96) as usize % COUNTERS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_held_while_any_copy_is_fresh_and_listed_only_after_a_change() {
        let mut inventory = Inventory::new(2);
        let key = Key::from_bytes([1; 16]);
        let count = |inventory: &mut Inventory, now| {
            inventory.holdings_if_changed(now).map(|holdings| holdings.len())
        };
        for (id, expires) in [(1, 10), (2, 20), (3, 30)] {
            inventory.insert(id, Object { key, expires, detail: 5 });
        }
        assert_eq!(inventory.len(), 2);
        assert_eq!(
            [0, 9, 10, 19, 20].map(|now| count(&mut inventory, now)),
            [Some(1), None, Some(1), None, Some(0)]
        );

        inventory.renew(key, 30);
        inventory.remove(1);
        assert_eq!([30, 35].map(|now| count(&mut inventory, now)), [Some(1), Some(0)]);
    }
}
