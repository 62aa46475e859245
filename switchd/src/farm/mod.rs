//! What the switch knows of its caches. Changes are rare and take a lock; each one publishes a
//! snapshot, which the workers and the metrics read without one.

mod checks;
mod queries;
mod reports;
mod squid_digests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
pub use checks::keep_checking;
use lbl5::digest::Digest;
use lbl5::health::{Health, RetryBudget, Standing, Strike};
use lbl5::icp::Workload;
use lbl5::route::{CacheSet, Candidate, Choice, Costs, Dispatch, Member, Router};
use lbl5::url::Key;
use parking_lot::Mutex;
use prometheus::IntCounter;
pub use queries::Queries;
pub use reports::{Reports, any_reports};
pub use squid_digests::keep_fetching;
use tracing::{info, warn};

use crate::config::Config;
use crate::metrics::{MarkCounters, Metrics};
use crate::moment::Moment;
use crate::upstream::Fault;

/// So long after an origin has failed, it takes more to blame a cache.
const DOUBT_TIME: Duration = Duration::from_secs(10);

pub struct Farm {
    pub retries: RetryBudget,
    router: Router,
    caches: Vec<Cache>,
    states: Mutex<Vec<State>>,
    snapshot: ArcSwap<Vec<Candidate>>,
    origins_in_doubt_until: Moment,
}

struct Cache {
    member: Arc<Member>,
    requests: IntCounter,
    ejections: IntCounter,
    marks: MarkCounters,
    has_reporter: bool,
    last_answer: Moment,
    /// Mirrors its health, so that the usual success needs no lock.
    has_strikes: AtomicBool,
}

struct State {
    health: Health,
    last_fault: Fault,
    /// `None` while its reporter is silent.
    workload: Option<Workload>,
    digest: Option<Arc<Digest>>,
}

/// One cache as the router sees it.
pub struct CacheStatus {
    pub name: String,
    pub live: bool,
    pub workload: Option<Workload>,
    pub digest: Option<Arc<Digest>>,
    pub in_flight: u32,
    pub costs: Costs,
}

impl Farm {
    pub fn new(config: &Config, metrics: &Metrics) -> Self {
        let now = Instant::now();
        let router = Router::new(now, config.router.clone());
        let caches: Vec<Cache> = (config.caches.iter())
            .map(|cache| Cache {
                member: router.add_member(&cache.name, cache.weight),
                requests: metrics.cache_requests.with_label_values(&[&cache.name]),
                ejections: metrics.ejections.with_label_values(&[&cache.name]),
                marks: metrics.marks_of(&cache.name),
                has_reporter: matches!(cache.reports, crate::config::Reports::LbL5 { .. }),
                last_answer: Moment::new(now),
                has_strikes: AtomicBool::new(false),
            })
            .collect();
        let health = Health::new(config.health.ejection_time);
        let state = |_| State {
            health: health.clone(),
            last_fault: Fault::Unreachable,
            workload: None,
            digest: None,
        };
        Self {
            retries: RetryBudget::new(config.health.retry_budget.0),
            router,
            states: Mutex::new(caches.iter().map(state).collect()),
            snapshot: ArcSwap::from_pointee(
                caches.iter().map(|it| Candidate::new(it.member.clone())).collect(),
            ),
            caches,
            origins_in_doubt_until: Moment::new(now),
        }
    }

    /// Chooses a cache and counts the request as sent there.
    pub fn route(&self, now: Instant, key: Key, excluded: &CacheSet) -> Option<(Choice, Dispatch)> {
        let choice = self.router.choose(now, key, &self.snapshot.load(), excluded)?;
        let cache = &self.caches[choice.index];
        cache.requests.inc();
        Some((choice, self.router.dispatch(now, key, &cache.member, choice)))
    }

    /// Whether some cache is already thought to hold the object.
    pub fn expects_hit(&self, now: Instant, key: Key, excluded: &CacheSet) -> bool {
        self.router
            .choose(now, key, &self.snapshot.load(), excluded)
            .is_some_and(|choice| choice.expects_hit)
    }

    pub fn note_holder(&self, now: Instant, key: Key, index: usize) {
        self.router.note_holder(now, key, self.member(index));
    }

