//! What the switch knows of its caches. Changes are rare and take a lock; each one makes a new
//! snapshot, which the workers read without one.

mod cache;
mod membership;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
pub use cache::Cache;
use lbl5::digest::Digest;
use lbl5::health::{Doubt, RetryBudget, Strike};
use lbl5::icp::Workload;
use lbl5::route::{
    CacheSet, Candidate, Choice, Costs, Dispatch, Explanation, Member, Router, Slice,
};
use lbl5::url::{Key, Url};
use parking_lot::Mutex;

use self::cache::State;
use crate::api::Condition;
use crate::config::{self, Config, Listener};
use crate::outcome::Fault;

/// The caches of one config, in its order.
pub struct Farm {
    pub retries: Arc<RetryBudget>,
    router: Router,
    caches: Vec<Arc<Cache>>,
    snapshot: ArcSwap<Snapshot>,
    common: Arc<Common>,
}

/// What the farms of all configs share.
#[derive(Default)]
struct Common {
    /// Counts the changes to any cache. A request under an older config may make one, or need one.
    changes: AtomicU64,
    doubt: Mutex<Doubt>,
    drained: Mutex<BTreeSet<String>>,
    /// Whether any cache has ever had more than one origin. If not, requests skip that check.
    has_cache_of_many_origins: AtomicBool,
}

/// What a request wants of a cache.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    Object(Key),
    Range(Key),
    /// The slices are dealt among the listener's caches.
    Slice(&'a Slice, &'a Listener),
}

impl Wanted<'_> {
    pub fn key(self) -> Key {
        match self {
            Self::Object(key) | Self::Range(key) => key,
            Self::Slice(slice, _) => slice.key,
        }
    }
}

/// A request that a cache failed, and that a witness then served.
pub struct Evidence<'a> {
    pub url: Url<'a>,
    pub sent: Instant,
    pub fault: Fault,
    /// `None` if the witness was the origin.
    pub witness: Option<usize>,
}

struct Snapshot {
    changes: u64,
    candidates: Vec<Candidate>,
}

impl Snapshot {
    fn of(caches: &[Arc<Cache>], common: &Common) -> Self {
        let changes = common.changes.load(Acquire);
        Self {
            changes,
            candidates: caches.iter().map(|it| it.candidate(&it.state.lock())).collect(),
        }
    }
}

/// One cache as the router sees it. The metrics and the status both come from this.
pub struct CacheStatus {
    pub name: String,
    pub condition: Condition,
    /// Why it is down or ejected.
    pub fault: Option<Fault>,
    pub workload: Option<Workload>,
    /// The digest, and its age.
    pub digest: Option<(Arc<Digest>, Duration)>,
    pub in_flight: u32,
    pub sending: u64,
    pub costs: Costs,
}

impl CacheStatus {
    /// The cache's requests in flight, from all switches, over its capacity.
    pub fn load(&self) -> Option<f64> {
        self.workload.map(|load| f64::from(load.in_flight) / f64::from(load.capacity.max(1)))
    }
}

impl Farm {
    /// Chooses a cache and counts the request as sent there.
    pub fn route(
        &self,
        now: Instant,
        wanted: Wanted<'_>,
        excluded: &CacheSet,
    ) -> Option<(Choice, Dispatch)> {
        let choice = self.choose(now, wanted, excluded)?;
        let cache = &self.caches[choice.index];
        cache.counters.requests.inc();
        Some((choice, self.router.dispatch(now, wanted.key(), &cache.member, choice)))
    }

    #[inline]
    pub fn choose(&self, now: Instant, wanted: Wanted<'_>, excluded: &CacheSet) -> Option<Choice> {
        let farm = &self.snapshot().candidates;
        match wanted {
            Wanted::Object(key) => self.router.choose(now, key, farm, excluded),
            Wanted::Range(key) => self.router.choose_for_range(now, key, farm, excluded),
            Wanted::Slice(slice, listener) => self.router.choose_slice(
                now,
                *slice,
                farm,
                &listener.excluded.complement(),
                excluded,
            ),
        }
    }

