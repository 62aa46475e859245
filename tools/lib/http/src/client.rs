//! The tools' HTTP/1 client, for requests with no body. It is bounded in time and in size.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use lbl5::endpoint::Endpoint;
use tokio::time::error::Elapsed;
use tokio::time::{Instant, timeout_at};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub timeout: Timeout,
    pub max_body_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Timeout {
    /// One limit covers the whole exchange, from connecting to the end of the body.
    Total(Duration),
    /// The limit starts again for the connection, the head and each piece of the body.
    Idle(Duration),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The name did not resolve, or no address accepted the connection.
    #[error(transparent)]
    Connect(anyhow::Error),
    #[error(transparent)]
    Http(#[from] hyper::Error),
    #[error("no answer in time")]
    TimedOut(#[from] Elapsed),
    #[error("length limit exceeded")]
    TooLarge,
}

impl Error {
    /// Whether nothing listens at the server's address.
    pub fn is_refused(&self) -> bool {
        let Self::Connect(error) = self else { return false };
        error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == ErrorKind::ConnectionRefused)
    }
}

/// A client of one server. It keeps its connection alive between requests, and never retries.
pub struct Client {
    server: Endpoint,
    limits: Limits,
    connection: Option<SendRequest<Empty<Bytes>>>,
}

impl Client {
    pub fn new(server: Endpoint, limits: Limits) -> Self {
        Self { server, limits, connection: None }
    }

    /// Sends the request as it is, so the caller sets `Host` and chooses the target's form.
    pub async fn send(&mut self, request: Request<()>) -> Result<Response<Body>, Error> {
        let timer = Timer { timeout: self.limits.timeout, start: Instant::now() };
        let mut connection = timer.limit(self.take_connection()).await??;
        let request = request.map(|()| Empty::new());
        let response = timer.limit(connection.send_request(request)).await??;
        self.connection = Some(connection);
        let bytes_allowed = self.limits.max_body_bytes;
        Ok(response.map(|incoming| Body { incoming, timer, bytes_allowed }))
    }

    /// Makes the next request use a new connection.
    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    async fn take_connection(&mut self) -> Result<SendRequest<Empty<Bytes>>, Error> {
        if let Some(mut connection) = self.connection.take()
            && connection.ready().await.is_ok()
        {
            return Ok(connection);
        }
        let stream = crate::connect(&self.server).await.map_err(Error::Connect)?;
        stream.set_nodelay(true).map_err(|error| Error::Connect(error.into()))?;
        let (connection, driver) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        Ok(connection)
    }
}

/// A response's body, which is read within the client's limits.
pub struct Body {
    incoming: Incoming,
    timer: Timer,
    bytes_allowed: u64,
}

impl Body {
    /// The next piece of the body, or `None` at its end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(frame) = self.timer.limit(self.incoming.frame()).await? else { return Ok(None) };
        let data = frame?.into_data().unwrap_or_default();
        self.bytes_allowed =
            self.bytes_allowed.checked_sub(data.len() as u64).ok_or(Error::TooLarge)?;
        Ok(Some(data))
    }

    /// Appends the body to `out`. After an error, `out` keeps the part that arrived.
    pub async fn read_to_end(mut self, out: &mut Vec<u8>) -> Result<(), Error> {
        while let Some(data) = self.chunk().await? {
            out.extend_from_slice(&data);
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Timer {
    timeout: Timeout,
    start: Instant,
}

impl Timer {
    async fn limit<T>(self, step: impl Future<Output = T>) -> Result<T, Elapsed> {
        let deadline = match self.timeout {
            Timeout::Total(time) => self.start + time,
            Timeout::Idle(time) => Instant::now() + time,
        };
        timeout_at(deadline, step).await
    }
}
