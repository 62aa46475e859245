//! The order of attempts: the best cache, the next one if that fails, and then the origin.

use std::time::{Duration, Instant};

use lbl5::http::{Framing, RequestHead};
use lbl5::route::{Dispatch, Reason};

use super::exchange::{Attempt, Peer};
use super::plan::{Origin, Plan};
use super::{Next, Refusal, Session};
use crate::io::Transport;
use crate::metrics::{Limit, Side};
use crate::upstream::{Addresses, Fault, Upstream, dial};

/// Long enough for one lost SYN. A cache that takes longer is better passed over.
const CACHE_CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

/// A request that two caches have taken and failed may be what fails them.
const MAX_CACHES_REACHED: usize = 2;

impl<C: Transport> Session<'_, C> {
    pub(super) async fn forward(
        &mut self,
        mut now: Instant,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
    ) -> Result<Next, Refusal> {
        let (farm, metrics) = (&self.shared.farm, &self.shared.metrics);
        let mut is_first = true;
        let mut count = |reason: Reason| match std::mem::take(&mut is_first) {
            true => metrics.requests[reason].inc(),
            false => metrics.retries.inc(),
        };
        if plan.bypass.is_none() {
            let (key, mut tried, mut reached) = (plan.url.key(), self.listener.excluded, 0);
            while reached < MAX_CACHES_REACHED
                && let Some((choice, mut dispatch)) = farm.route(now, key, &tried)
            {
                count(choice.reason);
                let fault = match self.try_cache(now, head, plan, choice.index, &mut dispatch).await
                {
                    Ok(next) => return Ok(next),
                    Err(fault) => fault,
                };
                now = Instant::now();
                tried.insert(choice.index);
                match fault {
                    _ if fault.is_at_connect() => farm.mark_down(choice.index, fault),
                    Fault::LocalShortage => break,
                    // The origin may be what is slow, and another cache would wait as long again.
                    Fault::Timeout if farm.is_live(choice.index) => {
                        farm.router.learn(now, &mut dispatch);
                        break;
                    }
                    _ => reached += 1,
                }
            }
        }
        count(plan.bypass.unwrap_or(Reason::NoCache));
        self.try_origin(now, head, plan).await.map_err(Refusal::of_origin)
    }

    async fn try_cache(
        &mut self,
        now: Instant,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
        index: usize,
        dispatch: &mut Dispatch,
    ) -> Result<Next, Fault> {
        let cache = &self.shared.config.caches[index];
        let attempt =
            Attempt { head, url: Some(plan.url), peer: Peer::Cache(index), private: false };
        self.try_at(now, &Origin::Named(&cache.http), &attempt, Some(dispatch)).await
    }

    async fn try_origin(
        &mut self,
        now: Instant,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
    ) -> Result<Next, Fault> {
        let url = plan.rewrite_for_origin.then_some(plan.url);
        let attempt = Attempt { head, url, peer: Peer::Origin, private: signs_in_connection(head) };
        self.try_at(now, &plan.origin, &attempt, None).await
    }

    /// One peer's chance: a connection that is already open, and a new one if that had died.
    async fn try_at(
        &mut self,
        now: Instant,
        place: &Origin<'_>,
        attempt: &Attempt<'_, '_>,
        mut dispatch: Option<&mut Dispatch>,
    ) -> Result<Next, Fault> {
        let metrics = &self.shared.metrics;
        let count = |fault: &Fault| metrics.faults[attempt.peer.side()][*fault].inc();
        let addresses = match place {
            Origin::Named(endpoint) => {
                self.shared.resolver.resolve(now, endpoint).await.inspect_err(count)?
            }
            Origin::Checked(addresses) => addresses.clone(),
        };
        let signed_in = self.private.take_if(|upstream| addresses.contains(&upstream.address));
        let attempt = &Attempt { private: attempt.private || signed_in.is_some(), ..*attempt };
        let mut open =
            if attempt.private { signed_in } else { self.worker.pool.take(now, &addresses) };
        // A body is not kept once it is sent.
        let repeatable = attempt.head.is_idempotent() && attempt.head.framing == Framing::NONE;
        loop {
            let (now, upstream) = match open.take() {
                Some(upstream) => (now, upstream),
                None => {
                    let upstream = Box::pin(self.connect(&addresses, attempt.peer.side())).await;
                    (Instant::now(), upstream.inspect_err(count)?)
                }
            };
            match self
                .exchange(now, upstream, attempt, dispatch.as_deref_mut())
                .await
                .inspect_err(count)
            {
                Err(Fault::ClosedIdle) if repeatable => metrics.retries.inc(),
                outcome => return outcome,
            }
        }
    }

    async fn connect(&self, addresses: &Addresses, side: Side) -> Result<Upstream, Fault> {
        let metrics = &self.shared.metrics;
        let timeout = self.shared.config.limits.connect_timeout;
        let timeout =
            if matches!(side, Side::Cache) { timeout.min(CACHE_CONNECT_TIMEOUT) } else { timeout };
        let outcome = dial(addresses, timeout).await;
        match outcome {
            Ok(_) => metrics.upstream_connections.inc(),
            Err(Fault::ConnectTimeout) => metrics.limits[Limit::ConnectTimeout].inc(),
            Err(_) => {}
        }
        outcome
    }
}

/// Whether the credentials are of a kind that signs in the connection, and not the request.
fn signs_in_connection(head: &RequestHead<'_>) -> bool {
    head.fields.values("authorization").any(|value| {
        let scheme = value.split(|&byte| byte == b' ').next().unwrap_or_default();
        scheme.eq_ignore_ascii_case(b"NTLM") || scheme.eq_ignore_ascii_case(b"Negotiate")
    })
}
