//! When an exchange that is taking its time is given up.

use std::time::{Duration, Instant};

use lbl5::failover::Failure;

use super::Downstream;
use super::exchange::{Exchange, ExchangeError, Upload};
use crate::generation::Generation;
use crate::io::Transport;
use crate::outcome::Fault;
use crate::telemetry::Limit;

/// How often a request that waits for a cache checks whether the cache has been found down.
const CACHE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// How often any other request checks whether its client has gone.
const CLIENT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How long a cache that lacks the object may take before a cache that holds it is asked too.
const HEDGE_DELAY: Duration = Duration::from_secs(2);

/// How long a body may stand still at a cache that is down, if it can go on elsewhere and if not.
const RESUME_DELAY: Duration = Duration::from_secs(1);
const CUT_DELAY: Duration = Duration::from_secs(5);

/// A client that holds up the body at this many checks is slow, and a cache may rightly cut it.
const CHECKS_TO_BE_SLOW: u32 = 4;

pub(super) struct Deadlines<'a, C, S> {
    exchange: &'a Exchange<'a, C, S>,
    next_check: Instant,
    /// The request cannot leave its silent cache, which now gets as long as an origin would.
    must_stay: bool,
    has_hedged: bool,
    checks_held_up: u32,
}

impl<'a, C: Downstream, S: Transport> Deadlines<'a, C, S> {
    pub fn new(exchange: &'a Exchange<'a, C, S>, now: Instant) -> Self {
        let mut deadlines = Self {
            exchange,
            next_check: now,
            must_stay: false,
            has_hedged: false,
            checks_held_up: 0,
        };
        deadlines.next_check += deadlines.interval();
        deadlines
    }

    /// When to call [`Self::check`], unless the exchange has ended by then.
    pub fn next(&self) -> Instant {
        self.timeout().0.min(self.next_check)
    }

    pub fn was_client_slow(&self) -> bool {
        self.checks_held_up >= CHECKS_TO_BE_SLOW
    }

    /// Fails if the exchange must end now.
    #[cold]
    pub fn check(&mut self) -> Result<(), ExchangeError> {
        let Exchange { attempt, downstream, upstream, .. } = *self.exchange;
        let request = attempt.request;
        let now = Instant::now();
        let is_responding = self.exchange.is_responding.get();
        self.next_check += self.interval();
        // A write is seen through even with no client, so that its URL is invalidated.
        if (request.head.is_safe() || is_responding) && downstream.has_failed() {
            return Err(ExchangeError::ClientGone);
        }
        if let Some(cache) = attempt.cache {
            cache.read.check_for_write();
        }
        if is_responding {
            let is_held_up = upstream.stream.is_readable();
            self.checks_held_up += u32::from(is_held_up);
            if !is_held_up && self.has_cache_stopped(now) {
                attempt.generation().metrics.limits[Limit::CacheTimeout].inc();
                return self
                    .exchange
                    .stop_receiving()
                    .then_some(())
                    .ok_or(ExchangeError::Upstream(Fault::Timeout));
            }
        } else {
            request.late.read(&attempt.generation().config, request.head);
            let hedges =
                now >= attempt.sent + HEDGE_DELAY && !std::mem::replace(&mut self.has_hedged, true);
            if request.late.has_answer() || (hedges && attempt.gives_up(Failure::Late)) {
                return Err(ExchangeError::Upstream(Fault::Slow));
            }
        }
        let (timeout, limit) = self.timeout();
        if now < timeout {
            return Ok(());
        }
        if limit == Some(Limit::CacheTimeout) && !attempt.gives_up(Failure::Silent) {
            self.must_stay = true;
            return Ok(());
        }
        limit.into_iter().for_each(|limit| attempt.generation().metrics.limits[limit].inc());
        Err(match limit {
            Some(Limit::StallTimeout) => ExchangeError::Stalled,
            _ => ExchangeError::Upstream(Fault::Timeout),
        })
    }

    /// Whether a cache has left a body standing for too long.
    fn has_cache_stopped(&self, now: Instant) -> bool {
        let attempt = self.exchange.attempt;
        let Generation { config, farm, .. } = attempt.generation();
        let timeout = config.limits.cache_timeout;
        let silence =
            now.saturating_duration_since(attempt.request.context.activity.progress.get());
        let Some(index) = attempt.cache_index().filter(|_| silence >= RESUME_DELAY.min(timeout))
        else {
            return false;
        };
        match (farm.is_live(index), self.exchange.can_resume()) {
            (false, true) => true,
            (false, false) => silence >= CUT_DELAY.min(timeout),
            (true, true) => silence >= timeout,
            // The cache may be waiting for its origin, and the client has no other hope.
            (true, false) => false,
        }
    }

    /// When to give up if nothing moves, and the limit that says so.
    fn timeout(&self) -> (Instant, Option<Limit>) {
        let attempt = self.exchange.attempt;
        let Generation { config, farm, .. } = attempt.generation();
        let limits = &config.limits;
        let progress = attempt.request.context.activity.progress.get();
        let for_origin = (progress + limits.origin_timeout, Some(Limit::OriginTimeout));
        match (attempt.cache_index(), self.exchange.is_responding.get()) {
            (Some(index), false) if !farm.is_live(index) => (progress, None),
            (Some(index), false) if !self.must_stay => {
                // A cache that answers other requests is only waiting for a slow origin.
                let silent_since = progress.max(farm.last_answer(index));
                let for_cache = (silent_since + limits.cache_timeout, Some(Limit::CacheTimeout));
                if for_cache.0 < for_origin.0 { for_cache } else { for_origin }
            }
            (_, false) if self.exchange.upload.get() != Upload::Running => for_origin,
            _ => (progress + limits.stall_timeout, Some(Limit::StallTimeout)),
        }
    }

    fn interval(&self) -> Duration {
        let attempt = self.exchange.attempt;
        let waits_for_cache = attempt.cache.is_some() || !attempt.request.late.is_empty();
        if waits_for_cache { CACHE_CHECK_INTERVAL } else { CLIENT_CHECK_INTERVAL }
    }
}