    /// See [`Router::note_body`].
    #[inline]
    pub fn note_body(&self, dispatch: &mut Dispatch, body: u64, total: Option<u64>) {
        self.router.note_body(dispatch, body, total);
    }

    pub fn note_size(&self, file: Key, size: u64) {
        self.router.note_size(file, size);
    }

    pub fn size_of(&self, file: Key) -> Option<u64> {
        self.router.size_of(file)
    }

    pub fn digest(&self, index: usize) -> Option<Arc<Digest>> {
        self.snapshot().candidates[index].digest.clone()
    }

    /// Whether some cache is already thought to hold the object.
    pub fn expects_hit(&self, now: Instant, key: Key, excluded: &CacheSet) -> bool {
        self.router
            .choose(now, key, &self.snapshot().candidates, excluded)
            .is_some_and(|choice| choice.expects_hit)
    }

    pub fn note_holder(&self, now: Instant, key: Key, index: usize) {
        self.router.note_holder(now, key, self.member(index));
    }

    pub fn explain(
        &self,
        now: Instant,
        key: Key,
        has_range: bool,
        excluded: &CacheSet,
    ) -> Explanation {
        let explain = if has_range { Router::explain_for_range } else { Router::explain };
        explain(&self.router, now, key, &self.snapshot().candidates, excluded)
    }

    /// The caches that could answer for the object without its origin.
    pub fn holders(&self, now: Instant, key: Key) -> CacheSet {
        self.router.holders(now, key, &self.snapshot().candidates)
    }

    pub fn taking_requests(&self) -> CacheSet {
        let snapshot = self.snapshot();
        (0..self.caches.len()).filter(|&index| snapshot.candidates[index].live).collect()
    }

    pub fn has_cache_of_many_origins(&self) -> bool {
        self.common.has_cache_of_many_origins.load(Relaxed)
    }

    pub fn note_forwarding(&self, index: usize, forwards: bool) {
        self.caches[index].forwards.store(forwards, Relaxed);
        if forwards {
            self.common.has_cache_of_many_origins.store(true, Relaxed);
        }
    }

    /// A drained cache is live, and finishes what it has been sent.
    pub fn is_live(&self, index: usize) -> bool {
        self.caches[index].is_healthy.load(Relaxed)
    }

    pub fn takes_requests(&self, index: usize) -> bool {
        self.snapshot().candidates[index].live
    }

    /// When the cache last began a good response to any request.
    pub fn last_answer(&self, index: usize) -> Instant {
        self.caches[index].last_answer.get()
    }

    /// Notes that a cache has begun a response that is no server error.
    pub fn note_answer(&self, now: Instant, index: usize, dispatch: &mut Dispatch) {
        self.router.learn(now, dispatch);
        self.caches[index].last_answer.advance(now);
    }

    /// Notes that such a response has ended whole.
    pub fn note_served(&self, now: Instant, index: usize, dispatch: &Dispatch) {
        self.router.note_answer(now, dispatch);
        if self.caches[index].has_strikes.load(Relaxed) {
            self.change(index, |state| state.health.handle_response());
        }
    }

    /// Keeps requests for the object with its holders for a while. This is no strike.
    pub fn note_failure(&self, now: Instant, dispatch: &mut Dispatch) {
        self.router.note_failure(now, dispatch);
    }

    pub fn note_timeout(&self, now: Instant, dispatch: &mut Dispatch) {
        self.router.learn(now, dispatch);
    }

    pub fn note_unreachable(&self, index: usize, fault: Fault) {
        self.change(index, |state| {
            state.last_fault = fault;
            state.health.handle_unreachable();
        });
    }

