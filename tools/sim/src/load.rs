//! The requests that clients make. They do not depend on how earlier ones fared.

use std::time::Duration;

use fastrand::Rng;
use l5_trace::Trace;
use lbl5::url::{Authority, Key, Url};
use md5::{Digest, Md5};

/// A longer gap in a log is cut to this. Nothing expires in the simulation, so a gap only costs
/// polls.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// The host of the synthetic objects. Their paths are their numbers.
pub const SITE: &str = "site.test";

#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The time since the start of the run.
    pub at: Duration,
    pub object: Object,
    /// Seeds every random draw for this request, so that every policy sees the same draws.
    pub luck: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Object {
    pub number: u32,
    pub key: Key,
    /// The size, in the unit of the caches' capacity.
    pub size: u64,
}

pub struct Load {
    objects: Vec<Object>,
    order: Order,
}

enum Order {
    /// Independent draws, with this skew.
    Drawn(f64),
    /// The objects' numbers, with their times if all have one.
    Recorded(Vec<u32>, Option<Vec<Duration>>),
}

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Poisson arrivals, at this many a second.
    Rate(f64),
    /// The recorded times, sped up by this factor.
    Speed(f64),
}

impl Request {
    /// The index of the switch that receives this request.
    pub fn switch(&self, switches: usize) -> usize {
        (self.luck % switches as u64) as usize
    }
}

impl Object {
    pub fn numbered(number: u32) -> Self {
        let path = format!("/{number}");
        let url = Authority::parse(SITE.as_bytes()).map(|site| Url::new(site, path.as_bytes()));
        Self { number, key: url.map_or_else(|| key_of(path.as_bytes()), |url| url.key()), size: 1 }
    }
}

impl Load {
    /// The object of rank `n` is asked for in proportion to `n` to the power of `-skew`,
    /// which is below 1.
    pub fn zipf(objects: u32, skew: f64) -> Self {
        Self { objects: (0..objects).map(Object::numbered).collect(), order: Order::Drawn(skew) }
    }

    pub fn recorded(trace: &Trace, size: impl Fn(Option<u64>) -> u64) -> Self {
        let objects = (0..).zip(&trace.objects).map(|(number, object)| Object {
            number,
            key: key_of(&object.name),
            size: size(object.size),
        });
        let mut requests = trace.requests.clone();
        let timed = requests.iter().all(|request| request.time.is_some());
        if timed {
            // Logs are written as responses end, and may be several files joined.
            requests.sort_by_key(|request| request.time);
        }
        let times: Vec<Duration> = requests.iter().filter_map(|request| request.time).collect();
        let times = (timed && times.first() != times.last()).then(|| spread(&times));
        let numbers = requests.iter().map(|request| request.object).collect();
        Self { objects: objects.collect(), order: Order::Recorded(numbers, times) }
    }

    /// The same requests, for objects that all have this size.
    pub fn of_size(mut self, size: u64) -> Self {
        self.objects.iter_mut().for_each(|object| object.size = size);
        self
    }

    pub fn sizes(&self) -> impl Iterator<Item = u64> {
        self.objects.iter().map(|object| object.size)
    }

    /// The sum of the objects' sizes.
    pub fn footprint(&self) -> u64 {
        self.sizes().fold(0, u64::saturating_add)
    }

    /// The requests' times, counted from the first, if they were recorded.
    pub fn times(&self) -> Option<&[Duration]> {
        match &self.order {
            Order::Recorded(_, times) => times.as_deref(),
            Order::Drawn(_) => None,
        }
    }

    /// Drawn requests never end. [`Pace::Speed`] gives none unless there are [`Self::times`].
    pub fn requests(&self, pace: Pace, seed: u64) -> impl Iterator<Item = Request> {
        let mut random = Rng::with_seed(seed);
        let mut at = Duration::ZERO;
        (0..).map_while(move |index: usize| {
            let number = match &self.order {
                &Order::Drawn(skew) => zipf_rank(&mut random, self.objects.len(), skew) - 1,
                Order::Recorded(numbers, _) => *numbers.get(index)? as usize,
            };
            at = match pace {
                Pace::Rate(rate) => at + gap(&mut random, rate),
                Pace::Speed(speed) => self.times()?[index].div_f64(speed),
            };
            Some(Request { at, object: self.objects[number], luck: random.u64(..) })
        })
    }
}

/// A flash crowd: requests for one new object, at `rate` a second from `start` on.
pub fn crowd(start: Duration, rate: f64, seed: u64) -> impl Iterator<Item = Request> {
    let mut random = Rng::with_seed(!seed);
    let mut at = start;
    let object = Object::numbered(u32::MAX);
    std::iter::repeat_with(move || {
        at += gap(&mut random, rate);
        Request { at, object, luck: random.u64(..) }
    })
}

/// A draw from the exponential distribution whose mean is 1.
pub fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

pub fn key_of(name: &[u8]) -> Key {
    Key::from_bytes(Md5::digest(name).into())
}

/// Draws a rank by rejection-inversion, which for millions of ranks is quicker than searching a
/// table.
fn zipf_rank(random: &mut Rng, ranks: usize, skew: f64) -> usize {
    let area = |rank: f64| rank.powf(1.0 - skew) / (1.0 - skew);
    let least = area(1.5) - 1.0;
    let most = area(ranks as f64 + 0.5);
    loop {
        let drawn = least + random.f64() * (most - least);
        let rank = (drawn * (1.0 - skew)).powf(1.0 / (1.0 - skew)).round().clamp(1.0, ranks as f64);
        if drawn >= area(rank + 0.5) - rank.powf(-skew) {
            return rank as usize;
        }
    }
}

fn gap(random: &mut Rng, rate: f64) -> Duration {
    Duration::from_secs_f64(exponential(random) / rate)
}

/// Counts sorted times from zero. Requests that share a time are spaced evenly up to the next, or
/// over a second, so that a coarse clock makes no bursts.
fn spread(times: &[Duration]) -> Vec<Duration> {
    let mut spread = Vec::with_capacity(times.len());
    let mut start = Duration::ZERO;
    for tied in times.chunk_by(|a, b| a == b) {
        let next = times.get(spread.len() + tied.len());
        let pause = next.map_or(LONGEST_PAUSE, |next| LONGEST_PAUSE.min(*next - tied[0]));
        let step = pause.min(Duration::from_secs(1)) / tied.len() as u32;
        spread.extend((0..tied.len() as u32).map(|turn| start + step * turn));
        start += pause;
    }
    spread
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_follow_zipfs_law_at_the_rate() {
        let requests: Vec<_> =
            Load::zipf(9, 0.5).requests(Pace::Rate(1000.0), 1).take(110_000).collect();
        for (number, expected) in [(0, 23_380), (3, 11_690), (8, 7793)] {
            let count = requests.iter().filter(|request| request.object.number == number).count();
            assert!(count.abs_diff(expected) < 300, "{count}");
        }
        assert!((109..=110).contains(&requests[109_999].at.as_secs()));
    }

    #[test]
    fn tied_times_are_spread_and_long_pauses_cut() {
        let times = [50, 50, 50, 50, 52, 9000].map(Duration::from_secs);
        assert_eq!(spread(&times), [0, 250, 500, 750, 2000, 12_000].map(Duration::from_millis));
    }
}
