//! A farm, and what happens to it.

use std::time::Duration;

use fastrand::Rng;
use itertools::Itertools;
use lbl5::transfer::Slicing;
use lbl5::url::Key;

use super::cache::Condition;
use super::network::Rates;
use crate::load::{Load, Pace, Request, crowd};
use crate::outcome::Served;
use crate::reports::Intervals;

/// The defaults of `switchd`: how long a cache may be silent, and how long one request may wait.
pub const CACHE_TIMEOUT: Duration = Duration::from_secs(30);
pub const ORIGIN_TIMEOUT: Duration = Duration::from_secs(300);

const MAX_IDEALS: usize = 8;

const LAN_RTT: Duration = Duration::from_micros(200);

#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub load: &'a Load,
    pub pace: Pace,
    /// Requests are measured after this time, which is also when the [`Disturbance`] happens.
    pub warm_up: Duration,
    pub end: Duration,
    pub disturbance: Disturbance,

    pub options: SwitchOptions,
    pub switches: usize,
    pub caches: usize,
    /// Switches and caches are dealt among the sites in turn.
    pub sites: usize,
    pub rtt_between_sites: Duration,

    /// The capacity of each cache.
    pub capacity: u64,
    pub largest_stored: u64,
    /// How `lb-l5` and `ideal` cut the objects that are larger than one slice.
    pub slicing: Option<Slicing>,
    pub rates: Rates,
    pub workers: usize,
    /// With this many requests in flight, a cache answers 503.
    pub max_requests: u32,
    /// The mean time that a request takes a worker. The times are exponential.
    pub service_time: Duration,
    pub intervals: Intervals,
    pub origin: Origin,
}

/// How the product's switches are set up.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct SwitchOptions {
    /// The caches send no digests and no workload
    #[arg(long)]
    pub no_reports: bool,

    /// As `min_miss_cost` under [routing]
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = crate::options::parse_short_time)]
    pub min_miss_cost: Duration,
}

impl Default for SwitchOptions {
    fn default() -> Self {
        Self {
            no_reports: false,
            min_miss_cost: lbl5::route::RouterSettings::default().min_miss_cost,
        }
    }
}

/// The event that disturbs the farm at the end of the warm-up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disturbance {
    None,
    /// This many more requests a second, all for one new object.
    Crowd(f64),
    /// The first cache changes to this condition.
    CacheFault(Condition),
    /// The origin fails this share of its requests.
    OriginFails(f64),
    /// The second half of the caches is switched on.
    Growth,
    /// The switches replace others, which hashed in another way.
    Takeover,
}

/// Each object takes a time of its own, spread evenly over the range.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub quickest: Duration,
    pub slowest: Duration,
    /// The share of the objects that may not be stored.
    pub private_share: f64,
    pub failing_share: f64,
    /// The seed decides which objects are slow, and which are private.
    pub seed: u64,
}

impl Origin {
    pub const fn between(quickest: Duration, slowest: Duration) -> Self {
        Self { quickest, slowest, private_share: 0.0, failing_share: 0.0, seed: 0 }
    }

    pub fn lets_store(&self, key: Key) -> bool {
        self.traits_of(key)[0] >= self.private_share
    }

    pub fn fetch(&self, key: Key, luck: &mut Rng) -> (Duration, Served) {
        let share = self.traits_of(key)[1];
        let taken = self.quickest + self.slowest.saturating_sub(self.quickest).mul_f64(share);
        (taken, if luck.f64() < self.failing_share { Served::Error } else { Served::Miss })
    }

    fn traits_of(&self, key: Key) -> [f64; 2] {
        let mut random = Rng::with_seed(u128::from_le_bytes(key.to_bytes()) as u64 ^ self.seed);
        [random.f64(), random.f64()]
    }
}

impl Setup<'_> {
    pub fn requests(&self, seed: u64) -> impl Iterator<Item = Request> {
        let extra = match self.disturbance {
            Disturbance::Crowd(rate) => Some(crowd(self.warm_up, rate, seed)),
            _ => None,
        };
        let usual = self.load.requests(self.pace, seed);
        let all = usual.merge_by(extra.into_iter().flatten(), |a, b| a.at <= b.at);
        all.take_while(|request| request.at <= self.end)
    }

    /// The names differ from seed to seed, so the homes of the popular objects do too.
    pub fn cache_names(&self, seed: u64) -> Vec<String> {
        let mut random = Rng::with_seed(seed);
        (0..self.caches).map(|_| format!("cache-{:08x}", random.u32(..))).collect()
    }

    pub fn rtt(&self, switch: usize, cache: usize) -> Duration {
        if switch % self.sites == cache % self.sites {
            LAN_RTT
        } else {
            self.rtt_between_sites.max(LAN_RTT)
        }
    }

    /// The ways to run the ideal cache, of which the best counts. A cache can gain by refusing huge
    /// objects, which push out many others, so the ideal tries that at several sizes.
    pub fn ideals(self) -> Vec<Self> {
        let ideal = self.ideal();
        let sizes = self.load.sizes().sorted_unstable().collect_vec();
        let (Some(&usual), Some(&largest)) = (sizes.get(sizes.len() / 2), sizes.last()) else {
            return vec![ideal];
        };
        let quarters = std::iter::successors(Some(largest.min(ideal.capacity)), |it| Some(it / 4))
            .take(MAX_IDEALS);
        let limits =
            quarters.chain([self.capacity]).filter(|limit| (usual..largest).contains(limit));
        let refusing = limits.map(|largest_stored| Self { largest_stored, slicing: None, ..ideal });
        refusing.chain([ideal]).collect()
    }

    /// One cache with all the workers, links and capacity, near every client and always healthy.
    fn ideal(self) -> Self {
        Self {
            rates: Rates { cache_link: self.rates.cache_link * self.caches as f64, ..self.rates },
            switches: 1,
            caches: 1,
            sites: 1,
            capacity: self.capacity.saturating_mul(self.caches as u64),
            workers: self.workers * self.caches,
            max_requests: self.max_requests * self.caches as u32,
            disturbance: match self.disturbance {
                Disturbance::Crowd(_) | Disturbance::OriginFails(_) => self.disturbance,
                _ => Disturbance::None,
            },
            ..self
        }
    }
}
