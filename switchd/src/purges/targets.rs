//! The caches that get purges. A reload moves caches to other positions in the farm, and a pending
//! purge outlasts a reload, so it knows each cache by an id of its own.

use std::sync::Arc;

use lbl5::purge::PendingPurge;
use lbl5::route::CacheSet;
use lbl5::url::Key;
use parking_lot::RwLock;

use super::queue::PurgeQueue;

#[derive(Clone)]
pub struct PurgeTarget {
    pub id: usize,
    /// `None` for a cache that cannot purge.
    pub queue: Option<Arc<PurgeQueue>>,
}

impl PurgeTarget {
    pub(super) fn request_purge(&self, key: Key, purge: &mut PendingPurge) {
        match &self.queue {
            Some(queue) => queue.push(key),
            None => purge.handle_unable(self.id),
        }
    }

    pub(super) fn cancel_purge(&self, key: Key) {
        self.queue.iter().for_each(|queue| queue.remove(key));
    }
}

/// In the order of their ids. An id is used again when its cache has left, so all fit a [`CacheSet`].
#[derive(Default)]
pub(super) struct Targets(RwLock<Vec<PurgeTarget>>);

impl Targets {
    pub fn add(&self, can_purge: bool) -> PurgeTarget {
        let mut all = self.0.write();
        let id = all.iter().zip(0..).take_while(|(target, id)| target.id == *id).count();
        let target = PurgeTarget { id, queue: can_purge.then(Arc::default) };
        all.insert(id, target.clone());
        target
    }

    pub fn remove(&self, target: &PurgeTarget) {
        self.0.write().retain(|other| other.id != target.id);
    }

    pub fn ids(&self) -> CacheSet {
        self.0.read().iter().map(|target| target.id).collect()
    }

    pub fn for_each(&self, ids: CacheSet, visit: impl FnMut(&PurgeTarget)) {
        self.0.read().iter().filter(|target| ids.contains(target.id)).for_each(visit);
    }
}
