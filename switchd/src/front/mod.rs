//! The clients' side of the switch: who may connect, and the protocol that each connection speaks.

mod accepted;
mod admission;
mod connection_table;
pub mod http1;
mod http2;
mod listener;
pub mod tls;
mod tunnel;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

pub use accepted::Accepted;
pub use admission::{Admission, Admissions};
pub use listener::{ListenerConfig, ListenerState};

use self::connection_table::ConnectionTable;
use self::tls::Handshakes;
use crate::io::Watchdog;
use crate::proxy::{Connector, Context, IcpQueries, Proxy};
use crate::telemetry::Metrics;
use crate::upstream::{Dialer, Pool, Upstream};

/// What the connections of one worker share.
pub struct WorkerState {
    pub pool: Pool,
    /// Empty until some cache is to be asked by plain ICP.
    pub queries: OnceCell<Rc<IcpQueries>>,
    pub clients: ConnectionGroup,
    /// Those of the parent listeners. Clients that fill the switch may be waiting for these.
    pub caches: ConnectionGroup,
    /// The streams of HTTP/2. Each needs an upstream connection, as a client does.
    streams: ConnectionGroup,
    is_short_of_streams: Cell<bool>,
    handshakes: Handshakes,
}

/// The connections on one worker that count against one limit.
pub struct ConnectionGroup {
    pub table: ConnectionTable,
    pub admission: Arc<Admission>,
}

impl WorkerState {
    pub fn new(idle_upstreams: usize, Admissions { clients, caches, streams }: Admissions) -> Self {
        let group = |admission| ConnectionGroup { table: ConnectionTable::default(), admission };
        Self {
            pool: Pool::new(idle_upstreams),
            queries: OnceCell::new(),
            clients: group(clients),
            caches: group(caches),
            streams: group(streams),
            is_short_of_streams: Cell::new(false),
            handshakes: Handshakes::default(),
        }
    }

    pub fn group(&self, is_parent: bool) -> &ConnectionGroup {
        if is_parent { &self.caches } else { &self.clients }
    }

    /// Closes idle or stalled connections, to make room for those that are waiting.
    pub fn make_room(&self, is_parent: bool, metrics: &Metrics) {
        self.group(is_parent).shed_overdue(metrics);
        // A connection of HTTP/2 can be shed only when its streams have ended.
        if !is_parent {
            self.streams.shed_overdue(metrics);
        }
    }

    /// To be called now and then. The connection that is waiting for room may be another worker's.
    pub fn make_room_if_crowded(&self, metrics: &Metrics) {
        for is_parent in [false, true] {
            if self.group(is_parent).admission.is_crowded() {
                self.make_room(is_parent, metrics);
            }
        }
        if self.is_short_of_streams.take() {
            self.streams.shed_overdue(metrics);
        }
    }

    fn connector<'a>(&'a self, context: Context<'a>) -> Connector<'a, Dialer> {
        let Context { generation, listener, client, .. } = context;
        Connector::new(generation, listener, client, &generation.dialer, &self.pool)
    }

    fn proxy<'a, C>(
        &'a self,
        context: Context<'a>,
        downstream: &'a C,
        pinned: &'a mut Option<Box<Upstream>>,
        watchdog: Watchdog<'a>,
    ) -> Proxy<'a, C, Dialer> {
        let queries = self.queries.get().map(|queries| &**queries);
        Proxy { context, downstream, connector: self.connector(context), queries, pinned, watchdog }
    }
}

impl ConnectionGroup {
    fn shed_overdue(&self, metrics: &Metrics) {
        metrics.shed_connections.inc_by(self.table.shed_overdue(Instant::now()) as u64);
    }
}
