//! Connections to caches and origins.

mod dial;
mod errand;
mod fault;
mod pool;

use std::net::{IpAddr, SocketAddr};

pub use dial::Dialer;
pub use fault::Fault;
pub use l5_host::resolver::Addresses;
pub use pool::Pool;
use tokio::net::TcpStream;

pub struct Upstream {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// The client whose address it comes from, if not the switch's own.
    source: Option<IpAddr>,
    /// Whether it has stood idle, and so may have been closed for that.
    pub reused: bool,
    _listing: Option<Box<dial::Listing>>,
}

impl Upstream {
    /// Whether the peer has neither closed nor spoken out of turn. Unless the runtime has seen one
    /// of those, this makes no system call.
    pub fn is_quiet(&self) -> bool {
        self.stream
            .try_read(&mut [0])
            .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    }
}
