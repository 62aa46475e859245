//! The stored fragments, and the missing ones that their monitors have yet to be told about.

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use bytes::Bytes;
use l5_fragment_protocol::{HolderId, Key, MAX_LACKS, MonitorId};
use l5_http::SizedLru;
use lru::LruCache;

const MAX_SITES_WITH_MISSING: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A report is repeated because a request may reach any of a site's servers. The repeats are
/// bounded because the right server may be gone.
const MAX_REPORTS: u8 = 16;

/// One application server of one site. No other server can set or get its fragments.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Scope {
    pub holder: HolderId,
    pub monitor: MonitorId,
}

struct MissingFragment {
    monitor: MonitorId,
    key: Key,
    reports: u8,
}

pub struct FragmentStore {
    /// Maps each slot to its generation and text.
    held: SizedLru<(Scope, u32), (u64, Bytes)>,
    lacks: LruCache<HolderId, VecDeque<MissingFragment>>,
}

impl FragmentStore {
    pub fn new(memory: usize) -> Self {
        Self { held: SizedLru::new(memory), lacks: LruCache::new(MAX_SITES_WITH_MISSING) }
    }

    /// Records a miss, to be reported to the monitor.
    pub fn get(&mut self, scope: Scope, key: Key) -> Option<Bytes> {
        let held = self.held.get(&(scope, key.slot)).filter(|held| held.0 == key.generation);
        let text = held.map(|(_, text)| text.clone());
        if text.is_none() {
            self.note_missing(scope, key);
        }
        text
    }

    /// A fragment that arrives late does not replace a newer generation in its slot.
    pub fn set(&mut self, scope: Scope, Key { slot, generation }: Key, text: &Bytes) {
        if self.held.peek(&(scope, slot)).is_some_and(|held| held.0 > generation) {
            return;
        }
        self.note_reported(scope, &[(scope.monitor, Key { slot, generation })]);
        let evicted = self.held.put((scope, slot), (generation, text.clone()), text.len());
        for ((scope, slot), (generation, _)) in evicted {
            self.note_missing(scope, Key { slot, generation });
        }
    }

    /// Returns the missing fragments to report in the next request to a site.
    pub fn missing_to_report(&mut self, holder: HolderId) -> Vec<(MonitorId, Key)> {
        let Some(lacks) = self.lacks.get_mut(&holder) else { return Vec::new() };
        lacks.retain(|lack| lack.reports < MAX_REPORTS);
        lacks.iter_mut().for_each(|lack| lack.reports += 1);
        lacks.iter().map(|lack| (lack.monitor, lack.key)).collect()
    }

    /// Forgets the reports that this monitor has received.
    pub fn note_reported(&mut self, Scope { holder, monitor }: Scope, told: &[(MonitorId, Key)]) {
        if let Some(lacks) = self.lacks.peek_mut(&holder) {
            lacks.retain(|lack| lack.monitor != monitor || !told.contains(&(monitor, lack.key)));
        }
    }

    pub fn bytes(&self) -> usize {
        self.held.bytes()
    }

    fn note_missing(&mut self, scope: Scope, key: Key) {
        self.note_reported(scope, &[(scope.monitor, key)]);
        let lacks = self.lacks.get_or_insert_mut(scope.holder, VecDeque::new);
        lacks.truncate(MAX_LACKS - 1);
        lacks.push_front(MissingFragment { monitor: scope.monitor, key, reports: 0 });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scope(site: u8, server: u8) -> Scope {
        Scope { holder: HolderId([site; 16]), monitor: MonitorId([server; 8]) }
    }

    #[test]
    fn a_key_gives_its_own_text_or_none() {
        let mut fragments = FragmentStore::new(10_000);
        let [old, new] = [0, 1].map(|generation| Key { slot: 7, generation });
        fragments.set(scope(1, 1), new, &"new".into());
        fragments.set(scope(1, 1), old, &"old".into());
        assert_eq!(fragments.get(scope(1, 1), new).unwrap(), "new");
        for (scope, key) in [(scope(1, 1), old), (scope(2, 1), new), (scope(1, 2), new)] {
            assert_eq!(fragments.get(scope, key), None);
        }
    }

    #[test]
    fn an_eviction_is_told_until_its_own_monitor_has_heard_or_seems_gone() {
        let mut fragments = FragmentStore::new(1500);
        let site = scope(1, 1).holder;
        for server in [1, 2, 3] {
            fragments.set(scope(1, server), Key { slot: 0, generation: 0 }, &vec![0; 1000].into());
        }
        let told = fragments.missing_to_report(site);
        assert_eq!(told.len(), 2);
        fragments.note_reported(scope(1, 1), &told);
        assert_eq!(fragments.missing_to_report(site), told[..1]);
        assert!((0..MAX_REPORTS).any(|_| fragments.missing_to_report(site).is_empty()));
    }
}
