//! Whether a cache is fit to be sent requests, and whether a failed request may be tried again.
//! docs/concepts/health.md gives the rules and their reasons.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::url::Key;

/// One failed check is tolerated, because the cache may only have been busy.
const FAILED_CHECKS_TO_GO_DOWN: u8 = 2;

const STRIKES_TO_EJECT: u32 = 5;

/// An origin that fails now and then can, by chance, fail a cache's request and then answer the
/// retry. Under load that often happens five times in a row, but not twenty.
const STRIKES_TO_EJECT_IN_DOUBT: u32 = 20;

/// A timeout counts extra, because a client has waited through all of it.
const STRIKES_FOR_A_TIMEOUT: u32 = 3;

/// Failures on fewer URLs than this may be the fault of those URLs, however often they occur.
const URLS_TO_EJECT: usize = 5;
const MAX_FAILED_URLS: usize = 32;

/// At this rate, a cache is ejected if it fails more than a fifth of its requests.
const SUCCESSES_PER_STRIKE: u32 = 4;

/// Each ejection lasts twice as long as the one before, up to this many doublings.
const MAX_DOUBLINGS: u32 = 6;

/// A cache that has been back this long starts from the shortest ejection again.
const BACKOFF_RESET_AFTER: Duration = Duration::from_secs(120);

const DOUBT_TIME: Duration = Duration::from_secs(10);

/// Strikes that fall on several caches point to their origin, however far apart they are.
const WITNESS_DOUBT_TIME: Duration = Duration::from_secs(60);

/// Whether a cache may be sent requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// The cache is sent requests.
    Up,
    /// The cache refuses connections or fails its health checks.
    Down,
    /// The cache passes its health checks but fails requests, so it is left out for a time.
    Ejected,
}

/// A request that a cache failed, and that was then answered elsewhere.
#[derive(Clone, Copy, Debug)]
pub struct Strike {
    /// When the request was sent to the cache.
    pub sent: Instant,
    /// Whether the request timed out.
    pub timed_out: bool,
    /// Whether an origin, or another cache, has lately failed too.
    pub origin_in_doubt: bool,
}

/// One cache's record of health checks, strikes and ejections.
#[derive(Clone, Debug)]
pub struct Health {
    first_ejection: Duration,
    failed_checks: u8,
    strikes: u32,
    /// Good responses counted toward removing one strike.
    successes: u32,
    last_strike: Option<Instant>,
    was_in_doubt: bool,
    /// The URLs that the cache has failed since it last had no strikes, and whether each counted as
    /// one.
    failed: Vec<(Key, bool)>,
    ejected_until: Option<Instant>,
    ejections: u32,
}

impl Health {
    /// A cache that is up, and whose first ejection would last this long.
    pub fn new(first_ejection: Duration) -> Self {
        Self {
            first_ejection,
            failed_checks: 0,
            strikes: 0,
            successes: 0,
            last_strike: None,
            was_in_doubt: false,
            failed: Vec::new(),
            ejected_until: None,
            ejections: 0,
        }
    }

    /// Changes how long ejections last, from the next one on.
    pub fn set_first_ejection(&mut self, first_ejection: Duration) {
        self.first_ejection = first_ejection;
    }

    /// The cache's standing at `now`.
    pub fn standing(&self, now: Instant) -> Standing {
        if self.failed_checks >= FAILED_CHECKS_TO_GO_DOWN {
            Standing::Down
        } else if self.ejected_until.is_some_and(|until| now < until) {
            Standing::Ejected
        } else {
            Standing::Up
        }
    }

    /// Takes the result of an active check.
    pub fn handle_check(&mut self, passed: bool) {
        self.failed_checks = if passed { 0 } else { self.failed_checks.saturating_add(1) };
    }

    /// Notes that no connection could be made, which marks the cache down at once.
    pub fn handle_unreachable(&mut self) {
        self.failed_checks = FAILED_CHECKS_TO_GO_DOWN;
    }

    /// Clears all the cache's strikes.
    pub fn handle_success(&mut self) {
        self.strikes = 0;
        self.successes = 0;
        self.failed.clear();
    }

    /// Notes a complete response from the cache. The response removes part of a strike, or all
    /// strikes if they may have been the origin's fault.
    pub fn handle_response(&mut self) {
        self.successes = (self.successes + 1) % SUCCESSES_PER_STRIKE;
        self.strikes = self.strikes.saturating_sub((self.successes == 0).into());
        if self.strikes == 0 || self.was_in_doubt {
            self.handle_success();
        }
    }

