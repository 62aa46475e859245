//! The order of attempts: the best cache, the next one if that fails, and then the origin.
//!
//! A cache is blamed for a failure only once the request has succeeded somewhere else.

use std::time::Instant;

use lbl5::http::RequestHead;
use lbl5::route::Reason;
use tracing::warn;

use super::connect::Place;
use super::exchange::{Attempt, Peer, Setback};
use super::plan::Plan;
use super::{Next, Refusal, Session};
use crate::io::Transport;
use crate::metrics::Side;
use crate::upstream::Fault;

/// A request that two caches have taken and failed may be what fails them.
const MAX_CACHES_REACHED: usize = 2;

/// What has become of one request so far.
pub(super) struct History {
    pub received: Instant,
    /// Each cache that took the request and failed it: when, and how.
    failures: Vec<(usize, Instant, Fault)>,
    retries_spent: u64,
    attempts: u32,
    caches_reached: usize,
}

impl<C: Transport> Session<'_, C> {
    pub(super) async fn forward(
        &mut self,
        mut now: Instant,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
    ) -> Result<Next, Refusal> {
        let farm = &self.shared.farm;
        let (mut history, mut reason) = (History::new(now), plan.bypass.unwrap_or(Reason::NoCache));
        if plan.bypass.is_none() {
            let (own_key, mut excluded) = (plan.url.key(), self.listener.excluded);
            let key = self.shared.class_of(now, plan.url, own_key, &head.fields).unwrap_or(own_key);
            if let Some(barred) = self.shared.purges.barred(now, own_key, self.shared) {
                (excluded, reason) = (excluded.union(barred), Reason::Purging);
            }
            let mut holder = None;
            if let Some(queries) =
                self.worker.queries.get().filter(|_| !farm.expects_hit(now, key, &excluded))
            {
                holder = Box::pin(queries.find_holder(self.shared, now, plan.url, &excluded)).await;
                now = Instant::now();
                holder.into_iter().for_each(|index| farm.note_holder(now, key, index));
            }
            while let Some((choice, mut dispatch)) = farm.route(now, key, &excluded) {
                self.count_attempt(
                    &mut history,
                    if holder == Some(choice.index) { Reason::Queried } else { choice.reason },
                    Some(choice.index),
                );
                let attempt =
                    Attempt { head, plan, history: &history, peer: Peer::Cache(choice), sent: now };
                let place = Place::Named(&self.shared.config.caches[choice.index].http);
                let outcome = self.try_at(&place, &attempt, Some(&mut dispatch)).await;
                self.shared.purges.note_read(own_key, &farm.cache(choice.index).account, now);
                let Setback { fault, spent_retry } = match outcome {
                    Ok(next) => return Ok(next),
                    Err(setback) => setback,
                };
                let sent = std::mem::replace(&mut now, Instant::now());
                excluded.insert(choice.index);
                history.retries_spent += u64::from(spent_retry);
                if fault == Fault::Timeout {
                    farm.note_timeout(now, &mut dispatch);
                }
                if !self.may_try_another_cache(&mut history, choice.index, sent, fault) {
                    break;
                }
            }
        }
        self.count_attempt(&mut history, reason, None);
        let attempt = Attempt { head, plan, history: &history, peer: Peer::Origin, sent: now };
        self.try_at(&plan.origin, &attempt, None).await.map_err(|Setback { fault, .. }| {
            if !history.failures.is_empty() {
                farm.doubt_origins(Instant::now());
            }
            if let (Place::Named(origin), true) = (&plan.origin, self.shared.logs.origins.allows())
            {
                warn!("origin {origin} failed a request: {fault}");
            }
            Refusal::of_origin(fault)
        })
    }

    fn count_attempt(&self, history: &mut History, reason: Reason, cache: Option<usize>) {
        let metrics = &self.shared.metrics;
        if history.attempts == 0 {
            metrics.requests[reason].inc()
        } else {
            metrics.retries.inc()
        }
        history.attempts += 1;
        self.log(|it| {
            (it.route, it.reason, it.attempts) =
                (Side::of(reason).into(), reason.into(), history.attempts);
            it.cache = cache.map(|index| self.shared.config.caches[index].name.clone());
        });
    }

    /// Records a cache's failure. The origin is tried last in any case.
    fn may_try_another_cache(
        &self,
        history: &mut History,
        index: usize,
        sent: Instant,
        fault: Fault,
    ) -> bool {
        let farm = &self.shared.farm;
        if fault.is_at_connect() {
            farm.note_unreachable(index, fault);
        }
        history.caches_reached += usize::from(!fault.is_at_connect());
        let may_go_on =
            history.caches_reached < MAX_CACHES_REACHED && fault != Fault::LocalShortage;
        // What a dead cache never did is no extra load, so leaving one is free.
        if !farm.is_live(index) || fault == Fault::LocalShortage {
            return may_go_on;
        }
        history.failures.push((index, sent, fault));
        // These may be the origin's doing. Only the origin can say, and another cache would fail too.
        let points_at_origin = matches!(fault, Fault::ErrorStatus | Fault::Timeout);
        let may = !points_at_origin && may_go_on && self.shared.spend_retry();
        history.retries_spent += u64::from(may);
        may
    }
}

impl History {
    fn new(received: Instant) -> Self {
        Self { received, failures: Vec::new(), retries_spent: 0, attempts: 0, caches_reached: 0 }
    }

    /// Draws the conclusion, now that the request has a response that will reach the client.
    pub fn conclude(
        &self,
        shared: &crate::shared::Shared,
        now: Instant,
        sent: Instant,
        status: u16,
    ) {
        if self.failures.is_empty() {
            return;
        }
        let was_slow = now > sent + shared.config.limits.cache_timeout / 2;
        if status >= 500 || was_slow {
            return shared.farm.doubt_origins(now);
        }
        shared.farm.retries.refund(self.retries_spent);
        self.failures
            .iter()
            .for_each(|&(index, sent, fault)| shared.farm.blame(now, index, sent, fault));
    }
}
