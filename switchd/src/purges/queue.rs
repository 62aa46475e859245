use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use l5_host::log::Throttle;
use lbl5::url::Key;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// The objects that one cache is still to be sent a PURGE for, each once.
#[derive(Default)]
pub struct PurgeQueue {
    /// Keys are taken in turn, from after the last one taken, so one that always fails blocks none.
    keys_and_last: Mutex<(BTreeSet<Key>, Option<Key>)>,
    arrival: Notify,
    pub being_sent: AtomicUsize,
    pub warnings: Throttle,
}

impl PurgeQueue {
    pub fn push(&self, key: Key) {
        self.keys_and_last.lock().0.insert(key);
        self.arrival.notify_one();
    }

    pub fn remove(&self, key: Key) {
        self.keys_and_last.lock().0.remove(&key);
    }

    pub fn is_busy(&self) -> bool {
        !self.keys_and_last.lock().0.is_empty() || self.being_sent.load(Relaxed) > 0
    }

    pub async fn next(&self) -> Key {
        loop {
            if let Some(key) = self.pop() {
                return key;
            }
            self.arrival.notified().await;
        }
    }

    fn pop(&self) -> Option<Key> {
        let (keys, last) = &mut *self.keys_and_last.lock();
        let after = last.map_or(Bound::Unbounded, Bound::Excluded);
        *last = keys.range((after, Bound::Unbounded)).next().or(keys.first()).copied();
        keys.take(last.as_ref()?)
    }
}
