//! Carries out one request's attempts. [`lbl5::failover`] decides their order.

use std::time::Instant;

use lbl5::failover::{Failure, Step};
use lbl5::http::RequestHead;
use lbl5::route::{CacheSet, Dispatch, Reason};
use lbl5::url::Key;
use tracing::warn;

use super::connect::Place;
use super::exchange::{Attempt, Peer, Setback};
use super::history::{CacheAttempt, History};
use super::invalidate::after_write;
use super::plan::Plan;
use super::{Next, Refusal, Session};
use crate::io::Transport;
use crate::metrics::Side;
use crate::upstream::Fault;

/// The attempts that were left unanswered, and whose connections are still open.
type Unanswered<'w> = Vec<(CacheAttempt<'w>, Dispatch)>;

impl<'w, C: Transport> Session<'w, C> {
    pub(super) async fn forward(
        &mut self,
        mut now: Instant,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
    ) -> Result<Next, Refusal> {
        let shared = self.shared;
        let mut history = History::new(now, self.listener.excluded);
        let mut unanswered = Unanswered::new();
        let mut reason = plan.bypass.unwrap_or(Reason::NoCache);
        if plan.bypass.is_none() {
            let own_key = plan.url.key();
            let key = shared.class_of(now, plan.url, own_key, &head.fields).unwrap_or(own_key);
            if let Some((barred, why)) = shared.barred(now, self.listener, plan.url, own_key) {
                history.exclude(barred);
                reason = why;
                self.warn_of_unverified_host(why, plan);
            }
            let mut queried = None;
            let is_unknown = |_: &_| !shared.farm.expects_hit(now, key, &history.excluded);
            if let Some(queries) = self.worker.queries.get().filter(is_unknown) {
                let query = queries.find_holder(shared, now, plan.url, &history.excluded);
                queried = Box::pin(query).await;
                now = Instant::now();
                queried.into_iter().for_each(|index| shared.farm.note_holder(now, key, index));
            }
            let mut step = Step::AnyCache;
            while let Some((cache, mut dispatch)) = self.choose(now, [key, own_key], step, &history)
            {
                let index = cache.choice.index;
                let why =
                    if queried == Some(index) { Reason::Queried } else { cache.choice.reason };
                self.count_attempt(&mut history, why, Some(index));
                let peer = Peer::Cache(&cache);
                let attempt = Attempt { head, plan, history: &history, peer, sent: now };
                let place = Place::Named(&shared.config.caches[index].http);
                let setback = match self.try_at(&place, &attempt, Some(&mut dispatch)).await {
                    Ok(next) => return Ok(next),
                    Err(setback) => setback,
                };
                now = Instant::now();
                step = self.note_setback(now, &attempt, &cache, &setback, &mut dispatch);
                history.exclude(CacheSet::from_iter([index]));
                if let Some(connection) = setback.connection {
                    history.keep_waiting(index, *connection);
                    unanswered.push((cache, dispatch));
                }
            }
        }
        if history.has_late_answer()
            && let Some(next) = Box::pin(self.resume(head, plan, &history, &mut unanswered)).await
        {
            return Ok(next);
        }
        self.count_attempt(&mut history, reason, None);
        let attempt = Attempt { head, plan, history: &history, peer: Peer::Origin, sent: now };
        let fault = match self.try_at(&plan.origin, &attempt, None).await {
            Ok(next) => return Ok(next),
            Err(setback) => setback.fault,
        };
        self.note_origin_failure(&attempt, fault);
        // A cache that still waits for this origin may yet give a stale copy.
        while history.is_waiting() {
            if let Some(next) = Box::pin(self.resume(head, plan, &history, &mut unanswered)).await {
                return Ok(next);
            }
        }
        Err(Refusal::of_origin(fault))
    }

    /// The cache for the next attempt, unless the `step` or the lack of one leads to the origin.
    fn choose(
        &self,
        now: Instant,
        [key, own_key]: [Key; 2],
        step: Step,
        history: &History,
    ) -> Option<(CacheAttempt<'w>, Dispatch)> {
        let shared = self.shared;
        if step == Step::Origin {
            return None;
        }
        let holders = (history.attempts > 0).then(|| shared.farm.holders(now, key));
        let excluded = match holders.filter(|_| step == Step::Holder) {
            Some(holders) => history.excluded.union(holders.complement()),
            None => history.excluded,
        };
        let (choice, dispatch) = shared.farm.route(now, key, &excluded)?;
        let cache = CacheAttempt {
            choice,
            key,
            sent: now,
            is_witness: holders.is_some_and(|holders| !holders.contains(choice.index)),
            is_resumed: false,
            read: shared.purges.begin_read(now, own_key, &shared.farm.cache(choice.index).account),
        };
        Some((cache, dispatch))
    }

