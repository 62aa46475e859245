//! The admin port: one request a connection, off the workers' threads.

use std::sync::Arc;
use std::time::Duration;

use lbl5::http::{HeadLimits, RequestHead};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::io::{Buffer, Transport};
use crate::switch::Shared;

const MAX_CONNECTIONS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, shared: Arc<Shared>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let shared = shared.clone();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(TIMEOUT, converse(&stream, &shared)).await;
            drop(slot);
        });
    }
}

async fn converse(stream: &TcpStream, shared: &Shared) -> std::io::Result<()> {
    let mut inbox = Buffer::default();
    while stream.receive(&mut inbox).await? > 0 {
        let (head_only, (status, body)) = match RequestHead::parse(&inbox, HeadLimits::default()) {
            Ok(None) => continue,
            Ok(Some(head)) => (head.method == "HEAD", answer(&head, shared)),
            Err(error) => (false, ("400 Bad Request", format!("{error}\n"))),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        return stream.send(head.as_bytes(), if head_only { b"" } else { body.as_bytes() }).await;
    }
    Ok(())
}

fn answer(head: &RequestHead<'_>, shared: &Shared) -> (&'static str, String) {
    if !matches!(head.method, "GET" | "HEAD") {
        return ("405 Method Not Allowed", "only GET and HEAD\n".into());
    }
    match head.target.split(|&byte| byte == b'?').next().unwrap_or_default() {
        b"/metrics" => match shared.metrics.render(&shared.farm.status()) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("500 Internal Server Error", format!("{error}\n")),
        },
        b"/health" if shared.is_draining() => ("503 Service Unavailable", "draining\n".into()),
        b"/health" => ("200 OK", "ok\n".into()),
        _ => ("404 Not Found", "try /metrics or /health\n".into()),
    }
}
