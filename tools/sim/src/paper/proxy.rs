//! The paper's proxy, which slows down as the requests at it grow in number (its figure 4.6).

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use lbl5::digest::Holding;
use lbl5::icp::Workload;
use lbl5::url::Key;

use super::tables::SEARCH_PC;
use crate::reports::Source;
use crate::store::Store;

/// The slowdown counts at most this many requests, so that every run ends.
const MAX_COUNTED: u32 = 1000;

pub struct Proxy {
    pub store: RefCell<Store>,
    crowding: f64,
    sessions: Cell<u32>,
    /// When the searches for its siblings' ICP queries end.
    searches: RefCell<Vec<Instant>>,
}

struct Session<'a>(&'a Proxy);

impl Proxy {
    pub fn new(capacity: u64, crowding: f64) -> Self {
        let store = Store::new(capacity).into();
        Self { store, crowding, sessions: Cell::default(), searches: RefCell::default() }
    }

    /// Counts a request at the proxy until the result is dropped.
    pub fn open_session(&self) -> impl Drop {
        self.sessions.update(|sessions| sessions + 1);
        Session(self)
    }

    /// How long work that would take `alone` takes, given the requests that are at the proxy now.
    pub fn crowded(&self, now: Instant, alone: Duration) -> Duration {
        let others = self.workload(now).in_flight.saturating_sub(1).min(MAX_COUNTED);
        alone.mul_f64(1.0 + self.crowding * f64::from(others))
    }

    /// Answers a sibling's ICP query: when the search ends, and whether the proxy has the object.
    pub fn answer_query(&self, now: Instant, key: Key) -> (Instant, bool) {
        let _asking = self.open_session();
        let searched = now + self.crowded(now, SEARCH_PC);
        let mut searches = self.searches.borrow_mut();
        if searches.len() < MAX_COUNTED as usize {
            searches.push(searched);
        }
        (searched, self.store.borrow().has(key))
    }
}

impl Source for Proxy {
    fn holdings(&self, now: Instant) -> Vec<Holding> {
        self.store.borrow().holdings(now)
    }

    fn workload(&self, now: Instant) -> Workload {
        let mut searches = self.searches.borrow_mut();
        searches.retain(|&end| end > now);
        Workload { in_flight: self.sessions.get() + searches.len() as u32, capacity: MAX_COUNTED }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.0.sessions.update(|sessions| sessions - 1);
    }
}
