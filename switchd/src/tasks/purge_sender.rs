//! Sends one cache its PURGE requests, and repeats each until it is answered.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lbl5::http::KEY_FIELD;
use lbl5::url::Url;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::slice_purges::StoredSlices;
use crate::generation::{CacheHandle, Generation};
use crate::outcome::Fault;
use crate::purges::PurgeQueue;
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
        let Generation { purges, config, .. } = &*generation;
        idle_time = config.limits.upstream_idle;
        let Some(url) = purges.url_to_purge(key, target) else { continue };
        let sent = Instant::now();
        queue.being_sent.fetch_add(1, Relaxed);
        let outcome = Sender { generation: &generation, index, queue, connection: &mut connection }
            .purge(&url)
            .await;
        queue.being_sent.fetch_sub(1, Relaxed);
        if outcome == PurgeOutcome::Failed {
            sleep(PAUSE_AFTER_FAILURE).await;
            queue.push(key);
        } else {
            purges.note_answer(key, target, sent, outcome == PurgeOutcome::Purged);
        }
    }
}

struct Sender<'a> {
    generation: &'a Generation,
    index: usize,
    queue: &'a PurgeQueue,
    connection: &'a mut Option<Upstream>,
}

impl Sender<'_> {
    /// Purges an object, and any slices of it.
    async fn purge(&mut self, url: &[u8]) -> PurgeOutcome {
        let (outcome, had_copy) = self.purge_name(url).await;
        let Some(file) = Url::parse_any_scheme(url).filter(|_| outcome == PurgeOutcome::Purged)
        else {
            return outcome;
        };
        let slices = StoredSlices::find(self.generation, self.index, file).await;
        for (slicing, numbers) in slices.to_purge {
            for number in numbers {
                let (outcome, _) =
                    self.purge_name(&[url, slicing.suffix(number).as_bytes()].concat()).await;
                if outcome != PurgeOutcome::Purged {
                    return outcome;
                }
            }
        }
        // A cache that had the whole has not cut it, whatever its digest seems to say.
        if slices.has_unknown_length || (slices.has_unknown_slicing && !had_copy) {
            if self.queue.warnings.allows() {
                warn!(
                    "cache {} may still have slices of a purged file, since nothing says which it has; \
                     let it report, and cut files in a size that a rule's `slice` has",
                    self.generation.config.caches[self.index].name
                );
            }
            return PurgeOutcome::Refused;
        }
        PurgeOutcome::Purged
    }

    /// Also says whether the cache claims to have had a copy.
    async fn purge_name(&mut self, url: &[u8]) -> (PurgeOutcome, bool) {
        let status = self.send(url).await;
        let outcome = match status {
            // Caches say 404 or 412 when they had no copy.
            Ok(200..300 | 404 | 412) => PurgeOutcome::Purged,
            Ok(502..=504) | Err(_) => PurgeOutcome::Failed,
            Ok(status) => {
                if self.queue.warnings.allows() {
                    let name = &self.generation.config.caches[self.index].name;
                    warn!(
                        "cache {name} answers PURGE with {status}; let it purge, or set `purge = false` for it"
                    );
                }
                PurgeOutcome::Refused
            }
        };
        self.generation.metrics.purges[outcome].inc();
        (outcome, matches!(status, Ok(200..300)))
    }

    async fn send(&mut self, url: &[u8]) -> Result<u16, Fault> {
        let cache = &self.generation.config.caches[self.index];
        let parsed = Url::parse_any_scheme(url).ok_or(Fault::Malformed)?;
        let mut request = b"PURGE ".to_vec();
        match cache.takes_absolute_form(parsed) {
            true => request.extend(url),
            false => parsed.write_origin_form(&mut request),
        }
        request.extend(b" HTTP/1.1\r\nHost: ");
        parsed.authority().write_to(&mut request);
        if self.generation.config.sends_keys {
            request.extend([b"\r\n", KEY_FIELD.as_bytes(), b": ", url].concat());
        }
        request.extend(format!("\r\nVia: 1.1 {}\r\n\r\n", self.generation.via).bytes());

        let upstream = match self.connection.take().filter(Upstream::is_quiet) {
            Some(upstream) => upstream,
            None => {
                let addresses =
                    self.generation.resolver.resolve(Instant::now(), &cache.http).await?;
                self.generation.dialer.dial(&Destination::plain(addresses), TIMEOUT).await?
            }
        };
        let answer;
        (answer, *self.connection) = upstream.request(&request, TIMEOUT).await?;
        Ok(answer.status)
    }
}
