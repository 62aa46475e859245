//! What the switch knows of its caches. Changes are rare and take a lock; each one publishes a
//! snapshot, which the workers and the metrics read without one.

mod checks;
mod reports;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
pub use checks::keep_checking;
use lbl5::digest::Digest;
use lbl5::icp::Workload;
use lbl5::route::{CacheSet, Candidate, Choice, Costs, Dispatch, Member, Router};
use lbl5::url::Key;
use parking_lot::Mutex;
use prometheus::IntCounter;
pub use reports::{Reports, any_reports};
use tracing::{info, warn};

use crate::config::Config;
use crate::metrics::Metrics;
use crate::upstream::Fault;

pub struct Farm {
    pub router: Router,
    caches: Vec<Cache>,
    states: Mutex<Vec<State>>,
    snapshot: ArcSwap<Vec<Candidate>>,
}

struct Cache {
    member: Arc<Member>,
    requests: IntCounter,
}

#[derive(Clone, Default)]
struct State {
    down: bool,
    /// `None` while its reporter is silent.
    workload: Option<Workload>,
    digest: Option<Arc<Digest>>,
}

impl State {
    /// A silent reporter's digest is kept for its return, but not used.
    fn usable_digest(&self) -> Option<&Arc<Digest>> {
        self.digest.as_ref().filter(|_| self.workload.is_some())
    }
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
        let router = Router::new(Instant::now(), config.router.clone());
        let caches: Vec<Cache> = (config.caches.iter())
            .map(|cache| Cache {
                member: router.add_member(&cache.name, cache.weight),
                requests: metrics.cache_requests.with_label_values(&[&cache.name]),
            })
            .collect();
        let snapshot = caches.iter().map(|cache| Candidate::new(cache.member.clone())).collect();
        let states = Mutex::new(vec![State::default(); caches.len()]);
        Self { router, caches, states, snapshot: ArcSwap::from_pointee(snapshot) }
    }

    /// Chooses a cache and counts the request as sent there.
    pub fn route(&self, now: Instant, key: Key, excluded: &CacheSet) -> Option<(Choice, Dispatch)> {
        let choice = self.router.choose(now, key, &self.snapshot.load(), excluded)?;
        let cache = &self.caches[choice.index];
        cache.requests.inc();
        Some((choice, self.router.dispatch(now, key, &cache.member, choice)))
    }

    pub fn is_live(&self, index: usize) -> bool {
        self.snapshot.load()[index].live
    }

    pub fn mark_down(&self, index: usize, fault: Fault) {
        if !self.change(index, |state| std::mem::replace(&mut state.down, true)) {
            warn!("cache {} is down: {fault}", self.member(index).name());
        }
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

    pub fn tick(&self) {
        self.router.tick(&self.snapshot.load());
    }

    fn mark_up(&self, index: usize) {
        if self.change(index, |state| std::mem::take(&mut state.down)) {
            info!("cache {} is up", self.member(index).name());
        }
    }

    fn member(&self, index: usize) -> &Member {
        &self.caches[index].member
    }

    fn change<T>(&self, index: usize, edit: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut self.states.lock()[index];
        let outcome = edit(state);
        let (snapshot, live, digest) = (self.snapshot.load(), !state.down, state.usable_digest());
        let shown = &snapshot[index];
        if shown.live != live || shown.digest.as_ref().map(Arc::as_ptr) != digest.map(Arc::as_ptr) {
            let mut next = Vec::clone(&snapshot);
            (next[index].live, next[index].digest) = (live, digest.cloned());
            self.snapshot.store(Arc::new(next));
        }
        outcome
    }
}
