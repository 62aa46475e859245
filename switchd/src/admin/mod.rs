//! The admin port: one request a connection, off the workers' threads. docs/operating/admin.md lists the routes.

mod explain;
mod explain_slices;
mod gauges;
mod guard;
mod recent;
mod routes;
mod status;

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use l5_host::slots::{Slot, Slots};
use lbl5::http::{HeadLimits, RequestHead};
pub use recent::RecentStats;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::api::VERSION_FIELD;
use crate::generation::{Current, Generation};
use crate::io::{Buffer, Transport};

/// Browsers open connections ahead of need, and must not crowd out a health check.
const MAX_CONNECTIONS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

const TEXT: &str = "text/plain; charset=utf-8";

/// The status page must run no script but its own, whatever text it shows.
const FIELDS: &str = "Content-Security-Policy: default-src 'self'; img-src 'self' data:\r\n\
                      X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nConnection: close";

struct Request<'a> {
    head: &'a RequestHead<'a>,
    peer: IpAddr,
    generation: &'a Generation,
    stats: &'a RecentStats,
}

struct Reply {
    status: &'static str,
    media_type: &'static str,
    /// Further header lines, each with its line break.
    fields: String,
    body: Cow<'static, str>,
}

impl Reply {
    fn ok(media_type: &'static str, body: impl Into<Cow<'static, str>>) -> Self {
        Self { status: "200 OK", media_type, fields: String::new(), body: body.into() }
    }

    fn text(status: &'static str, line: impl std::fmt::Display) -> Self {
        Self { status, ..Self::ok(TEXT, format!("{line}\n")) }
    }

    fn json(value: &impl serde::Serialize) -> Self {
        match serde_json::to_string(value) {
            Ok(json) => Self::ok("application/json", json + "\n"),
            Err(error) => Self::text("500 Internal Server Error", error),
        }
    }

    fn bad_request(problem: impl std::fmt::Display) -> Self {
        Self::text("400 Bad Request", problem)
    }
}

pub async fn serve(listener: TcpListener, current: Current, stats: Arc<RecentStats>) {
    let mut slots = Slots::new(MAX_CONNECTIONS);
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let slot = slots.take().await;
        let current = current.clone();
        let stats = stats.clone();
        tokio::spawn(async move {
            let peer = peer.ip().to_canonical();
            tokio::select! {
                biased;
                _ = timeout(TIMEOUT, converse(&stream, &slot, peer, &current, &stats)) => {}
                () = slot.shed() => {}
            }
        });
    }
}

async fn converse(
    stream: &TcpStream,
    slot: &Slot,
    peer: IpAddr,
    current: &Current,
    stats: &RecentStats,
) -> std::io::Result<()> {
    let mut inbox = Buffer::default();
    while stream.receive(&mut inbox).await? > 0 {
        let generation = &current.borrow().clone();
        let (head_only, Reply { status, media_type, fields, body }) =
            match RequestHead::parse(&inbox, HeadLimits::default()) {
                Ok(None) => continue,
                Ok(Some(head)) => {
                    slot.note_busy();
                    let reply =
                        routes::answer(&Request { head: &head, peer, generation, stats }).await;
                    (head.method == "HEAD", reply)
                }
                Err(error) => (false, Reply::bad_request(error)),
            };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\n\
             {VERSION_FIELD}: {}\r\n{fields}{FIELDS}\r\n\r\n",
            body.len(),
            env!("CARGO_PKG_VERSION")
        );
        return stream.send(head.as_bytes(), if head_only { b"" } else { body.as_bytes() }).await;
    }
    Ok(())
}
