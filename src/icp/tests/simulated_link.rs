//! A reporter and a monitor joined in memory, in virtual time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::digest::Digest;
use crate::icp::*;

pub const WORKLOAD: Workload = Workload { in_flight: 3, capacity: 100 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Toward {
    Switch,
    Cache,
}

/// Changes a datagram on its way, or drops it by returning false.
type Meddler = Box<dyn FnMut(&mut Vec<u8>) -> bool>;

pub struct SimulatedLink {
    pub now: Instant,
    pub monitor: Monitor,
    pub reporter: Reporter,
    pub delay: Duration,
    /// The chance, for each datagram, of each of loss, duplication and being overtaken.
    pub trouble: f64,
    pub meddler: Meddler,
    pub sent: Vec<(Instant, Toward, Vec<u8>)>,
    pub events: Vec<Event>,
    pub rejections: Vec<Rejection>,
    in_transit: BTreeMap<(Instant, u64), (Toward, Vec<u8>)>,
    random: fastrand::Rng,
}

impl SimulatedLink {
    pub fn new(seed: u64, settings: MonitorSettings) -> Self {
        let now = Instant::now();
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            now,
            reporter: Reporter::new(settings.key.clone(), random.u64(..)),
            monitor: Monitor::new(now, settings, random.u64(..)),
            delay: Duration::from_millis(10),
            trouble: 0.0,
            meddler: Box::new(|_| true),
            sent: Vec::new(),
            events: Vec::new(),
            rejections: Vec::new(),
            in_transit: BTreeMap::new(),
            random,
        }
    }

    /// Publishes `digest` and runs until the switch has it. Returns the time that took.
    pub fn deliver(&mut self, digest: &Arc<Digest>) -> Duration {
        let start = self.now;
        self.reporter.publish(digest.clone());
        self.run_until(|event| *event == Event::Digest(digest.clone()));
        self.now - start
    }

    pub fn run_until(&mut self, wanted: impl Fn(&Event) -> bool) {
        let deadline = self.now + Duration::from_secs(120);
        loop {
            let seen = self.events.len();
            self.step();
            if self.events[seen..].iter().any(&wanted) {
                return;
            }
            assert!(self.now < deadline, "the event never came");
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.step();
        }
    }

    pub fn sent_with(&self, opcode: Opcode) -> impl Iterator<Item = &Vec<u8>> {
        self.sent.iter().map(|sent| &sent.2).filter(move |datagram| datagram[0] == opcode as u8)
    }

    pub fn receive(&mut self, toward: Toward, datagram: &[u8]) -> Result<(), Rejection> {
        match toward {
            Toward::Switch => self.monitor.handle_datagram(self.now, datagram),
            Toward::Cache => self.reporter.handle_datagram(self.now, datagram, WORKLOAD),
        }
    }

    fn step(&mut self) {
        while let Some(datagram) = self.monitor.poll_transmit(self.now) {
            self.send(Toward::Cache, datagram);
        }
        while let Some(datagram) = self.reporter.poll_transmit(self.now) {
            self.send(Toward::Switch, datagram);
        }
        self.events.extend(std::iter::from_fn(|| self.monitor.poll_event()));
        let arrival = self.in_transit.keys().next().map(|key| key.0);
        let wakeups =
            [arrival, self.reporter.next_wakeup(self.now), Some(self.monitor.next_wakeup())];
        self.now = wakeups.into_iter().flatten().min().unwrap();
        if arrival == Some(self.now) {
            let (_, (toward, datagram)) = self.in_transit.pop_first().unwrap();
            let outcome = self.receive(toward, &datagram);
            self.rejections.extend(outcome.err());
            self.events.extend(std::iter::from_fn(|| self.monitor.poll_event()));
        }
    }

    fn send(&mut self, toward: Toward, mut datagram: Vec<u8>) {
        assert!(datagram.len() <= MAX_DATAGRAM);
        self.sent.push((self.now, toward, datagram.clone()));
        if !(self.meddler)(&mut datagram) || self.random.f64() < self.trouble {
            return;
        }
        for copy in 0..=u64::from(self.random.f64() < self.trouble) {
            let late = if self.random.f64() < self.trouble { self.random.u64(1..20) } else { 0 };
            let arrival = self.now + self.delay + Duration::from_millis(late);
            let order = 2 * self.sent.len() as u64 + copy;
            self.in_transit.insert((arrival, order), (toward, datagram.clone()));
        }
    }
}
