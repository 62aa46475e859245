//! One request's way through a farm. The caller does the I/O, and this type makes the decisions.

use std::time::{Duration, Instant};

use super::{FailedAttempt, Failover, Failure, Responder, Step};
use crate::route::CacheSet;
use crate::url::Key;

/// What [`Attempts`] needs to know of the farm.
pub trait FarmView {
    /// The caches that may be sent new requests.
    fn taking_requests(&self) -> CacheSet;

    /// The caches that could answer for the object without its origin.
    fn holders(&self, now: Instant, key: Key) -> CacheSet;

    /// Takes one retry from the budget, if there is one.
    fn spend_retry(&self) -> bool;
}

/// The caches that the router may choose from for the next attempt.
#[derive(Clone, Copy, Debug)]
pub struct Candidates {
    key: Key,
    excluded: CacheSet,
    /// Looked up only after a failure.
    holders: Option<CacheSet>,
}

impl Candidates {
    /// The caches that the router must pass over.
    pub fn excluded(&self) -> &CacheSet {
        &self.excluded
    }

    /// The attempt at the cache that the router chose. `is_listed` says that its digest has the object.
    pub fn attempt(&self, cache: usize, sent: Instant, is_listed: bool) -> Attempt {
        let is_witness = self.holders.is_some_and(|holders| !holders.contains(cache));
        Attempt { cache, key: self.key, sent, is_listed, is_witness, is_resumed: false }
    }
}

/// A request at one cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Attempt {
    /// The cache's position in the farm.
    pub cache: usize,
    /// The cache key that the request is routed by.
    pub key: Key,
    /// When the request was sent to the cache.
    pub sent: Instant,
    /// The request has left this cache and come back, so it has nowhere else to go.
    pub is_resumed: bool,
    is_listed: bool,
    /// Another cache has failed the request, and this one is not thought to hold the object.
    is_witness: bool,
}

impl Attempt {
    /// What this cache's response is worth as evidence against the caches that failed before it.
    pub fn as_responder(&self, has_just_fetched: bool) -> Responder {
        if self.is_witness && has_just_fetched {
            Responder::Fetcher(self.cache)
        } else {
            Responder::Holder
        }
    }
}

/// What the end of a request says about the caches that failed it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Verdict {
    /// The request failed or was slow elsewhere too, so the origin may be the cause.
    OriginInDoubt,
    /// Nothing can be concluded.
    None,
    /// The request was served promptly.
    Served {
        /// The retries that go back to the budget.
        refund: u64,
        /// The attempts that count against their caches.
        blamed: Vec<FailedAttempt>,
    },
}

/// The attempts of one request.
///
/// Ask [`Self::next`] where the request may go. If that cache fails it, ask
/// [`Self::step_after_failure`] whether to move on, and call [`Self::leave`] on doing so. End with
/// [`Self::verdict`].
#[derive(Debug)]
pub struct Attempts {
    excluded: CacheSet,
    /// `None` until the request has given up on a cache.
    step: Option<Step>,
    failover: Failover,
}

impl Attempts {
    /// For a request that must not go to the `excluded` caches.
    pub fn new(excluded: CacheSet) -> Self {
        Self { excluded, step: None, failover: Failover::default() }
    }

    /// The caches that the request must not go to, or has been to.
    pub fn excluded(&self) -> CacheSet {
        self.excluded
    }

    /// Whether the request has given up on any cache.
    pub fn has_moved_on(&self) -> bool {
        self.step.is_some()
    }

    /// The candidates for the next attempt, or `None` if the request goes to the origin.
    #[inline]
    pub fn next(&self, now: Instant, key: Key, farm: &impl FarmView) -> Option<Candidates> {
        let Some(step) = self.step else {
            return Some(Candidates { key, excluded: self.excluded, holders: None });
        };
        let holders = (step != Step::Origin).then(|| farm.holders(now, key))?;
        let excluded = match step {
            Step::Holder => self.excluded.union(holders.complement()),
            _ => self.excluded,
        };
        Some(Candidates { key, excluded, holders: Some(holders) })
    }

