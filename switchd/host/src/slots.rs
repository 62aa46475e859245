//! A limit on a port's connections that idle and slow clients cannot use up. When the port is full,
//! the connection that has waited longest for a request makes room for the new one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// The time that a client has to send its request before it can be closed for another.
const GRACE: Duration = Duration::from_millis(100);
const RECHECK: Duration = Duration::from_millis(10);

/// A search for a connection to close looks at no more than this many.
const SAMPLE: usize = 256;

pub struct Slots {
    permits: Arc<Semaphore>,
    open: Arc<Mutex<BTreeMap<u64, Arc<Activity>>>>,
    next_id: u64,
    /// Where the next search begins.
    cursor: u64,
}

/// One connection's place. Dropping it frees the place.
pub struct Slot {
    id: u64,
    activity: Arc<Activity>,
    open: Arc<Mutex<BTreeMap<u64, Arc<Activity>>>>,
    _permit: OwnedSemaphorePermit,
}

struct Activity {
    /// `None` while a request is being served.
    waiting_since: Mutex<Option<Instant>>,
    must_close: Notify,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self { permits: Semaphore::new(limit).into(), open: Arc::default(), next_id: 0, cursor: 0 }
    }

    /// A place for a connection that was just accepted. It waits only while all others are busy.
    pub async fn take(&mut self) -> Slot {
        let _permit = loop {
            if self.permits.available_permits() == 0 {
                self.shed_longest_waiting();
            }
            if let Ok(Ok(permit)) = timeout(RECHECK, self.permits.clone().acquire_owned()).await {
                break permit;
            }
        };
        let waiting_since = Mutex::new(Some(Instant::now()));
        let activity = Arc::new(Activity { waiting_since, must_close: Notify::new() });
        self.next_id += 1;
        self.open.lock().insert(self.next_id, activity.clone());
        Slot { id: self.next_id, activity, open: self.open.clone(), _permit }
    }

    fn shed_longest_waiting(&mut self) {
        let open = self.open.lock();
        let sample = open.range(self.cursor..).chain(open.range(..self.cursor)).take(SAMPLE);
        let waiting = sample.filter_map(|(id, activity)| {
            self.cursor = id + 1;
            Some(((*activity.waiting_since.lock())?, activity))
        });
        if let Some((since, activity)) = waiting.min_by_key(|(since, _)| *since)
            && since.elapsed() >= GRACE
        {
            activity.must_close.notify_waiters();
        }
    }
}

impl Slot {
    /// A whole request head has arrived. The connection is safe until [`Self::note_waiting`].
    pub fn note_busy(&self) {
        *self.activity.waiting_since.lock() = None;
    }

    /// All responses have been sent. A head that arrives slowly does not restart the wait.
    pub fn note_waiting(&self) {
        self.activity.waiting_since.lock().get_or_insert_with(Instant::now);
    }

    /// Ends when the connection must close to make room.
    pub async fn shed(&self) {
        loop {
            self.activity.must_close.notified().await;
            if self.activity.waiting_since.lock().is_some() {
                return;
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.open.lock().remove(&self.id);
    }
}
