//! What every accepted connection has, whatever protocol it turns out to speak.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use lbl5::proxy_protocol::ProxyHeader;
use prometheus::IntGauge;
use tokio::sync::OwnedSemaphorePermit;

use super::admission::{ClientPermit, TooManyConnections};
use super::connection_table::ConnectionState;
use super::{ConnectionGroup, ListenerState, WorkerState};
use crate::generation::Generation;
use crate::io::{Activity, Buffer, Phase, Transport, Watchdog};
use crate::outcome::Refusal;
use crate::proxy::Client;
use crate::telemetry::{Limit, Metrics};

/// Closing with unread bytes resets the connection, and can take the last response with it. So
/// the client gets this long to stop sending.
pub const LINGER: Duration = Duration::from_secs(5);

/// A connection counts against the limits, and a drain waits for it, for as long as this lives.
pub struct Accepted {
    pub worker: Rc<WorkerState>,
    pub listener: Rc<ListenerState>,
    pub state: Rc<ConnectionState>,
    /// As the listener was at the accept. A reload may change its mode.
    is_parent: bool,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Accepted {
    pub fn new(
        worker: Rc<WorkerState>,
        listener: Rc<ListenerState>,
        slot: Option<OwnedSemaphorePermit>,
    ) -> Self {
        let config = listener.config();
        let is_parent = config.listener.is_parent();
        gauge(&config.generation.metrics, is_parent).inc();
        let state = worker.group(is_parent).table.insert(Instant::now());
        Self { worker, listener, state, is_parent, _slot: slot }
    }
}

impl Drop for Accepted {
    fn drop(&mut self) {
        gauge(&self.listener.config().generation.metrics, self.is_parent).dec();
        self.worker.group(self.is_parent).table.remove(&self.state);
    }
}

fn gauge(metrics: &Metrics, is_parent: bool) -> &IntGauge {
    if is_parent { &metrics.parent_connections } else { &metrics.connections }
}

/// Takes a PROXY header from the start of the stream, and gives the client the address in it.
pub async fn read_proxy_header(
    stream: &impl Transport,
    inbox: &mut Buffer,
    client: &mut Client,
) -> Result<(), Refusal> {
    loop {
        if let Some(header) = ProxyHeader::parse(inbox).map_err(|_| Refusal::BadProxyHeader)? {
            client.set_ip(header.client.unwrap_or(client.ip()).to_canonical());
            inbox.consume(header.len);
            return Ok(());
        }
        let Ok(1..) = stream.receive(inbox).await else { return Err(Refusal::BadProxyHeader) };
    }
}

/// Counts the connection against `connections_per_client`, if there is such a limit.
pub fn client_permit(
    clients: &ConnectionGroup,
    generation: &Generation,
    client: &Client,
) -> Result<Option<Box<ClientPermit>>, Refusal> {
    let limit = generation.config.limits.connections_per_client.map(|it| it.0);
    let permit = clients.admission.permit(client.ip(), limit).map_err(|TooManyConnections| {
        generation.metrics.limits[Limit::ConnectionsPerClient].inc();
        Refusal::TooManyConnections
    })?;
    Ok(permit.map(Box::new))
}

/// Ends the stream, and waits until the client closes, or has been silent for [`LINGER`], or has had
/// the `longest` time.
pub async fn linger(
    stream: &impl Transport,
    activity: &Activity,
    watchdog: &mut Watchdog<'_>,
    longest: Duration,
) {
    stream.finish();
    let start = Instant::now();
    activity.enter(Phase::AwaitingClient, start);
    let last_heard = Cell::new(start);
    let discard = pin!(async {
        let _ = stream.flush().await;
        while let Ok(1..) = stream.receive(&mut Buffer::default()).await {
            last_heard.set(Instant::now());
        }
    });
    watchdog.guard(|| (last_heard.get() + LINGER).min(start + longest), discard).await;
}
