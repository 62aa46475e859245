//! Getting a connection to a cache or an origin: the client's own, an idle one, or a new one.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use lbl5::endpoint::Endpoint;
use lbl5::http::{Framing, RequestHead, SURELY_OPEN};
use lbl5::route::Dispatch;

use super::exchange::{Attempt, Setback};
use super::{Next, Session};
use crate::io::Transport;
use crate::metrics::{Limit, Side};
use crate::upstream::{Addresses, Fault, Upstream};

/// Long enough for one lost SYN. A cache that takes longer is better passed over.
const CACHE_CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

/// Out of ports or descriptors, a request waits for another's connection to come free. The pauses
/// double, and come to about a second.
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const BACKOFFS: u32 = 9;

pub(super) enum Place<'a> {
    /// Resolved only when it is needed, so that hits outlive the origin's name servers.
    Named(&'a Endpoint),
    /// The addresses that were checked, or the one that the client dialled.
    Known(Addresses),
}

impl<C: Transport> Session<'_, C> {
    /// One peer's chance: a connection that is already open, and a new one if that had died.
    pub(super) async fn try_at(
        &mut self,
        place: &Place<'_>,
        attempt: &Attempt<'_, '_>,
        mut dispatch: Option<&mut Dispatch>,
    ) -> Result<Next, Setback> {
        let metrics = &self.shared.metrics;
        let side = attempt.peer.side();
        let now = attempt.sent;
        let count = |fault: &Fault| metrics.faults[side][*fault].inc();
        let addresses = match place {
            Place::Named(endpoint) => self
                .shared
                .resolver
                .resolve(now, endpoint)
                .await
                .map_err(Fault::from)
                .inspect_err(count)?,
            Place::Known(addresses) => addresses.clone(),
        };
        let signed_in =
            self.client.private.take_if(|upstream| addresses.contains(&upstream.address));
        let private = signed_in.is_some() || self.signs_in_connection(attempt.head);
        // A body is not kept once it is sent.
        let repeatable = attempt.head.is_idempotent() && attempt.head.framing == Framing::NONE;
        let mut max_idle =
            (!private).then_some(if repeatable { Duration::MAX } else { SURELY_OPEN });

        let signed_in = signed_in.map(|upstream| *upstream).filter(Upstream::is_quiet);
        let mut open = signed_in
            .or_else(|| self.worker.pool.take(now, &addresses, self.source(side), max_idle?));
        loop {
            let (now, upstream) = match open.take() {
                Some(upstream) => (now, upstream),
                None => {
                    let dialled = Box::pin(self.connect(&addresses, side, max_idle)).await;
                    if let (Err(_), Place::Named(name)) = (&dialled, place) {
                        self.shared.resolver.note_unreachable(now, name);
                    }
                    (Instant::now(), dialled?)
                }
            };
            let outcome =
                self.exchange(now, upstream, None, private, attempt, dispatch.as_deref_mut()).await;
            match outcome.inspect_err(|setback| count(&setback.fault)) {
                Err(Setback { fault: Fault::ClosedIdle, .. }) if repeatable => {
                    metrics.retries.inc()
                }
                outcome => return outcome,
            }
            max_idle = None;
        }
    }

    /// Dials. In a shortage it will take an idle connection instead, if `max_idle` allows one.
    pub(super) async fn connect(
        &self,
        addresses: &Addresses,
        side: Side,
        max_idle: Option<Duration>,
    ) -> Result<Upstream, Fault> {
        let metrics = &self.shared.metrics;
        let pool = &self.worker.pool;
        let source = self.source(side);
        let timeout = self.shared.config.limits.connect_timeout;
        let timeout =
            if matches!(side, Side::Cache) { timeout.min(CACHE_CONNECT_TIMEOUT) } else { timeout };
        let mut pauses = (0..BACKOFFS).map(|doublings| FIRST_BACKOFF * (1 << doublings));
        loop {
            let fault = match self.shared.dialer.dial(addresses, source, timeout).await {
                Ok(upstream) => {
                    metrics.upstream_connections.inc();
                    return Ok(upstream);
                }
                Err(fault) => fault,
            };
            metrics.faults[side][fault].inc();
            if fault == Fault::ConnectTimeout {
                metrics.limits[Limit::ConnectTimeout].inc();
            }
            let pause = pauses.next().filter(|_| fault == Fault::LocalShortage).ok_or(fault)?;
            tokio::time::sleep(pause).await;
            if let Some(upstream) =
                max_idle.and_then(|max_idle| pool.take(Instant::now(), addresses, source, max_idle))
            {
                return Ok(upstream);
            }
            pool.clear();
        }
    }

    fn source(&self, side: Side) -> Option<IpAddr> {
        let keeps_source = self.listener.interception().is_some_and(|it| it.keep_source);
        (keeps_source && matches!(side, Side::Origin)).then_some(self.client.ip)
    }

    /// Whether the credentials may sign in the connection, and not just the request.
    fn signs_in_connection(&self, head: &RequestHead<'_>) -> bool {
        // These pass only if they were meant for a proxy beyond the switch.
        let for_proxy =
            head.fields.values("proxy-authorization").filter(|_| self.intercepted.is_some());
        head.fields.values("authorization").chain(for_proxy).any(lbl5::http::signs_in_connection)
    }
}
