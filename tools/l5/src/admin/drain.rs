use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Args;
use http::Method;
use switchd::api::{Condition, Drain, Status};

use super::AuthenticatedPort;
use super::text::print;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Send a cache no new requests, and wait for those that it has
#[derive(Debug, Args)]
pub struct Options {
    /// The cache's name in the config, or in `l5 status`
    name: String,

    /// Send it requests again
    #[arg(long)]
    undo: bool,

    /// How long to wait; the cache stays drained either way
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = l5_http::parse_time)]
    wait: Duration,

    #[command(flatten)]
    authenticated: AuthenticatedPort,
}

pub async fn run(Options { name, undo, wait, authenticated }: Options) -> anyhow::Result<()> {
    let method = if undo { Method::DELETE } else { Method::PUT };
    let Drain { caches } = authenticated
        .port
        .parse(&authenticated.change(method, "/api/drain", &[("cache", &name)]).await?)?;
    if undo {
        return Ok(print([format!("{name} is no longer drained.")])?);
    }
    let start = Instant::now();
    let mut has_said = false;
    loop {
        let status: Status = authenticated.port.read("/api/status", &[]).await?;
        let drained = || status.caches.iter().filter(|cache| caches.contains(&cache.name));
        ensure!(
            drained().all(|cache| cache.state == Condition::Drained),
            "the drain of {name} was undone meanwhile"
        );
        let in_flight: u64 = drained().map(|cache| u64::from(cache.in_flight)).sum();
        let awaited = match in_flight {
            // During an upgrade, the old process may have requests in flight too.
            0 if status.has_predecessor || status.draining => "the old process's".into(),
            0 => break,
            count => count.to_string(),
        };
        ensure!(
            start.elapsed() < wait,
            "{name} is drained, but still has requests in flight: {awaited}; see --wait"
        );
        if !std::mem::replace(&mut has_said, true) {
            print([format!(
                "{name} gets no new requests. Waiting for those in flight: {awaited}"
            )])?;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(print([format!(
        "{name} is drained, and has no request from this switch. Add --undo to bring it back."
    )])?)
}
