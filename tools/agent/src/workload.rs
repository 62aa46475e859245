//! Asks a cache how busy it is.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use l5_host::resolver::Resolver;
use lbl5::endpoint::Endpoint;

use crate::Agent;

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_PAGE_BYTES: u64 = 16 << 20;

/// Keeps the agent's workload at what `measure` says, or at 0 while that fails.
pub fn keep_polling(
    agent: &Arc<Agent>,
    remedy: &'static str,
    mut measure: impl FnMut() -> anyhow::Result<u32> + Send + 'static,
) -> anyhow::Result<()> {
    agent.spawn("workload", move |agent| {
        let mut failing = false;
        loop {
            let measured = measure();
            if let (Err(error), false) = (&measured, failing) {
                tracing::warn!("the workload cannot be read: {error:#}; {remedy}");
            }
            failing = measured.is_err();
            agent.in_flight.store(measured.unwrap_or(0), Relaxed);
            std::thread::sleep(INTERVAL);
        }
    })
}

/// HTTP/1.0, so that the page comes unchunked and ends at the close.
pub fn fetch(server: &Endpoint, path: &str) -> anyhow::Result<String> {
    static RESOLVER: LazyLock<Resolver> = LazyLock::new(Resolver::for_operator);
    let address = RESOLVER.resolve_blocking(Instant::now(), server)?.lowest()?;
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {server}\r\n\r\n").as_bytes())?;
    let mut page = Vec::new();
    // Squid can hang partway through a long page. What came before that is still a fair count.
    let _ = stream.take(MAX_PAGE_BYTES).read_to_end(&mut page);
    let page = String::from_utf8_lossy(&page).into_owned();
    let status = page
        .split(' ')
        .nth(1)
        .and_then(|status| status.parse::<u16>().ok())
        .context("no answer")?;
    ensure!(status == 200, "the status was {status}");
    Ok(page)
}
