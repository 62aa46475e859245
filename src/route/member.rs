use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use md5::{Digest as _, Md5};

use super::estimate::{Estimate, Millis, millis};
use super::mix;
use super::placements::Tag;
use super::silence::Silence;
use crate::digest::Digest;
use crate::url::Key;

/// The most caches in a farm. The router ignores any beyond this number.
pub const MAX_CACHES: usize = 256;

pub(super) const FIRST_HIT_COST: Millis = 1.0;
pub(super) const FIRST_MISS_COST: Millis = 100.0;

const FIRST_MISS_WINDOW: u32 = 4;

/// An expected hit that is late by this share of a miss has probably missed. Only a run of late
/// hits shows that the cache has slowed down.
const LATE_SHARE: f32 = 0.25;
const LATE_HITS_FOR_SLOWDOWN: u32 = 5;

/// What the router knows of one cache. [`super::Router::add_member`] makes one.
#[derive(Debug)]
pub struct Member {
    name: Box<str>,
    name_hash: u64,
    /// The bits of an `f64`.
    pub(super) weight: AtomicU64,
    pub(super) tag: AtomicU16,
    pub(super) rtt: Estimate,
    pub(super) hit: Estimate,
    pub(super) miss: Estimate,
    /// This switch's requests at the cache, until their responses end.
    pub(super) in_flight: AtomicU32,
    /// The requests that are expected to hit, until their first byte.
    pub(super) awaited_hits: AtomicU32,
    /// The requests that are expected to miss. `miss_window` limits them during a slow start.
    pub(super) awaited_misses: AtomicU32,
    pub(super) miss_window: AtomicU32,
    /// All the cache's requests at the last poll. `foreign` counts those that were not this
    /// switch's.
    pub(super) polled: AtomicU32,
    foreign: AtomicU32,
    pub(super) silence: Silence,
    /// The sum of the large bodies that the cache is sending to this switch.
    pub(super) sending: AtomicU64,
    late_hits_in_a_row: AtomicU32,
}

/// The current terms of a cache's cost.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Costs {
    /// The round trip to the cache.
    pub rtt: Duration,
    /// The time that the cache takes for a hit.
    pub hit: Duration,
    /// The time that a miss adds.
    pub miss: Duration,
    /// The requests that a new one would wait behind.
    pub queue: u32,
}

impl Member {
    pub(super) fn new(name: &str, weight: f64, tag: Tag) -> Self {
        Self {
            name: name.into(),
            name_hash: Key::from_bytes(Md5::digest(name).into()).halves().0,
            weight: AtomicU64::new(weight.to_bits()),
            tag: AtomicU16::new(tag),
            rtt: Estimate::new(0.0),
            hit: Estimate::new(FIRST_HIT_COST),
            miss: Estimate::new(FIRST_MISS_COST),
            in_flight: AtomicU32::new(0),
            awaited_hits: AtomicU32::new(0),
            awaited_misses: AtomicU32::new(0),
            miss_window: AtomicU32::new(u32::MAX),
            polled: AtomicU32::new(0),
            foreign: AtomicU32::new(0),
            silence: Silence::default(),
            sending: AtomicU64::new(0),
            late_hits_in_a_row: AtomicU32::new(0),
        }
    }

