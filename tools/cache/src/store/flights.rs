//! The fetches under way. Requests for the same thing wait for one of them, and a purge voids all.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use l5_origin_client::OriginError;
use lbl5::url::Key;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::semantics::Selector;

/// How a fetch failed, for those that waited for it.
#[derive(Clone, Copy, Debug)]
pub enum Failure {
    NoResponse(OriginError),
    Status(StatusCode),
}

struct Flight {
    /// Which variant it is for, if others may wait for it.
    shared_as: Option<Selector>,
    began: Instant,
    failure: watch::Sender<Option<Failure>>,
}

#[derive(Clone, Default)]
pub struct Flights(Arc<Mutex<HashMap<Key, Vec<Arc<Flight>>>>>);

pub enum Role {
    Lead(Ticket),
    Follow(Wait),
}

impl Flights {
    /// Joins the fetch of this variant, or begins one. With no variant, always begins one.
    pub fn begin(&self, key: Key, shared_as: Option<Selector>) -> Role {
        let mut all = self.0.lock();
        let flights = all.entry(key).or_default();
        if let Some(flight) =
            flights.iter().find(|it| shared_as.is_some() && it.shared_as == shared_as)
        {
            return Role::Follow(Wait { began: flight.began, failure: flight.failure.subscribe() });
        }
        let flight = Arc::new(Flight {
            shared_as,
            began: Instant::now(),
            failure: watch::Sender::new(None),
        });
        flights.push(flight.clone());
        Role::Lead(Ticket { flights: self.clone(), key, flight })
    }

    /// What the fetches under way bring may be older than the purge, so it will not be stored.
    pub(super) fn void(&self, key: Key) {
        self.0.lock().remove(&key);
    }
}

/// The right to store what a fetch brings. Dropping it wakes those that wait.
pub struct Ticket {
    flights: Flights,
    key: Key,
    flight: Arc<Flight>,
}

impl Ticket {
    pub fn fail(self, failure: Failure) {
        self.flight.failure.send_replace(Some(failure));
    }

    pub(super) fn is_valid(&self) -> bool {
        let all = self.flights.0.lock();
        all.get(&self.key)
            .is_some_and(|flights| flights.iter().any(|it| Arc::ptr_eq(it, &self.flight)))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut all = self.flights.0.lock();
        if let Some(flights) = all.get_mut(&self.key) {
            flights.retain(|flight| !Arc::ptr_eq(flight, &self.flight));
            if flights.is_empty() {
                all.remove(&self.key);
            }
        }
    }
}

pub struct Wait {
    /// When the fetch began.
    pub began: Instant,
    failure: watch::Receiver<Option<Failure>>,
}

impl Wait {
    /// Returns when the fetch has stored its response's head, or will not.
    pub async fn finished(mut self) -> Option<Failure> {
        *self.failure.wait_for(Option::is_some).await.ok()?
    }
}
