//! A decision, with its working shown.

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
    /// One for each cache, in the farm's order.
    pub caches: Vec<Assessment>,
}

/// How one cache fared.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Assessment {
    /// Where its digest ranks the object.
    pub rank: Option<Rank>,
    /// Whether the object was lately sent there.
    pub placed: bool,
    /// Its cost, if the policy came to price it.
    pub cost: Option<Cost>,
    /// `None` for the winner.
    pub lost_on: Option<Criterion>,
}

/// What a request is expected to take at a cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// To be served, if it hits: the round trip and the queue, or the cache's silence if longer.
    pub wait: Duration,
    /// What is charged for a miss. Zero where a hit is expected.
    pub fetch: Duration,
}

/// The tests that caches are put to, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Criterion {
    /// It must be live, and not excluded.
    Availability,
    /// A cache that has just come back takes few misses at a time.
    SlowStart,
    /// It must cost about as little as the cheapest.
    Cost,
    /// It must be about as near as the nearest that is left.
    Distance,
    /// It must rank the object as high as any that is left.
    Rank,
    /// The hash settles the rest.
    Hash,
    /// Right after availability: if a request for the object has lately failed, it must hold the
    /// object and not have failed it.
    Holding,
}

impl Router {
    /// As [`Self::choose`], which it runs. Asking changes nothing.
    pub fn explain(
        &self,
        now: Instant,
        key: Key,
        farm: &[Candidate],
        excluded: &CacheSet,
    ) -> Explanation {
        let unseen = Assessment { rank: None, placed: false, cost: None, lost_on: None };
        let mut caches = vec![unseen; farm.len()];
        let mut finalists = Vec::new();
        let choice =
            self.choose_watched(now, key, farm, excluded, &mut |test, entrants: &[Offer<'_>]| {
                for offer in entrants {
                    let cache = &mut caches[offer.index];
                    // It has lost on this test unless it enters another.
                    cache.rank = offer.listed;
                    cache.placed = offer.placed;
                    cache.lost_on = Some(test);
                    if test == Criterion::Cost {
                        cache.cost =
                            Some(Cost { wait: duration(offer.wait), fetch: duration(offer.fetch) });
                    }
                }
                finalists = entrants.iter().map(|offer| offer.index).collect();
            });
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
