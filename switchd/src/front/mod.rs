//! The clients' side of the switch: who may connect, and the protocol that each connection speaks.

mod admission;
mod connection_table;
pub mod http1;
mod listener;
mod tunnel;

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

pub use admission::Admission;
pub use listener::{ListenerConfig, ListenerState};

use self::connection_table::ConnectionTable;
use crate::proxy::IcpQueries;
use crate::telemetry::Metrics;
use crate::upstream::Pool;

/// What the connections of one worker share.
pub struct WorkerState {
    pub pool: Pool,
    /// Empty until some cache is to be asked by plain ICP.
    pub queries: OnceCell<Rc<IcpQueries>>,
    pub connections: ConnectionTable,
    pub admission: Arc<Admission>,
}

impl WorkerState {
    pub fn new(idle_upstreams: usize, admission: Arc<Admission>) -> Self {
        Self {
            pool: Pool::new(idle_upstreams),
            queries: OnceCell::new(),
            connections: ConnectionTable::default(),
            admission,
        }
    }

    /// Closes idle or stalled connections, to make room for clients that are waiting.
    pub fn make_room(&self, metrics: &Metrics) {
        let shed = self.connections.shed_overdue(Instant::now());
        metrics.shed_connections.inc_by(shed as u64);
    }
}
