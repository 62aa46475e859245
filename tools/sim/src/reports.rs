//! Extended ICP between every switch and every cache: the product's two state machines, and the
//! datagrams that they write.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use lbl5::digest::{Digest, DigestBuilder, Holding};
use lbl5::icp::{Monitor, MonitorSettings, Reporter, Workload};

use crate::clock::{Clock, Task};
use crate::outcome::{Measure, Outcome};
use crate::switch::Switch;

/// What a datagram takes on the wire besides its own bytes: IPv4 and UDP, and the HMAC that a key
/// adds. No key is set here, because signing would only slow the run.
const OVERHEAD_BYTES: u64 = 28 + 16;

/// What the reports need to know about a cache.
pub trait Source {
    fn holdings(&self, now: Instant) -> Vec<Holding>;
    fn workload(&self, now: Instant) -> Workload;
}

#[derive(Clone, Copy, Debug)]
pub struct Intervals {
    pub poll: Duration,
    pub digest: Duration,
}

/// What was sent, both ways.
#[derive(Clone, Copy, Debug, Default)]
struct Traffic {
    datagrams: u64,
    bytes: u64,
}

pub struct Reports<'a> {
    clock: &'a Clock,
    intervals: Intervals,
    publishers: Vec<RefCell<Publisher<'a>>>,
    counted_from: Instant,
    traffic: Cell<Traffic>,
}

struct Publisher<'a> {
    source: &'a dyn Source,
    builder: DigestBuilder,
    digest: Option<Arc<Digest>>,
    next_build: Instant,
}

/// The link between one switch and one cache.
pub struct Link<'a> {
    pub switch: &'a RefCell<Switch>,
    pub cache: usize,
    pub rtt: Duration,
}

/// Datagrams on their way, with the times of their arrival.
type Wire = VecDeque<(Instant, Vec<u8>)>;

impl<'a> Reports<'a> {
    pub fn new(
        clock: &'a Clock,
        intervals: Intervals,
        caches: &'a [impl Source],
        counted_from: Instant,
    ) -> Self {
        let publisher = |index: usize| Publisher {
            source: &caches[index],
            builder: DigestBuilder::default(),
            digest: None,
            // Caches do not start in step.
            next_build: clock.now() + intervals.digest * index as u32 / caches.len() as u32,
        };
        let publishers = (0..caches.len()).map(publisher).map(RefCell::new).collect();
        Self { clock, intervals, publishers, counted_from, traffic: Cell::default() }
    }

    pub fn add_traffic_to(&self, outcome: &mut Outcome) {
        let seconds = (self.clock.now() - self.counted_from).as_secs_f64().max(f64::EPSILON);
        let Traffic { datagrams, bytes } = self.traffic.get();
        outcome[Measure::ReportBytesPerSecond] = bytes as f64 / seconds;
        outcome[Measure::ReportDatagramsPerSecond] = datagrams as f64 / seconds;
    }

    /// Runs the link from `start` on.
    pub fn connect(&'a self, link: Link<'a>, start: Instant, mut random: Rng) -> Task<'a> {
        Box::pin(async move {
            self.clock.sleep_until(start).await;
            let mut settings = MonitorSettings::default();
            settings.poll_interval = self.intervals.poll;
            let mut monitor = Monitor::new(start, settings, random.u64(..));
            let mut reporter = Reporter::new(None, random.u64(..));
            let mut to_cache = Wire::new();
            let mut to_switch = Wire::new();
            let mut ours_at_poll = 0;
            loop {
                let now = self.clock.now();
                let (source, next_build) = self.publish(link.cache, &mut reporter);
                // The link loses and changes nothing, so any datagram that an end rejects is only a
                // duplicate.
                while let Some((_, datagram)) =
                    to_cache.pop_front_if(|(arrival, _)| *arrival <= now)
                {
                    let _ = reporter.handle_datagram(now, &datagram, source.workload(now));
                }
                while let Some((_, datagram)) =
                    to_switch.pop_front_if(|(arrival, _)| *arrival <= now)
                {
                    let _ = monitor.handle_datagram(now, &datagram);
                }
                while let Some(event) = monitor.poll_event() {
                    link.switch.borrow_mut().handle_report(link.cache, event, ours_at_poll);
                }
                while let Some(datagram) = monitor.poll_transmit(now) {
                    ours_at_poll = link.switch.borrow().in_flight(link.cache);
                    self.send(&mut to_cache, datagram, link.rtt);
                }
                while let Some(datagram) = reporter.poll_transmit(now) {
                    self.send(&mut to_switch, datagram, link.rtt);
                }
                let arrivals = [&to_cache, &to_switch].map(|wire| wire.front().map(|next| next.0));
                let wakeups = arrivals.into_iter().chain([reporter.next_wakeup(now)]).flatten();
                self.clock
                    .sleep_until(wakeups.fold(next_build.min(monitor.next_wakeup()), Instant::min))
                    .await;
            }
        })
    }

    /// Gives the reporter its cache's digest, and says when the next is due.
    fn publish(&self, cache: usize, reporter: &mut Reporter) -> (&'a dyn Source, Instant) {
        let now = self.clock.now();
        let publisher = &mut *self.publishers[cache].borrow_mut();
        if publisher.digest.is_none() || publisher.next_build <= now {
            let digest = publisher.builder.build(&publisher.source.holdings(now));
            publisher.digest = publisher
                .digest
                .take()
                .filter(|last| **last == digest)
                .or_else(|| Some(Arc::new(digest)));
        }
        while publisher.next_build <= now {
            publisher.next_build += self.intervals.digest;
        }
        publisher.digest.iter().for_each(|digest| reporter.publish(digest.clone()));
        (publisher.source, publisher.next_build)
    }

    fn send(&self, wire: &mut Wire, datagram: Vec<u8>, rtt: Duration) {
        if self.clock.now() >= self.counted_from {
            self.traffic.update(|Traffic { datagrams, bytes }| Traffic {
                datagrams: datagrams + 1,
                bytes: bytes + datagram.len() as u64 + OVERHEAD_BYTES,
            });
        }
        wire.push_back((self.clock.now() + rtt / 2, datagram));
    }
}
