//! Connections to caches and origins.

mod dial;
mod internal_request;
mod pool;

use std::net::{IpAddr, SocketAddr};

pub use dial::{Dial, Dialer};
pub use l5_host::resolver::Addresses;
pub use pool::Pool;
use tokio::net::TcpStream;

use crate::io::Transport;

pub struct Upstream<S = TcpStream> {
    pub stream: S,
    pub address: SocketAddr,
    /// The client whose address the connection comes from, if that is not the switch's own.
    source: Option<IpAddr>,
    /// The connection has been idle, so the server may have closed it for that.
    pub reused: bool,
    _registration: Option<Box<dial::Registration>>,
}

impl<S: Transport> Upstream<S> {
    pub fn new(stream: S, address: SocketAddr) -> Self {
        Self { stream, address, source: None, reused: false, _registration: None }
    }

    /// Whether the server has neither closed the connection nor sent anything out of turn.
    pub fn is_quiet(&self) -> bool {
        self.stream.is_quiet()
    }
}