    /// Where to go after this failure. `None` means to stay: pass the error on, or go on waiting.
    pub fn step_after_failure(
        &mut self,
        now: Instant,
        attempt: &Attempt,
        failure: Failure,
        farm: &impl FarmView,
    ) -> Option<Step> {
        let Attempt { cache, key, sent, is_listed, is_resumed, .. } = *attempt;
        if is_resumed && failure != Failure::Declined {
            return None;
        }
        let holders = farm.holders(now, key);
        // A slow holder is renewing a stale copy at the origin, as any other holder would have to.
        if failure == Failure::Late && holders.contains(cache) {
            return None;
        }
        let mut untried = farm.taking_requests().intersection(self.excluded.complement());
        untried.remove(cache);
        let best_left = Step::best(untried, holders);
        let failed = FailedAttempt { cache, sent, failure, is_listed, best_left };
        self.failover.after(failed, || farm.spend_retry())
    }

    /// Notes that the request has left this attempt's cache, for `step`.
    pub fn leave(&mut self, attempt: &Attempt, step: Step) {
        self.excluded.insert(attempt.cache);
        self.step = Some(step);
    }

    /// `answer` is who gave a response that is no server error, and how long that took.
    pub fn verdict(
        &self,
        answer: Option<(Responder, Duration)>,
        cache_timeout: Duration,
    ) -> Verdict {
        match answer.filter(|&(_, taken)| taken <= cache_timeout / 2) {
            Some((responder, _)) => Verdict::Served {
                refund: self.failover.retries_spent(),
                blamed: self.failover.to_blame(responder).copied().collect(),
            },
            None if self.failover.has_suspects() => Verdict::OriginInDoubt,
            None => Verdict::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::url::tests::numbered_key;

    const TIMEOUT: Duration = Duration::from_secs(30);

    /// Three caches, of which these hold the object.
    struct Holders(CacheSet);

    impl FarmView for Holders {
        fn taking_requests(&self) -> CacheSet {
            (0..3).collect()
        }

        fn holders(&self, _: Instant, _: Key) -> CacheSet {
            self.0
        }

        fn spend_retry(&self) -> bool {
            true
        }
    }

    /// The first cache that is allowed.
    fn choose(attempts: &Attempts, farm: &Holders) -> Option<Attempt> {
        let now = Instant::now();
        let candidates = attempts.next(now, numbered_key(0), farm)?;
        let cache = (0..3).find(|&cache| !candidates.excluded().contains(cache))?;
        Some(candidates.attempt(cache, now, false))
    }

    fn fail(attempts: &mut Attempts, farm: &Holders) -> usize {
        let attempt = choose(attempts, farm).unwrap();
        let step =
            attempts.step_after_failure(attempt.sent, &attempt, Failure::Error, farm).unwrap();
        attempts.leave(&attempt, step);
        attempt.cache
    }

    #[test]
    fn a_failed_request_goes_to_a_holder_and_then_to_the_origin() {
        let farm = Holders(CacheSet::from_iter([2]));
        let mut attempts = Attempts::new(CacheSet::default());
        assert_eq!([fail(&mut attempts, &farm), fail(&mut attempts, &farm)], [0, 2]);
        assert!(choose(&attempts, &farm).is_none());
    }

    #[test]
    fn only_a_prompt_fetch_by_a_cache_that_lacked_the_object_is_evidence() {
        for (holders, taken, blamed_caches) in [
            (None, Duration::ZERO, Some(1)),
            (Some(1), Duration::ZERO, Some(0)),
            (None, TIMEOUT, None),
        ] {
            let farm = Holders(holders.into_iter().collect());
            let mut attempts = Attempts::new(CacheSet::default());
            fail(&mut attempts, &farm);
            let responder = choose(&attempts, &farm).unwrap().as_responder(true);
            match attempts.verdict(Some((responder, taken)), TIMEOUT) {
                Verdict::Served { blamed, .. } => assert_eq!(Some(blamed.len()), blamed_caches),
                other => {
                    assert!(matches!(other, Verdict::OriginInDoubt) && blamed_caches.is_none())
                }
            }
        }
    }
}