    /// Whether [`Self::handle_response`] would change anything.
    pub fn has_strikes(&self) -> bool {
        self.strikes > 0
    }

    /// When the cache last had a strike.
    pub fn last_strike(&self) -> Option<Instant> {
        self.last_strike
    }

    /// Notes that the cache failed `url`, which another cache or the origin then served. Each URL
    /// counts once.
    pub fn handle_failure(&mut self, now: Instant, url: Key, strike: Strike) {
        if self.standing(now) != Standing::Up || self.failed.contains(&(url, true)) {
            return;
        }
        let counts = self.add(now, strike);
        self.failed.retain(|(other, _)| *other != url);
        self.failed.insert(0, (url, counts));
        self.failed.truncate(MAX_FAILED_URLS);
        if self.failed.len() >= URLS_TO_EJECT {
            self.eject_if_due(now);
        }
    }

    /// Notes a failure that is known to be the cache's own, whatever the URL.
    pub fn handle_strike(&mut self, now: Instant, strike: Strike) {
        if self.standing(now) == Standing::Up && self.add(now, strike) {
            self.eject_if_due(now);
        }
    }

    /// Returns whether the strike counted. Requests that were in flight together count once,
    /// because a moment's trouble at the origin can fail them all.
    fn add(&mut self, now: Instant, strike: Strike) -> bool {
        let counts = self.last_strike.is_none_or(|last| strike.sent >= last);
        if counts {
            self.last_strike = Some(now);
            self.was_in_doubt = strike.origin_in_doubt;
            self.strikes += if strike.timed_out { STRIKES_FOR_A_TIMEOUT } else { 1 };
        }
        counts
    }

    fn eject_if_due(&mut self, now: Instant) {
        let needed = if self.was_in_doubt { STRIKES_TO_EJECT_IN_DOUBT } else { STRIKES_TO_EJECT };
        if self.strikes >= needed {
            let is_repeat =
                self.ejected_until.is_some_and(|until| now < until + BACKOFF_RESET_AFTER);
            self.ejections = if is_repeat { MAX_DOUBLINGS.min(self.ejections + 1) } else { 0 };
            self.ejected_until = Some(now + self.first_ejection * (1 << self.ejections));
            self.handle_success();
        }
    }
}

/// Whether origins have lately failed requests that caches failed too. While they have, it takes
/// more strikes to eject a cache.
#[derive(Clone, Debug, Default)]
pub struct Doubt {
    last_url: Option<Key>,
    until: Option<Instant>,
}

impl Doubt {
    /// Notes that `url` has failed in two places. A single URL that always fails raises no doubt.
    pub fn note(&mut self, now: Instant, url: Key) {
        if self.last_url.replace(url) != Some(url) {
            self.until = Some(now + DOUBT_TIME);
        }
    }

    /// Whether a strike made now may be the origin's fault. `witness_struck` is the last strike of
    /// the cache that served the request instead.
    pub fn covers(&self, now: Instant, witness_struck: Option<Instant>) -> bool {
        self.until.is_some_and(|until| now < until)
            || witness_struck.is_some_and(|struck| now < struck + WITNESS_DOUBT_TIME)
    }
}

/// Bounds the extra load that retries put on an origin in trouble. Threads may share it.
#[derive(Debug)]
pub struct RetryBudget {
    share: f64,
    retries: AtomicU64,
}

impl RetryBudget {
    /// The retries earned each second whatever the traffic, so that a quiet switch can retry too.
    const MIN_RETRIES_PER_SECOND: u64 = 10;
    const SECONDS_SAVED: u64 = 10;

    /// A budget that allows retries for this share of all requests.
    pub fn new(share: f64) -> Self {
        Self { share, retries: AtomicU64::new(Self::MIN_RETRIES_PER_SECOND * Self::SECONDS_SAVED) }
    }

    /// Adds to the budget. Call this once a second, with the number of requests in that second.
    pub fn tick(&self, requests: u64) {
        let income =
            Self::MIN_RETRIES_PER_SECOND.saturating_add((requests as f64 * self.share) as u64);
        let earn = |saved: u64| {
            Some(saved.saturating_add(income).min(income.saturating_mul(Self::SECONDS_SAVED)))
        };
        let _ = self.retries.fetch_update(Relaxed, Relaxed, earn);
    }

