//! What the switch knows of each pool's origins: their load and their health.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lbl5::health::{Health, Standing, Strike};
use lbl5::url::Key;
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::api::{Condition, OriginStatus, PoolStatus};
use crate::config::{self, Config};
use crate::outcome::Fault;

/// The pools of one config, in its order.
#[derive(Default)]
pub struct OriginPools(Vec<OriginPool>);

pub struct OriginPool {
    pub settings: config::Pool,
    /// In the order of the settings' origins. A state lasts as long as configs go on naming it.
    states: Vec<Arc<OriginState>>,
    /// Origins with the same load take turns.
    turn: AtomicUsize,
}

pub struct OriginState {
    /// For the log.
    label: String,
    in_flight: AtomicU32,
    requests: AtomicU64,
    failures: AtomicU64,
    /// These two flags mirror `health`, so that the usual request takes no lock.
    is_up: AtomicBool,
    has_strikes: AtomicBool,
    health: Mutex<(Health, Fault)>,
}

/// A request counts as being at its origin for as long as this lives.
pub struct Lease<'a> {
    /// The origin's position in its pool.
    pub index: usize,
    pub origin: &'a config::Origin,
    pub state: &'a OriginState,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.state.in_flight.fetch_sub(1, Relaxed);
    }
}

impl OriginPools {
    /// The pools of `config`, which keep all that these have learned of the origins that stay.
    pub fn reconfigured(&self, config: &Config) -> Self {
        let pool = |settings: &config::Pool| {
            let former = self.iter().find(|it| it.settings.name == settings.name);
            let state = |origin: &config::Origin| {
                let mut known = former.iter().flat_map(|pool| pool.origins());
                match known.find(|(old, _)| old.address == origin.address) {
                    Some((_, state)) => state.clone(),
                    None => {
                        let label = format!("origin {} of pool {}", origin.address, settings.name);
                        OriginState::new(label, config.health.ejection_time).into()
                    }
                }
            };
            let states = settings.origins.iter().map(state).collect();
            OriginPool { settings: settings.clone(), states, turn: AtomicUsize::new(0) }
        };
        Self(config.pools.iter().map(pool).collect())
    }

    pub fn get(&self, position: usize) -> &OriginPool {
        &self.0[position]
    }

    pub fn iter(&self) -> impl Iterator<Item = &OriginPool> {
        self.0.iter()
    }
}

impl OriginPool {
    pub fn origins(&self) -> impl Iterator<Item = (&config::Origin, &Arc<OriginState>)> {
        self.settings.origins.iter().zip(&self.states)
    }

    /// Takes the best origin that has not been `tried`, if one is left.
    pub fn lease(&self, tried: &[usize]) -> Option<Lease<'_>> {
        let index = self.best(self.turn.fetch_add(1, Relaxed), tried)?;
        self.lease_at(index)
    }

    pub fn lease_at(&self, index: usize) -> Option<Lease<'_>> {
        let (origin, state) = self.origins().nth(index)?;
        state.in_flight.fetch_add(1, Relaxed);
        state.requests.fetch_add(1, Relaxed);
        Some(Lease { index, origin, state })
    }

    /// The origin that the next request would go to.
    pub fn next_origin(&self) -> Option<&config::Origin> {
        self.settings.origins.get(self.best(self.turn.load(Relaxed), &[])?)
    }

    /// One that is up comes before one that is not, then a primary before a backup, and then the
    /// one with fewer requests. One that is down is still better than an error: it may be back.
    fn best(&self, turn: usize, tried: &[usize]) -> Option<usize> {
        let untried = || (0..self.states.len()).filter(|index| !tried.contains(index));
        let rank = |&index: &usize| {
            let state = &self.states[index];
            let is_backup = self.settings.origins[index].is_backup;
            (!state.is_up.load(Relaxed), is_backup, state.in_flight.load(Relaxed))
        };
        let first = untried().min_by_key(rank)?;
        let best = rank(&first);
        let equals = || untried().filter(|index| rank(index) <= best);
        // Other threads change the counts meanwhile, so the second look may find fewer.
        equals().nth(turn % equals().count().max(1)).or(Some(first))
    }

    /// To be called once a second, so that ejections end.
    pub fn tick(&self) {
        self.states.iter().for_each(|state| state.change(None, |_| {}));
    }

    pub fn status(&self) -> PoolStatus {
        let status = |(origin, state): (&config::Origin, &Arc<OriginState>)| {
            let (health, fault) = &*state.health.lock();
            let condition = match health.standing(Instant::now()) {
                Standing::Up => Condition::Up,
                Standing::Ejected => Condition::Ejected,
                _ => Condition::Down,
            };
            OriginStatus {
                address: origin.address.to_string(),
                backup: origin.is_backup,
                state: condition,
                problem: (condition != Condition::Up).then(|| fault.to_string()),
                in_flight: state.in_flight.load(Relaxed),
                requests: state.requests.load(Relaxed),
                failures: state.failures.load(Relaxed),
            }
        };
        PoolStatus {
            name: self.settings.name.clone(),
            origins: self.origins().map(status).collect(),
        }
    }
}