    pub fn note_mark(&self, choice: Choice, was_hit: Option<bool>) {
        self.caches[choice.index].marks.count(choice, was_hit);
    }

    pub fn possible_holders(&self, now: Instant, key: Key) -> CacheSet {
        self.router.possible_holders(now, key, &self.snapshot.load())
    }

    pub fn is_live(&self, index: usize) -> bool {
        self.snapshot.load()[index].live
    }

    /// When the cache last began a good response to any request.
    pub fn last_answer(&self, index: usize) -> Instant {
        self.caches[index].last_answer.get()
    }

    /// Notes that a cache has begun a response that is no server error.
    pub fn note_answer(&self, now: Instant, index: usize, dispatch: &mut Dispatch) {
        self.router.learn(now, dispatch);
        self.caches[index].last_answer.advance(now);
        if self.caches[index].has_strikes.load(Relaxed) {
            self.change(index, |state| state.health.handle_success());
        }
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

    /// Notes that a request which the cache failed was then answered elsewhere.
    pub fn blame(&self, now: Instant, index: usize, sent: Instant, fault: Fault) {
        let origin_in_doubt = now < self.origins_in_doubt_until.get();
        self.change(index, |state| {
            state.last_fault = fault;
            state.health.handle_strike(
                now,
                Strike { sent, timed_out: fault == Fault::Timeout, origin_in_doubt },
            );
        });
    }

    /// Notes that a request which a cache failed fared no better at its origin.
    pub fn doubt_origins(&self, now: Instant) {
        self.origins_in_doubt_until.advance(now + DOUBT_TIME);
    }

    pub fn status(&self) -> Vec<CacheStatus> {
        let states = self.states.lock();
        let status = |(cache, state): (&Candidate, &State)| CacheStatus {
            name: cache.member.name().to_owned(),
            live: cache.live,
            workload: state.workload,
            digest: cache.digest.clone(),
            in_flight: cache.member.in_flight(),
            costs: cache.member.costs(),
        };
        self.snapshot.load().iter().zip(&*states).map(status).collect()
    }

    /// To be called once a second, with that second's requests.
    pub fn tick(&self, requests: u64) {
        self.router.tick(&self.snapshot.load());
        self.retries.tick(requests);
    }

    /// An ejection ends at the first check after its time.
    fn note_check(&self, index: usize, outcome: Result<(), Fault>) {
        self.change(index, |state| {
            state.last_fault = outcome.err().unwrap_or(state.last_fault);
            state.health.handle_check(outcome.is_ok());
        });
    }

    fn member(&self, index: usize) -> &Member {
        &self.caches[index].member
    }

    fn change<T>(&self, index: usize, edit: impl FnOnce(&mut State) -> T) -> T {
        let (cache, state) = (&self.caches[index], &mut self.states.lock()[index]);
        let outcome = edit(state);
        cache.has_strikes.store(state.health.has_strikes(), Relaxed);

        let (snapshot, standing) = (self.snapshot.load(), state.health.standing(Instant::now()));
        let (shown, live) = (&snapshot[index], standing == Standing::Up);
        if shown.live != live {
            cache.announce(standing, state.last_fault);
        }
        // A silent reporter's digest is kept for its return, but not used.
        let digest =
            state.digest.as_ref().filter(|_| state.workload.is_some() || !cache.has_reporter);
        if shown.live != live || shown.digest.as_ref().map(Arc::as_ptr) != digest.map(Arc::as_ptr) {
            let mut next = Vec::clone(&snapshot);
            (next[index].live, next[index].digest) = (live, digest.cloned());
            self.snapshot.store(Arc::new(next));
        }
        outcome
    }
}

impl Cache {
    fn announce(&self, standing: Standing, fault: Fault) {
        let name = self.member.name();
        match standing {
            Standing::Up => {
                self.member.start_slowly();
                info!("cache {name} is up");
            }
            Standing::Ejected => {
                self.ejections.inc();
                warn!(
                    "cache {name} is ejected for a time: {fault}, for requests that succeed elsewhere"
                );
            }
            _ => warn!("cache {name} is down: {fault}"),
        }
    }
}
