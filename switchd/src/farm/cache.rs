//! One cache, for as long as configs go on naming it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use lbl5::digest::Digest;
use lbl5::health::{Health, Standing};
use lbl5::icp::Workload;
use lbl5::route::{Candidate, Member};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use crate::api::Condition;
use crate::config::{self, Config};
use crate::metrics::{CacheCounters, Metrics};
use crate::moment::Moment;
use crate::purge::{Account, Purges};
use crate::upstream::Fault;

pub struct Cache {
    pub member: Arc<Member>,
    pub account: Account,
    pub counters: CacheCounters,
    /// One permit, for the probe that follows a response which it has cut.
    pub probes: Arc<Semaphore>,
    /// It says that it fetches from any host that a request names.
    pub(super) forwards: AtomicBool,
    pub(super) has_reporter: bool,
    pub(super) last_answer: Moment,
    /// Plain ICP queries in a row that it has not answered in time.
    pub(super) missed_queries: AtomicU32,
    /// These two mirror its health, so that the usual request needs no lock.
    pub(super) has_strikes: AtomicBool,
    pub(super) is_healthy: AtomicBool,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    pub health: Health,
    /// As it was at the last change.
    standing: Standing,
    pub last_fault: Fault,
    pub drained: bool,
    pub is_checked: bool,
    /// `None` while its reporter is silent.
    pub workload: Option<Workload>,
    /// And when it came.
    pub digest: Option<(Arc<Digest>, Instant)>,
    /// Its reporter or its Squid has been tried, and there is no digest to wait for.
    pub has_none_to_give: bool,
}

impl Cache {
    pub(super) fn new(
        member: Arc<Member>,
        settings: &config::Cache,
        config: &Config,
        metrics: &Metrics,
        purges: &Purges,
    ) -> Self {
        Self {
            member,
            account: purges.open_account(settings.purge),
            counters: metrics.caches.counters_of(&settings.name),
            probes: Semaphore::new(1).into(),
            forwards: AtomicBool::new(false),
            has_reporter: matches!(settings.reports, config::Reports::LbL5 { .. }),
            last_answer: Moment::new(Instant::now()),
            missed_queries: AtomicU32::new(0),
            has_strikes: AtomicBool::new(false),
            is_healthy: AtomicBool::new(true),
            state: Mutex::new(State {
                health: Health::new(config.health.ejection_time),
                standing: Standing::Up,
                last_fault: Fault::Unreachable,
                drained: false,
                is_checked: false,
                workload: None,
                digest: None,
                has_none_to_give: false,
            }),
        }
    }

    pub fn forwards(&self) -> bool {
        self.forwards.load(Relaxed)
    }

    /// Also says whether the router would now see the cache differently.
    pub(super) fn change<T>(&self, edit: impl FnOnce(&mut State) -> T) -> (T, bool) {
        let state = &mut *self.state.lock();
        let before = self.candidate(state);
        let outcome = edit(state);
        let standing = state.health.standing(Instant::now());
        let was_healthy = state.standing == Standing::Up;
        let is_healthy = standing == Standing::Up;
        state.standing = standing;
        self.has_strikes.store(state.health.has_strikes(), Relaxed);
        self.is_healthy.store(is_healthy, Relaxed);
        if is_healthy != was_healthy {
            self.announce(standing, state.last_fault);
        }
        let seen = |it: &Candidate| (it.live, it.digest.as_ref().map(Arc::as_ptr));
        (outcome, seen(&before) != seen(&self.candidate(state)))
    }

    pub(super) fn candidate(&self, state: &State) -> Candidate {
        let mut candidate = Candidate::new(self.member.clone());
        candidate.live = state.condition() == Condition::Up;
        // A silent reporter's digest is kept for its return, but not used.
        let digest =
            state.digest.as_ref().filter(|_| state.workload.is_some() || !self.has_reporter);
        candidate.digest = digest.map(|(digest, _)| digest.clone());
        candidate
    }

    fn announce(&self, standing: Standing, fault: Fault) {
        let name = self.member.name();
        match standing {
            Standing::Up => {
                self.member.start_slowly();
                info!("cache {name} is up");
            }
            Standing::Ejected => {
                self.counters.ejections.inc();
                warn!(
                    "cache {name} is ejected for a time: {fault}, for requests that succeed elsewhere"
                );
            }
            _ => warn!("cache {name} is down: {fault}"),
        }
    }
}

impl State {
    pub fn condition(&self) -> Condition {
        match self.standing {
            _ if self.drained => Condition::Drained,
            Standing::Up => Condition::Up,
            Standing::Ejected => Condition::Ejected,
            _ => Condition::Down,
        }
    }

    pub fn set_digest(&mut self, digest: Option<Arc<Digest>>) {
        self.digest = digest.map(|digest| (digest, Instant::now()));
    }
}
