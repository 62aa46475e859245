//! Explains a routing decision, test by test.

use std::time::{Duration, Instant};

use super::estimate::duration;
use super::policy::Offer;
use super::{CacheSet, Candidate, Choice, Policy, Router};
use crate::digest::Rank;
use crate::url::Key;

/// What [`Router::explain`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// What [`Router::choose`] gives.
    pub choice: Option<Choice>,
    /// One assessment for each cache, in the farm's order.
    pub caches: Vec<Assessment>,
}

/// How one cache fared.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Assessment {
    /// The object's rank in the cache's digest.
    pub rank: Option<Rank>,
    /// Whether this switch lately sent the object to the cache.
    pub placed: bool,
    /// The cache's cost, if the policy got as far as computing it.
    pub cost: Option<Cost>,
    /// The test that eliminated the cache, or `None` for the winner.
    pub lost_on: Option<Criterion>,
}

/// What a request is expected to take at a cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// The time to serve a hit: the round trip and the queue, or the cache's silence if that is
    /// longer.
    pub wait: Duration,
    /// The extra time for a miss. It is zero where a hit is expected.
    pub fetch: Duration,
}

/// The tests that caches are put to, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Criterion {
    /// The cache must be live, and not excluded.
    Availability,
    /// A cache that has just come back takes few misses at a time.
    SlowStart,
    /// The cache must cost about as little as the cheapest.
    Cost,
    /// The cache must be about as near as the nearest that is left.
    Distance,
    /// The cache must rank the object as high as any that is left.
    Rank,
    /// The hash settles the rest.
    Hash,
    /// If a request for the object has lately failed, the cache must hold the object and not have
    /// failed it. This test comes right after availability.
    Holding,
    /// For a large file or a range, the cache must hold the object if any does.
    Size,
    /// Of a large file's holders, the cache must have the fewest bytes to send.
    Sending,
}

impl Router {
    /// Runs [`Self::choose`] and records how each cache fared. The router's state does not change.
    pub fn explain(
        &self,
        now: Instant,
        key: Key,
        farm: &[Candidate],
        excluded: &CacheSet,
    ) -> Explanation {
        self.explain_request(now, key, false, farm, excluded)
    }

    /// As [`Self::explain`], for [`Self::choose_for_range`].
    pub fn explain_for_range(
        &self,
        now: Instant,
        key: Key,
        farm: &[Candidate],
        excluded: &CacheSet,
    ) -> Explanation {
        self.explain_request(now, key, true, farm, excluded)
    }

    fn explain_request(
        &self,
        now: Instant,
        key: Key,
        has_range: bool,
        farm: &[Candidate],
        excluded: &CacheSet,
    ) -> Explanation {
        let unseen = Assessment { rank: None, placed: false, cost: None, lost_on: None };
        let mut caches = vec![unseen; farm.len()];
        let mut finalists = Vec::new();
        let mut observe = |test, remaining: &[Offer<'_>]| {
            for offer in remaining {
                let cache = &mut caches[offer.index];
                // The cache has lost on this test unless it reaches a later one.
                cache.rank = offer.listed;
                cache.placed = offer.placed;
                cache.lost_on = Some(test);
                if test == Criterion::Cost {
                    cache.cost =
                        Some(Cost { wait: duration(offer.wait), fetch: duration(offer.fetch) });
                }
            }
            finalists = remaining.iter().map(|offer| offer.index).collect();
        };
        let choice = self.choose_observed(now, key, has_range, farm, excluded, &mut observe);
        if let Some(Choice { index, .. }) = choice {
            // The paper settles equal ranks by cost, and has no hash.
            for other in finalists.into_iter().filter(|_| self.policy() == Policy::Thesis) {
                if caches[other].rank == caches[index].rank {
                    caches[other].lost_on = Some(Criterion::Cost);
                }
            }
            caches[index].lost_on = None;
        }
        Explanation { choice, caches }
    }
}