    pub fn blame(&self, now: Instant, index: usize, evidence: Evidence<'_>) {
        let Evidence { url, sent, fault, witness } = evidence;
        let witness_struck =
            witness.and_then(|it| self.caches[it].state.lock().health.last_strike());
        let origin_in_doubt = self.common.doubt.lock().covers(now, witness_struck);
        // With no other cache to compare, one broken page under many queries must count once.
        let url = if witness.is_some() { url } else { url.without_query() };
        let strike = Strike { sent, timed_out: fault == Fault::Timeout, origin_in_doubt };
        self.change(index, |state| {
            state.last_fault = fault;
            state.health.handle_failure(now, url.key(), strike);
        });
    }

    /// Notes that a URL which a cache failed fared no better elsewhere.
    pub fn doubt_origins(&self, now: Instant, url: Key) {
        self.common.doubt.lock().note(now, url);
    }

    pub fn status(&self) -> Vec<CacheStatus> {
        let status = |cache: &Arc<Cache>| {
            let state = cache.state.lock();
            let age = state.digest.as_ref().map(|(_, came)| came.elapsed());
            CacheStatus {
                name: cache.member.name().to_owned(),
                condition: state.condition(),
                fault: (!cache.is_healthy.load(Relaxed)).then_some(state.last_fault),
                workload: state.workload,
                digest: cache.candidate(&state).digest.zip(age),
                in_flight: cache.member.in_flight(),
                sending: cache.member.sending(),
                costs: cache.member.costs(),
            }
        };
        self.caches.iter().map(status).collect()
    }

    /// Whether every cache has had its first health check.
    pub fn is_checked(&self) -> bool {
        self.caches.iter().all(|cache| cache.state.lock().is_checked)
    }

    /// Whether every digest that is going to come has come.
    pub fn is_known(&self, config: &Config) -> bool {
        self.caches.iter().zip(&config.caches).all(|(cache, settings)| {
            let state = cache.state.lock();
            let gives_digests =
                cache.has_reporter || settings.reports == config::Reports::SquidDigest;
            !gives_digests || state.digest.is_some() || state.has_no_digest_to_give
        })
    }

    pub fn note_restart(&self, index: usize) {
        self.change(index, |state| state.digest = None);
        self.router.forget_placements(self.member(index));
        self.member(index).start_slowly();
    }

    /// To be called once a second, with that second's requests.
    pub fn tick(&self, requests: u64) {
        self.router.tick(&self.snapshot().candidates);
        self.retries.tick(requests);
    }

    /// An ejection ends at the first check after its time.
    pub fn note_check(&self, index: usize, outcome: Result<(), Fault>) {
        self.change(index, |state| {
            state.last_fault = outcome.err().unwrap_or(state.last_fault);
            state.health.handle_check(outcome.is_ok());
        });
    }

    /// Frees the digests, which a long tunnel under an old generation would otherwise keep alive.
    pub fn retire(&self) {
        self.snapshot.store(Arc::new(Snapshot { changes: u64::MAX, candidates: Vec::new() }));
    }

    pub fn cache(&self, index: usize) -> &Arc<Cache> {
        &self.caches[index]
    }

    pub fn caches(&self) -> impl Iterator<Item = &Cache> + Clone {
        self.caches.iter().map(|cache| &**cache)
    }

    pub fn position(&self, cache: &Arc<Cache>) -> Option<usize> {
        self.caches.iter().position(|own| Arc::ptr_eq(own, cache))
    }

    pub fn member(&self, index: usize) -> &Member {
        &self.caches[index].member
    }

    fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        let snapshot = self.snapshot.load();
        if snapshot.changes == self.common.changes.load(Relaxed) {
            return snapshot;
        }
        let renewed = Arc::new(Snapshot::of(&self.caches, &self.common));
        self.snapshot.store(renewed.clone());
        Guard::from_inner(renewed)
    }

    pub fn change<T>(&self, index: usize, edit: impl FnOnce(&mut State) -> T) -> T {
        let (outcome, shows) = self.caches[index].change(edit);
        if shows {
            self.common.changes.fetch_add(1, Release);
            // The snapshot is made here, so that no worker has to make it or to free a digest.
            self.snapshot();
        }
        outcome
    }
}
