//! Connections to caches and origins.

mod dial;
mod fault;
mod pool;
mod resolver;

use std::net::SocketAddr;

pub use dial::dial;
pub use fault::Fault;
pub use pool::Pool;
pub use resolver::{Addresses, Resolver};
use tokio::net::TcpStream;

pub struct Upstream {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// Whether it has carried a request before, and so may have been closed for idling.
    pub reused: bool,
}
