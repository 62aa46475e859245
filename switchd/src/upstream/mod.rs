//! Connections to caches and origins.

mod destination;
mod dial;
mod internal_request;
mod pool;
mod stream;

use std::net::SocketAddr;

pub use destination::{Destination, Kind, Partition};
pub use dial::{Dial, Dialer};
pub use l5_host::resolver::Addresses;
pub use pool::Pool;
pub use stream::Stream;

use crate::io::Transport;

pub struct Upstream<S = Stream> {
    pub stream: S,
    pub address: SocketAddr,
    pub partition: Partition,
    /// The connection has been idle, so the server may have closed it for that.
    pub reused: bool,
    _registration: Option<Box<dial::Registration>>,
}

impl<S: Transport> Upstream<S> {
    pub fn new(stream: S, address: SocketAddr, partition: Partition) -> Self {
        Self { stream, address, partition, reused: false, _registration: None }
    }

    pub fn leads_to(&self, destination: &Destination<'_>) -> bool {
        self.partition == destination.partition() && destination.addresses.contains(&self.address)
    }

    /// Whether the server has neither closed the connection nor sent anything out of turn.
    pub fn is_quiet(&self) -> bool {
        self.stream.is_quiet()
    }
}