impl OriginState {
    fn new(label: String, ejection_time: Duration) -> Self {
        Self {
            label,
            in_flight: AtomicU32::new(0),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            is_up: AtomicBool::new(true),
            has_strikes: AtomicBool::new(false),
            health: Mutex::new((Health::new(ejection_time), Fault::Unreachable)),
        }
    }

    pub fn note_check(&self, outcome: Result<(), Fault>) {
        self.change(outcome.err(), |health| match outcome {
            Err(Fault::LocalShortage) => {}
            Err(Fault::Unreachable | Fault::Unverified) => health.handle_unreachable(),
            _ => health.handle_check(outcome.is_ok()),
        });
    }

    /// `is_checked` says that health checks, and not requests, decide when the origin is back.
    pub fn note_response(&self, is_checked: bool) {
        let comes_back = !is_checked && !self.is_up.load(Relaxed);
        if comes_back || self.has_strikes.load(Relaxed) {
            self.change(None, |health| {
                health.handle_response();
                comes_back.then(|| health.handle_check(true));
            });
        }
    }

    pub fn note_failure(&self, fault: Fault) {
        self.failures.fetch_add(1, Relaxed);
        if fault.is_at_connect() {
            self.change(Some(fault), Health::handle_unreachable);
        }
    }

    /// Notes that the origin failed a request which another of its pool then served.
    pub fn blame(&self, url: Key, sent: Instant, fault: Fault) {
        let strike = Strike { sent, timed_out: false, origin_in_doubt: false };
        self.change(Some(fault), |health| health.handle_failure(Instant::now(), url, strike));
    }

    fn change(&self, fault: Option<Fault>, edit: impl FnOnce(&mut Health)) {
        let (health, last_fault) = &mut *self.health.lock();
        edit(health);
        *last_fault = fault.unwrap_or(*last_fault);
        self.has_strikes.store(health.has_strikes(), Relaxed);
        let standing = health.standing(Instant::now());
        let label = &self.label;
        match (self.is_up.swap(standing == Standing::Up, Relaxed), standing) {
            (false, Standing::Up) => info!("{label} is up"),
            (true, Standing::Ejected) => {
                warn!(
                    "{label} is ejected for a time: {last_fault}, for requests that succeed elsewhere"
                )
            }
            (true, Standing::Down) => warn!("{label} is down: {last_fault}"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pools() -> OriginPools {
        let text = "listener = [{ listen = '127.0.0.1:80', mode = 'reverse' }]
            site = [{ hosts = 'a.test', origins = ['a:1', 'a:2', 'a:3'], backups = 'a:4' }]";
        OriginPools::default().reconfigured(&Config::parse(text, None).unwrap())
    }

    fn six_choices(pool: &OriginPool) -> [usize; 6] {
        let mut choices = [(); 6].map(|()| pool.lease(&[]).unwrap().index);
        choices.sort_unstable();
        choices
    }

    #[test]
    fn origins_take_even_turns_but_one_that_is_busier_or_down_is_passed_over() {
        let pools = pools();
        let pool = pools.get(0);
        assert_eq!(six_choices(pool), [0, 0, 1, 1, 2, 2]);
        let _busy = pool.lease_at(1);
        assert_eq!(six_choices(pool), [0, 0, 0, 2, 2, 2]);
        [0, 2].into_iter().for_each(|index| pool.states[index].note_failure(Fault::Unreachable));
        assert_eq!(six_choices(pool), [1; 6]);
    }

    #[test]
    fn a_backup_comes_after_the_primaries_that_are_up_and_before_those_that_are_down() {
        let pools = pools();
        let pool = pools.get(0);
        pool.states[0].note_failure(Fault::Unreachable);
        let next = |tried: &[usize]| pool.lease(tried).map(|lease| lease.index);
        assert_eq!([next(&[1]), next(&[1, 2]), next(&[1, 2, 3])], [Some(2), Some(3), Some(0)]);
        assert_eq!(next(&[0, 1, 2, 3]), None);
    }
}
