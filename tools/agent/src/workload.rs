//! Asks a cache how busy it is.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use http::header::{CONNECTION, HOST};
use http::{Request, Version};
use l5_host::resolver::Resolver;
use l5_http::client::{Client, Error, Limits, Timeout};
use lbl5::endpoint::Endpoint;

use crate::Agent;

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(1);
const LIMITS: Limits = Limits { timeout: Timeout::Idle(TIMEOUT), max_body_bytes: 16 << 20 };

/// Keeps the agent's workload at the result of `measure`, or at 0 while `measure` fails.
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

/// Fetches a status page, from a thread that has no runtime. The request is in origin form and
/// closes the connection, as Squid's cache manager needs.
pub fn fetch(server: &Endpoint, path: &str) -> anyhow::Result<String> {
    static RESOLVER: LazyLock<Resolver> = LazyLock::new(Resolver::for_operator);
    let address = RESOLVER.resolve_blocking(Instant::now(), server)?.lowest()?;
    let request = Request::get(path)
        .version(Version::HTTP_10)
        .header(HOST, server.to_string())
        .header(CONNECTION, "close")
        .body(())?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let response = match Client::new(address.into(), LIMITS).send(request).await {
            Ok(response) => response,
            Err(Error::Connect(error)) => return Err(error),
            Err(_) => bail!("no answer"),
        };
        let status = response.status().as_u16();
        ensure!(status == 200, "the status was {status}");
        let mut page = Vec::new();
        // Squid can hang partway through a long page. The part that arrived is still a fair count.
        let _ = response.into_body().read_to_end(&mut page).await;
        Ok(String::from_utf8_lossy(&page).into_owned())
    })
}