    /// The name that identifies the cache in the hash.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many of this switch's requests at the cache have not ended.
    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }

    /// The bytes of the large bodies that the cache has begun to send to this switch, and not ended.
    pub fn sending(&self) -> u64 {
        self.sending.load(Relaxed)
    }

    /// Changes the share of objects whose home is this cache. `weight` must be positive.
    pub fn set_weight(&self, weight: f64) {
        self.weight.store(weight.to_bits(), Relaxed);
    }

    /// Sets the measured round trip.
    pub fn set_rtt(&self, rtt: Duration) {
        self.rtt.set(millis(rtt));
    }

    /// Takes a poll's answer: the cache had `all` requests in flight, and `ours` were this
    /// switch's.
    pub fn set_workload(&self, all: u32, ours: u32) {
        self.polled.store(all, Relaxed);
        self.foreign.store(all.saturating_sub(ours), Relaxed);
    }

    /// Protects a cache that has just come back from a flood of misses. The cache gets a few misses
    /// at a time, and the limit grows by one with each answer. Other caches take the rest.
    pub fn start_slowly(&self) {
        self.miss_window.store(FIRST_MISS_WINDOW, Relaxed);
    }

    /// The router's current estimates for the cache.
    pub fn costs(&self) -> Costs {
        let [rtt, hit, miss] = [&self.rtt, &self.hit, &self.miss].map(Estimate::duration);
        Costs { rtt, hit, miss, queue: self.queue() }
    }

    pub(super) fn has_room_for_a_miss(&self) -> bool {
        self.awaited_misses.load(Relaxed) < self.miss_window.load(Relaxed)
    }

    pub(super) fn widen_miss_window(&self) {
        let _ = self.miss_window.fetch_update(Relaxed, Relaxed, |window| window.checked_add(1));
    }

    pub(super) fn queue(&self) -> u32 {
        self.awaited_hits.load(Relaxed).saturating_add(self.foreign.load(Relaxed))
    }

    /// How long a hit would take, over this round trip. `now` counts from the router's start.
    pub(super) fn wait(&self, now: Duration, rtt: Millis) -> Millis {
        let in_turn = rtt + self.hit.get() * (1.0 + self.queue() as f32);
        in_turn.max(self.silence(now))
    }

    pub(super) fn silence(&self, now: Duration) -> Millis {
        self.silence.length(now, self.awaited_hits.load(Relaxed))
    }

    /// Learns from an expected hit that took `turns` turns in the queue. `miss` is the cost of a
    /// miss.
    pub(super) fn learn_hit(&self, taken: Millis, turns: f32, miss: Millis) {
        let is_late = taken > self.hit.get() * turns + LATE_SHARE * miss;
        let late_hits =
            if is_late { self.late_hits_in_a_row.load(Relaxed).saturating_add(1) } else { 0 };
        self.late_hits_in_a_row.store(late_hits, Relaxed);
        if !(1..LATE_HITS_FOR_SLOWDOWN).contains(&late_hits) {
            self.hit.learn(taken / turns);
        }
    }

    pub(super) fn score(&self, key: Key) -> Score {
        let (high, low) = key.halves();
        Score {
            draw: (mix(high ^ low ^ self.name_hash) >> 11) + 1,
            weight: f64::from_bits(self.weight.load(Relaxed)),
        }
    }
}

/// Weighted rendezvous hashing: the cache with the highest score is the object's home.
#[derive(Clone, Copy)]
pub(super) struct Score {
    /// The hash, in the range from 1 to 2^53.
    draw: u64,
    weight: f64,
}

impl Score {
    pub fn compare(&self, other: &Self) -> Ordering {
        let value = |score: &Self| (score.draw as f64 / (1u64 << 53) as f64).ln() / score.weight;
        // With equal weights the logarithm would not change the order, and it is most of the cost.
        match self.weight == other.weight {
            true => self.draw.cmp(&other.draw),
            false => value(self).total_cmp(&value(other)),
        }
    }
}

/// A cache as one snapshot of the farm shows it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// What the router has learned about the cache.
    pub member: Arc<Member>,
    /// The cache's digest, if it reports one.
    pub digest: Option<Arc<Digest>>,
    /// Whether the cache may be sent requests.
    pub live: bool,
}

impl Candidate {
    /// A live cache with no digest.
    pub fn new(member: Arc<Member>) -> Self {
        Self { member, digest: None, live: true }
    }
}

/// Some of a farm's caches, by position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheSet([u64; MAX_CACHES / 64]);

impl CacheSet {
    /// Adds the cache at `index`.
    pub fn insert(&mut self, index: usize) {
        if let Some(word) = self.0.get_mut(index / 64) {
            *word |= 1 << (index % 64);
        }
    }

    /// Removes the cache at `index`.
    pub fn remove(&mut self, index: usize) {
        if let Some(word) = self.0.get_mut(index / 64) {
            *word &= !(1 << (index % 64));
        }
    }

    /// The caches that are in either set.
    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    /// The caches that are in both sets.
    pub fn intersection(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }

    /// The caches that are not in the set.
    pub fn complement(self) -> Self {
        Self(self.0.map(|word| !word))
    }

    /// How many caches are in the set.
    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether the cache at `index` is in the set.
    pub fn contains(&self, index: usize) -> bool {
        self.0.get(index / 64).is_some_and(|word| word & 1 << (index % 64) != 0)
    }
}

impl FromIterator<usize> for CacheSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indexes: I) -> Self {
        let mut set = Self::default();
        indexes.into_iter().for_each(|index| set.insert(index));
        set
    }
}
