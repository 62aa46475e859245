//! A rate-limited cache: a few workers that take requests in turn, and a store. A miss waits for
//! the origin without holding a worker, and later requests for the object wait for that fetch.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use lbl5::digest::Holding;
use lbl5::icp::Workload;

use super::setup::{CACHE_TIMEOUT, Origin, Setup};
use crate::load::{Request, exponential};
use crate::outcome::Served;
use crate::reports::Source;
use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Healthy,
    /// The workers take ten times as long.
    Slow,
    /// The cache answers polls and health checks, but no requests.
    Hung,
    /// The cache answers polls and health checks, and fails every request at once.
    Failing,
}

#[derive(Clone)]
pub struct Cache {
    pub condition: Condition,
    pub origin: Origin,
    pub store: Store,
    service_time: Duration,
    max_requests: u32,
    /// When each worker is next free.
    workers: Moments,
    /// When each request in flight ends.
    ends: Moments,
}

type Moments = BinaryHeap<Reverse<Instant>>;

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub at: Instant,
    /// A request that waited for another's fetch cost the origin nothing, so it counts as a hit.
    pub served: Served,
}

impl Cache {
    pub fn new(now: Instant, setup: &Setup<'_>, seed: u64) -> Self {
        Self {
            condition: Condition::Healthy,
            origin: Origin { seed, ..setup.origin },
            store: Store::new(setup.capacity).refusing_above(setup.largest_stored),
            service_time: setup.service_time,
            max_requests: setup.max_requests,
            workers: vec![Reverse(now); setup.workers].into(),
            ends: Moments::new(),
        }
    }

    /// Requests are served in the order of their arrival, so the answer is known at once.
    pub fn accept(&mut self, now: Instant, request: &Request) -> Option<Answer> {
        if self.condition == Condition::Failing || self.is_full(now) {
            return Some(Answer { at: now, served: Served::Error });
        }
        let answer = (self.condition != Condition::Hung).then(|| self.serve(now, request));
        self.ends.push(Reverse(answer.map_or(now + CACHE_TIMEOUT, |answer| answer.at)));
        answer
    }

    pub fn is_full(&mut self, now: Instant) -> bool {
        self.workload(now).in_flight >= self.max_requests
    }

    pub fn workload(&mut self, now: Instant) -> Workload {
        while self.ends.peek().is_some_and(|&Reverse(end)| end <= now) {
            self.ends.pop();
        }
        Workload { in_flight: self.ends.len() as u32, capacity: self.max_requests }
    }

    fn serve(&mut self, now: Instant, request: &Request) -> Answer {
        let mut luck = Rng::with_seed(request.luck);
        let slowness = if self.condition == Condition::Slow { 10.0 } else { 1.0 };
        let turn = self.workers.pop().map_or(now, |Reverse(free)| free.max(now));
        let done = turn + self.service_time.mul_f64(slowness * exponential(&mut luck));
        self.workers.push(Reverse(done));

        if let Some(ready) = self.store.request(request.object.key) {
            return Answer { at: ready.max(done), served: Served::Hit };
        }
        let (taken, served) = self.origin.fetch(request.object.key, &mut luck);
        if served != Served::Error && self.origin.lets_store(request.object.key) {
            self.store.insert(request.object, done + taken);
        }
        Answer { at: done + taken, served }
    }
}

impl Source for RefCell<Cache> {
    fn holdings(&self, now: Instant) -> Vec<Holding> {
        self.borrow().store.holdings(now)
    }

    fn workload(&self, now: Instant) -> Workload {
        self.borrow_mut().workload(now)
    }
}