    /// Takes one retry, if there is one.
    pub fn try_spend(&self) -> bool {
        self.retries.fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(1)).is_ok()
    }

    /// Gives back retries that succeeded. They added no load, because the first attempt was not
    /// served.
    pub fn refund(&self, retries: u64) {
        self.retries.fetch_add(retries, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::url::tests::numbered_key;

    const SECOND: Duration = Duration::from_secs(1);

    /// Fails one request after another, and says how many it took to be ejected.
    fn fail_until_ejected(
        health: &mut Health,
        now: Instant,
        timed_out: bool,
        origin_in_doubt: bool,
    ) -> usize {
        let ejects = |_: &usize| {
            health.handle_strike(now, Strike { sent: now, timed_out, origin_in_doubt });
            health.standing(now) == Standing::Ejected
        };
        (1..100).find(ejects).unwrap()
    }

    #[test]
    fn one_failed_check_is_borne_and_one_pass_restores() {
        let mut health = Health::new(SECOND);
        let now = Instant::now();
        let standings = [false, true, false, false, true].map(|passed| {
            health.handle_check(passed);
            health.standing(now)
        });
        assert_eq!(
            standings,
            [Standing::Up, Standing::Up, Standing::Up, Standing::Down, Standing::Up]
        );
    }

    #[test]
    fn the_evidence_needed_depends_on_its_kind() {
        let needed = |timed_out, doubt| {
            fail_until_ejected(&mut Health::new(SECOND), Instant::now(), timed_out, doubt)
        };
        assert_eq!([needed(false, false), needed(true, false), needed(false, true)], [5, 2, 20]);
    }

    #[test]
    fn a_burst_counts_once_and_a_success_clears_it() {
        let mut health = Health::new(SECOND);
        let sent = Instant::now();
        for _ in 0..1000 {
            health.handle_strike(
                sent + SECOND,
                Strike { sent, timed_out: true, origin_in_doubt: false },
            );
        }
        assert_eq!(health.standing(sent + SECOND), Standing::Up);
        health.handle_success();
        assert_eq!(fail_until_ejected(&mut health, sent + SECOND, false, false), 5);
    }

    /// Takes `F` for a failure of a new URL, `f` for one of the first, and `.` for a good response.
    fn is_ejected_by(events: &str, origin_in_doubt: bool) -> bool {
        let mut health = Health::new(SECOND);
        let now = Instant::now();
        let strike = Strike { sent: now, timed_out: false, origin_in_doubt };
        for (number, event) in (1..).zip(events.chars()) {
            match event {
                'F' => health.handle_failure(now, numbered_key(number), strike),
                'f' => health.handle_failure(now, numbered_key(0), strike),
                _ => health.handle_response(),
            }
        }
        health.standing(now) == Standing::Ejected
    }

    #[test]
    fn it_takes_many_urls_and_a_large_share_of_the_requests() {
        for (events, times, in_doubt, is_ejected) in [
            ("f", 1000, false, false),
            ("F", 4, false, false),
            ("F", 5, false, true),
            ("F..", 20, false, true),
            ("F....", 1000, false, false),
            ("FFFFFFFF.", 1000, true, false),
            ("F", 20, true, true),
        ] {
            assert_eq!(is_ejected_by(&events.repeat(times), in_doubt), is_ejected, "{events}");
        }
    }

    #[test]
    fn one_url_that_always_fails_keeps_up_no_doubt() {
        let mut doubt = Doubt::default();
        let start = Instant::now();
        let later = start + 2 * DOUBT_TIME;
        doubt.note(start, numbered_key(0));
        doubt.note(later, numbered_key(0));
        assert!(!doubt.covers(later, None) && doubt.covers(later, Some(start)));
        doubt.note(later, numbered_key(1));
        assert!(doubt.covers(later, None));
    }

    #[test]
    fn ejections_lengthen_until_the_cache_has_behaved() {
        let mut health = Health::new(SECOND);
        let mut now = Instant::now();
        let lengths = [0, 0, 0, 0, 0, 0, 0, 0, 200].map(|good_seconds| {
            now += good_seconds * SECOND;
            fail_until_ejected(&mut health, now, false, false);
            let length = (1..)
                .find(|&seconds| health.standing(now + seconds * SECOND) == Standing::Up)
                .unwrap();
            now += length * SECOND;
            length
        });
        assert_eq!(lengths, [1, 2, 4, 8, 16, 32, 64, 64, 1]);
    }

    #[test]
    fn the_budget_follows_the_traffic_and_saves_ten_seconds() {
        let budget = RetryBudget::new(0.1);
        let spend_all =
            || std::iter::repeat_with(|| budget.try_spend()).take_while(|&spent| spent).count();
        assert_eq!(spend_all(), 100);
        budget.tick(1000);
        budget.refund(1);
        assert_eq!(spend_all(), 111);
        (0..60).for_each(|_| budget.tick(1000));
        assert_eq!(spend_all(), 1100);
    }
}
