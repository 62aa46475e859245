//! Idle connections to origins. Only the response shows whether a connection is reusable, so the
//! caller returns each connection explicitly.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{Either, Empty};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::{OriginError, RelayedBody};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Many servers close an idle connection at 5 s.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_IDLE: usize = 1024;

pub type Upload = Either<RelayedBody, Empty<Bytes>>;

pub struct Connection {
    pub sender: SendRequest<Upload>,
    address: SocketAddr,
}

#[derive(Default)]
struct IdleConnections {
    /// The newest connection is last and is taken first, so that spare ones age and close.
    by_address: HashMap<SocketAddr, Vec<(Connection, Instant)>>,
    len: usize,
    is_being_swept: bool,
}

#[derive(Default)]
pub struct Pool(Arc<Mutex<IdleConnections>>);

impl Pool {
    /// Takes a connection that has been idle for less than `max_idle`.
    pub fn take(&self, addresses: &[SocketAddr], max_idle: Duration) -> Option<Connection> {
        let IdleConnections { by_address, len, .. } = &mut *self.0.lock();
        addresses.iter().find_map(|address| {
            let idle = by_address.get_mut(address)?;
            let recent =
                std::iter::from_fn(|| idle.pop_if(|(_, since)| since.elapsed() < max_idle));
            recent.inspect(|_| *len -= 1).map(|(it, _)| it).find(|it| it.sender.is_ready())
        })
    }

    /// Takes the connection back when its response has been read, unless it has closed by then.
    pub fn put_when_done(&self, mut connection: Connection) {
        let pool = self.0.clone();
        let put = move |connection: Connection| {
            let mut idle = pool.lock();
            if idle.len < MAX_IDLE {
                idle.len += 1;
                idle.by_address
                    .entry(connection.address)
                    .or_default()
                    .push((connection, Instant::now()));
            }
            if !std::mem::replace(&mut idle.is_being_swept, true) {
                tokio::spawn(keep_sweeping(Arc::downgrade(&pool)));
            }
        };
        if connection.sender.is_ready() {
            return put(connection);
        }
        tokio::spawn(async move { connection.sender.ready().await.map(|()| put(connection)) });
    }
}

async fn keep_sweeping(pool: Weak<Mutex<IdleConnections>>) {
    while let Some(pool) = pool.upgrade() {
        {
            let IdleConnections { by_address, len, .. } = &mut *pool.lock();
            by_address.retain(|_, idle| {
                idle.retain(|(it, since)| since.elapsed() < IDLE_TIMEOUT && !it.sender.is_closed());
                !idle.is_empty()
            });
            *len = by_address.values().map(Vec::len).sum();
        }
        drop(pool);
        sleep(SWEEP_INTERVAL).await;
    }
}

/// Connects to the first of `addresses` that accepts.
pub async fn dial(addresses: &[SocketAddr]) -> Result<Connection, OriginError> {
    let mut http = Builder::new();
    http.title_case_headers(true)
        .max_buf_size(l5_http::MAX_HEAD_BYTES)
        .max_headers(l5_http::MAX_HEAD_FIELDS)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    for &address in addresses {
        if let Ok(Ok(stream)) = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await
            && stream.set_nodelay(true).is_ok()
            && let Ok((sender, driver)) = http.handshake(TokioIo::new(stream)).await
        {
            tokio::spawn(driver);
            return Ok(Connection { sender, address });
        }
    }
    Err(OriginError::Unreachable)
}
