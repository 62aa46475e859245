//! One cache, for as long as configs go on naming it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lbl5::digest::Digest;
use lbl5::health::{Health, Standing};
use lbl5::icp::Workload;
use lbl5::route::{Candidate, Member};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use crate::api::Condition;
use crate::atomic_instant::AtomicInstant;
use crate::config::{self, Config};
use crate::outcome::Fault;
use crate::purges::{PurgeTarget, Purges};
use crate::telemetry::{CacheCounters, Metrics};

/// After this long, a cache that did not know a slice's URL is tried again. Its config may have changed.
const BY_RANGE_TIME: Duration = Duration::from_secs(10 * 60);

pub struct Cache {
    pub member: Arc<Member>,
    pub purge_target: PurgeTarget,
    pub counters: CacheCounters,
    /// One permit, for the probe that follows a response which this cache has cut.
    pub probes: Arc<Semaphore>,
    /// The cache says that it fetches from any host that a request names.
    pub(super) forwards: AtomicBool,
    pub(super) has_reporter: bool,
    pub(super) last_answer: AtomicInstant,
    /// Until then the cache is asked for slices by range, because it fetches past the parent listener.
    by_range_until: AtomicInstant,
    /// Plain ICP queries in a row that the cache has not answered in time.
    pub missed_queries: AtomicU32,
    /// These two flags mirror `state.health`, so that the usual request takes no lock.
    pub(super) has_strikes: AtomicBool,
    pub(super) is_healthy: AtomicBool,
    pub(super) state: Mutex<State>,
}

pub struct State {
    pub health: Health,
    /// The standing at the last change, so that the next change can be logged.
    standing: Standing,
    pub last_fault: Fault,
    pub drained: bool,
    pub is_checked: bool,
    /// `None` while the cache's reporter is silent.
    pub workload: Option<Workload>,
    /// The digest, and when it arrived.
    pub digest: Option<(Arc<Digest>, Instant)>,
    /// The cache has been asked for a digest in vain, so an upgrade need not wait for one.
    pub has_no_digest_to_give: bool,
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
            purge_target: purges.add_target(settings.purge),
            counters: metrics.caches.counters_of(&settings.name),
            probes: Semaphore::new(1).into(),
            forwards: AtomicBool::new(false),
            has_reporter: matches!(settings.reports, config::Reports::LbL5 { .. }),
            last_answer: AtomicInstant::new(Instant::now()),
            by_range_until: AtomicInstant::new(Instant::now()),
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
                has_no_digest_to_give: false,
            }),
        }
    }

    pub fn forwards(&self) -> bool {
        self.forwards.load(Relaxed)
    }

    pub fn is_asked_by_range(&self, now: Instant) -> bool {
        now < self.by_range_until.get()
    }

    pub fn ask_by_range_for_a_time(&self, now: Instant) {
        if !self.is_asked_by_range(now) {
            info!(
                "cache {} does not fetch through the parent listener, so it is asked for slices by range; \
                 if that is meant, give it `slices_itself = true`",
                self.member.name()
            );
        }
        self.by_range_until.advance(now + BY_RANGE_TIME);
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
