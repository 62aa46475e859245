//! What the tools share: an HTTP server with bounds, and the reading of flags and fields.

pub mod fields;
mod flags;
pub mod metrics;
pub mod pipe;
mod shelf;
pub mod surrogate;
mod throttle;

use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
pub use flags::{parse_size, parse_time, read_key};
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use lbl5::endpoint::Endpoint;
use rustix::process::{Resource, Rlimit};
pub use shelf::Shelf;
pub use throttle::Throttle;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_io_timeout::TimeoutStream;

/// Room for the largest head that a switch passes by default, and for what it adds.
pub const MAX_HEAD_BYTES: usize = 128 * 1024;
pub const MAX_HEAD_FIELDS: usize = 272;

const BACKLOG: u32 = 4096;
const MAX_CONNECTIONS: u64 = 65_536;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_POLL: Duration = Duration::from_millis(50);

/// How long a client may take over a head, stay idle, or leave a response unread.
const CLIENT_PATIENCE: Duration = Duration::from_secs(60);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// The address that an operator's `host:port` stands for: IPv4, if the name has both kinds.
pub async fn resolve(endpoint: &Endpoint) -> anyhow::Result<SocketAddr> {
    let found = tokio::net::lookup_host(endpoint.to_string()).await;
    let address = found.ok().and_then(|found| found.min_by_key(|it| (it.is_ipv6(), *it)));
    address.with_context(|| format!("the name in {endpoint} does not resolve"))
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

/// Half of the descriptors that the process may have. The rest are for fetches.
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

/// Answers requests until it is dropped. Accepting pauses at `max_connections`.
pub async fn serve<Handler, Answer, B>(
    listener: TcpListener,
    max_connections: usize,
    handler: Handler,
) -> Infallible
where
    Handler: Fn(Request<Incoming>, SocketAddr) -> Answer + Clone + Send + 'static,
    Answer: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(CLIENT_PATIENCE).title_case_headers(true);
    http.max_buf_size(MAX_HEAD_BYTES).max_headers(MAX_HEAD_FIELDS);
    let slots = Arc::new(Semaphore::new(max_connections));
    loop {
        let slot = slots.clone().acquire_owned().await;
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(CLIENT_PATIENCE));
        let handler = handler.clone();
        let is_http10 = Arc::new(AtomicBool::new(false));
        let version_seen = is_http10.clone();
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            version_seen.store(request.version() == http::Version::HTTP_10, Relaxed);
            let answer = handler(request, peer);
            async { Ok::<_, Infallible>(answer.await) }
        });
        let mut connection = http.serve_connection(TokioIo::new(Box::pin(stream)), service);
        tokio::spawn(async move {
            // HTTP/1.0 would take a plain close for the end of a body that was cut.
            if (&mut connection).await.is_err() && is_http10.load(Relaxed) {
                let _ = connection.into_parts().io.inner().get_ref().set_zero_linger();
            }
            drop(slot);
        });
    }
}
