//! Connections to caches and origins: an idle one from the pool, or a new one.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Client;
use crate::config::Listener;
use crate::generation::Generation;
use crate::outcome::Fault;
use crate::telemetry::{Limit, Side};
use crate::upstream::{Addresses, Destination, Dial, Kind, Pool, Upstream};

/// Long enough for one lost SYN. A cache that takes longer is better passed over.
const CACHE_CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

/// When ports or descriptors run out, a request waits for another's connection to come free. The
/// pauses double, and add up to about a second.
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const BACKOFFS: u32 = 9;

pub struct Connector<'a, D: Dial> {
    generation: &'a Generation,
    pub(super) dialer: &'a D,
    pub(super) pool: &'a Pool<D::Stream>,
    /// The client's address, if the origin is to see that in place of the switch's.
    source_for_origin: Option<IpAddr>,
}

impl<D: Dial> Clone for Connector<'_, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<D: Dial> Copy for Connector<'_, D> {}

impl<'a, D: Dial> Connector<'a, D> {
    pub fn new(
        generation: &'a Generation,
        listener: &Listener,
        client: &Client,
        dialer: &'a D,
        pool: &'a Pool<D::Stream>,
    ) -> Self {
        let keeps_source = listener.interception().is_some_and(|it| it.keep_source);
        Self { generation, dialer, pool, source_for_origin: keeps_source.then(|| client.ip()) }
    }

    /// The way to a server that is in no pool.
    pub(super) fn destination(&self, addresses: Addresses, side: Side) -> Destination<'static> {
        let source = self.source_for_origin.filter(|_| side == Side::Origin);
        Destination { addresses, kind: source.map_or(Kind::Plain, Kind::From) }
    }

    /// A new connection, for a tunnel.
    pub async fn connect_to_origin(
        &self,
        addresses: Addresses,
    ) -> Result<Upstream<D::Stream>, Fault> {
        self.connect(&self.destination(addresses, Side::Origin), Side::Origin, None).await
    }

    /// Dials. In a shortage it takes an idle connection instead, if `max_idle` allows one.
    pub(super) async fn connect(
        &self,
        destination: &Destination<'_>,
        side: Side,
        max_idle: Option<Duration>,
    ) -> Result<Upstream<D::Stream>, Fault> {
        let Generation { config, metrics, .. } = self.generation;
        let timeout = match side {
            Side::Cache => config.limits.connect_timeout.min(CACHE_CONNECT_TIMEOUT),
            Side::Origin => config.limits.connect_timeout,
        };
        let mut pauses = (0..BACKOFFS).map(|doublings| FIRST_BACKOFF * (1 << doublings));
        loop {
            let fault = match self.dialer.dial(destination, timeout).await {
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
            let take_idle = |max_idle| self.pool.take(Instant::now(), destination, max_idle);
            if let Some(upstream) = max_idle.and_then(take_idle) {
                return Ok(upstream);
            }
            self.pool.clear();
        }
    }
}
