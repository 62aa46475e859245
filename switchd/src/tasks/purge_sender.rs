//! Sends one cache its PURGE requests, and repeats each until it is answered.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lbl5::http::KEY_FIELD;
use lbl5::url::Url;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::generation::{CacheHandle, Generation};
use crate::outcome::Fault;
use crate::telemetry::PurgeOutcome;
use crate::upstream::{Destination, Dial, Upstream};

/// How many purges may be under way to one cache at once.
pub const SENDERS_PER_CACHE: usize = 4;

const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

pub async fn send_purges(handle: CacheHandle) {
    let target = &handle.cache.purge_target;
    let Some(queue) = &target.queue else { return };
    let mut connection = None;
    let mut idle_time = Duration::ZERO;
    loop {
        let key = match timeout(idle_time, queue.next()).await {
            Ok(key) => key,
            Err(_) => {
                connection = None;
                queue.next().await
            }
        };
        let Some((generation, index)) = handle.locate() else { return };
        let Generation { purges, metrics, config, .. } = &*generation;
        idle_time = config.limits.upstream_idle;
        let Some(url) = purges.url_to_purge(key, target) else { continue };
        let sent = Instant::now();
        queue.being_sent.fetch_add(1, Relaxed);
        let status = send(&generation, index, &url, &mut connection).await;
        queue.being_sent.fetch_sub(1, Relaxed);
        let outcome = match status {
            // Caches say 404 or 412 when they had no copy.
            Ok(200..300 | 404 | 412) => PurgeOutcome::Purged,
            Ok(502..=504) | Err(_) => PurgeOutcome::Failed,
            Ok(status) => {
                if queue.warnings.allows() {
                    let name = &config.caches[index].name;
                    warn!(
                        "cache {name} answers PURGE with {status}; let it purge, or set `purge = false` for it"
                    );
                }
                PurgeOutcome::Refused
            }
        };
        metrics.purges[outcome].inc();
        if outcome == PurgeOutcome::Failed {
            sleep(PAUSE_AFTER_FAILURE).await;
            queue.push(key);
        } else {
            purges.note_answer(key, target, sent, outcome == PurgeOutcome::Purged);
        }
    }
}

async fn send(
    generation: &Generation,
    index: usize,
    url: &[u8],
    connection: &mut Option<Upstream>,
) -> Result<u16, Fault> {
    let cache = &generation.config.caches[index];
    let parsed = Url::parse_any_scheme(url).ok_or(Fault::Malformed)?;
    let mut request = b"PURGE ".to_vec();
    match cache.takes_absolute_form(parsed) {
        true => request.extend(url),
        false => parsed.write_origin_form(&mut request),
    }
    request.extend(b" HTTP/1.1\r\nHost: ");
    parsed.authority().write_to(&mut request);
    if generation.config.sends_keys {
        request.extend([b"\r\n", KEY_FIELD.as_bytes(), b": ", url].concat());
    }
    request.extend(format!("\r\nVia: 1.1 {}\r\n\r\n", generation.via).bytes());

    let upstream = match connection.take().filter(Upstream::is_quiet) {
        Some(upstream) => upstream,
        None => {
            let addresses = generation.resolver.resolve(Instant::now(), &cache.http).await?;
            generation.dialer.dial(&Destination::plain(addresses), TIMEOUT).await?
        }
    };
    let answer;
    (answer, *connection) = upstream.request(&request, TIMEOUT).await?;
    Ok(answer.status)
}
