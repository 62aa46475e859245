//! What the tools share: a bounded HTTP server and client, and the parsing of flags and fields.

pub mod client;
mod downstream;
pub mod fields;
mod flags;
pub mod interim;
pub mod metrics;
pub mod pipe;
mod server;
mod sized_lru;
pub mod surrogate;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Context;
pub use flags::{parse_size, parse_time, read_key};
use l5_host::resolver::{Addresses, resolve_once};
use lbl5::endpoint::Endpoint;
use rustix::process::{Resource, Rlimit};
pub use server::serve;
pub use sized_lru::SizedLru;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// Room for the largest head that a switch passes by default, and for what it adds.
pub const MAX_HEAD_BYTES: usize = 128 * 1024;
pub const MAX_HEAD_FIELDS: usize = 272;

const BACKLOG: u32 = 4096;
const MAX_CONNECTIONS: u64 = 65_536;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_POLL: Duration = Duration::from_millis(50);

/// The addresses of an operator's `host:port`.
pub async fn resolve_all(endpoint: &Endpoint) -> anyhow::Result<Addresses> {
    let found = resolve_once(endpoint).await.ok();
    found.with_context(|| format!("the name in {endpoint} does not resolve"))
}

/// One address for an endpoint: IPv4, if the name has both kinds.
pub async fn resolve(endpoint: &Endpoint) -> anyhow::Result<SocketAddr> {
    Ok(resolve_all(endpoint).await?.lowest()?)
}

/// Connects to the first of an endpoint's addresses that accepts.
pub async fn connect(endpoint: &Endpoint) -> anyhow::Result<TcpStream> {
    Ok(TcpStream::connect(&*resolve_all(endpoint).await?).await?)
}

/// Binds the address that `flag` gave.
pub async fn listen(flag: &str, endpoint: &Endpoint) -> anyhow::Result<TcpListener> {
    let address = resolve(endpoint).await?;
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().with_context(|| format!("cannot listen on {endpoint} (choose another with {flag})"))
}

/// Raises the descriptor limit, and returns half of it. The other half is for upstream connections.
pub fn connection_limit() -> usize {
    let Rlimit { current, maximum } = rustix::process::getrlimit(Resource::Nofile);
    let raised = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let descriptors = if raised.is_ok() { maximum } else { current };
    descriptors.map_or(MAX_CONNECTIONS, |limit| MAX_CONNECTIONS.min(limit / 2)) as usize
}

/// Gives the requests in flight time to finish.
pub async fn drain(is_idle: impl Fn() -> bool) {
    let deadline = Instant::now() + DRAIN_TIMEOUT;
    while !is_idle() && Instant::now() < deadline {
        tokio::time::sleep(DRAIN_POLL).await;
    }
    // A request ends when its last bytes are queued, a moment before they are sent.
    tokio::time::sleep(DRAIN_POLL).await;
}