    /// Tells the farm of a failed attempt, and says where the request goes next.
    fn note_setback(
        &self,
        now: Instant,
        attempt: &Attempt<'_, '_>,
        cache: &CacheAttempt<'_>,
        &Setback { fault, step, .. }: &Setback,
        dispatch: &mut Dispatch,
    ) -> Step {
        let farm = &self.shared.farm;
        if fault.is_at_connect() {
            farm.note_unreachable(cache.choice.index, fault);
        }
        if matches!(fault, Fault::Timeout | Fault::Slow) {
            farm.note_timeout(now, dispatch);
        }
        if !matches!(fault, Fault::Declined | Fault::LocalShortage) {
            farm.note_failure(now, dispatch);
        }
        let failure = match fault {
            _ if attempt.history.has_late_answer() => return Step::Origin,
            _ if fault.is_at_connect() => Failure::Unreachable,
            Fault::LocalShortage => return Step::Origin,
            _ if !farm.is_live(cache.choice.index) => Failure::WentDown,
            // It has answered other requests meanwhile, so it was waiting for its origin.
            Fault::Timeout => Failure::Declined,
            _ => Failure::NoResponse,
        };
        let decide = || attempt.history.step_after(self.shared, now, cache, failure);
        step.or_else(decide).unwrap_or(Step::Origin)
    }

    fn note_origin_failure(&self, attempt: &Attempt<'_, '_>, fault: Fault) {
        let Attempt { head, plan, history, .. } = *attempt;
        let now = Instant::now();
        if history.has_suspects() {
            self.shared.farm.doubt_origins(now, plan.url.key());
        }
        // The write may have been done, though its response is lost.
        if !head.is_safe() && !fault.is_at_connect() && fault != Fault::LocalShortage {
            after_write(self.shared, now, plan.url, None);
        }
        if let Place::Named(origin) = &plan.origin
            && self.shared.logs.origins.allows()
        {
            warn!("origin {origin} failed a request: {fault}");
        }
    }

    /// Goes back to a cache that was left unanswered: one that has answered since, or else the first.
    async fn resume(
        &mut self,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
        history: &History,
        unanswered: &mut Unanswered<'w>,
    ) -> Option<Next> {
        let (index, connection) = history.stop_waiting()?;
        let (cache, dispatch) = unanswered.iter_mut().find(|it| it.0.choice.index == index)?;
        cache.is_resumed = true;
        self.log_route(cache.choice.reason, Some(index));
        let attempt = Attempt { head, plan, history, peer: Peer::Cache(cache), sent: cache.sent };
        let received = Some(connection.received);
        let exchange = self.exchange(
            cache.sent,
            connection.upstream,
            received,
            false,
            &attempt,
            Some(dispatch),
        );
        exchange.await.ok()
    }

    fn warn_of_unverified_host(&self, reason: Reason, plan: &Plan<'_>) {
        if reason == Reason::UnverifiedHost && self.shared.logs.hosts.allows() {
            warn!(
                "requests for {} at {} are kept from caches that would fetch it from elsewhere than \
                 the listener's origin; if it is your site, add it to the listener's `hosts`",
                plan.url.authority().host(),
                self.listener.listen
            );
        }
    }

    fn count_attempt(&self, history: &mut History, reason: Reason, cache: Option<usize>) {
        let metrics = &self.shared.metrics;
        if history.attempts == 0 {
            metrics.requests[reason].inc()
        } else {
            metrics.retries.inc()
        }
        history.attempts += 1;
        self.log(|it| it.attempts = history.attempts);
        self.log_route(reason, cache);
    }

    fn log_route(&self, reason: Reason, cache: Option<usize>) {
        self.log(|it| {
            it.route = Side::of(reason).into();
            it.reason = reason.into();
            it.cache = cache.map(|index| self.shared.config.caches[index].name.clone());
        });
    }
}
