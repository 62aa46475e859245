//! The time that bytes take: on each cache's link, and on the way from the origin.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::{Duration, Instant};

use lbl5::url::Key;

use crate::clock::Clock;
use crate::load::Object;

/// Bodies on one link take turns in parts of this size, unless that would make too many parts.
const PART: u64 = 256 << 10;
const MAX_PARTS: u64 = 1024;

/// No body takes longer, whatever size a log claims for it.
const LONGEST_TIME: Duration = Duration::from_secs(24 * 3600);

/// In bytes a second. An infinite rate is no limit.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub cache_link: f64,
    /// What one connection to the origin carries.
    pub fetch: f64,
    /// What all connections to the origin carry together. Fetches take it in their order.
    pub uplink: f64,
}

impl Rates {
    pub const UNLIMITED: Self =
        Self { cache_link: f64::INFINITY, fetch: f64::INFINITY, uplink: f64::INFINITY };
}

pub struct Network {
    rates: Rates,
    /// When each cache's link, and the uplink, is next free.
    links: Vec<Cell<Instant>>,
    uplink: Cell<Instant>,
    /// When the first and the last byte of each fetch in progress reach its cache.
    fetches: RefCell<HashMap<(usize, Key), (Instant, Instant)>>,
}

fn time_for(bytes: u64, rate: f64) -> Duration {
    Duration::try_from_secs_f64(bytes as f64 / rate).map_or(LONGEST_TIME, |it| it.min(LONGEST_TIME))
}

impl Network {
    pub fn new(now: Instant, caches: usize, rates: Rates) -> Self {
        Self {
            rates,
            links: vec![now.into(); caches],
            uplink: now.into(),
            fetches: RefCell::default(),
        }
    }

    /// When a body that the origin begins to send now has come whole.
    pub fn fetch(&self, now: Instant, size: u64) -> Instant {
        self.uplink.set(self.uplink.get().max(now) + time_for(size, self.rates.uplink));
        self.uplink.get().max(now + time_for(size, self.rates.fetch))
    }

    /// Sends a cache's body to the switch. It goes no faster than it reaches the cache.
    pub async fn send(
        &self,
        clock: &Clock,
        cache: usize,
        Object { key, size, .. }: Object,
        is_miss: bool,
    ) {
        let now = clock.now();
        if is_miss {
            self.fetches.borrow_mut().insert((cache, key), (now, self.fetch(now, size)));
        }
        let (first, last) = self.fetches.borrow().get(&(cache, key)).copied().unwrap_or((now, now));
        let parts = size.div_ceil(PART).clamp(1, MAX_PARTS);
        let link = &self.links[cache];
        for part in 1..=parts {
            clock.sleep_until(first + (last - first) / parts as u32 * part as u32).await;
            link.set(
                link.get().max(clock.now()) + time_for(size.div_ceil(parts), self.rates.cache_link),
            );
            clock.sleep_until(link.get()).await;
        }
        if is_miss {
            self.fetches.borrow_mut().remove(&(cache, key));
        }
    }
}
