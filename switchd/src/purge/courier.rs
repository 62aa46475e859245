//! Carries PURGE requests to one cache until each is answered.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use l5_host::log::Throttle;
use lbl5::url::{Key, Url};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::farm::Post;
use crate::metrics::PurgeOutcome;
use crate::shared::Shared;
use crate::upstream::{Fault, Upstream};

/// Purges under way at once to one cache.
pub const COURIERS_PER_CACHE: usize = 4;

const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

/// The objects that one cache is owed a PURGE for, each once.
#[derive(Default)]
pub struct Queue {
    /// They are taken in turn from the last one taken, so that one which always fails blocks none.
    keys_and_last: Mutex<(BTreeSet<Key>, Option<Key>)>,
    being_sent: AtomicUsize,
    arrival: Notify,
    log: Throttle,
}

impl Queue {
    pub fn push(&self, key: Key) {
        self.keys_and_last.lock().0.insert(key);
        self.arrival.notify_one();
    }

    pub fn remove(&self, key: Key) {
        self.keys_and_last.lock().0.remove(&key);
    }

    pub fn is_busy(&self) -> bool {
        !self.keys_and_last.lock().0.is_empty() || self.being_sent.load(Relaxed) > 0
    }

    async fn next(&self) -> Key {
        loop {
            if let Some(key) = self.pop() {
                return key;
            }
            self.arrival.notified().await;
        }
    }

    fn pop(&self) -> Option<Key> {
        let (keys, last) = &mut *self.keys_and_last.lock();
        let after = last.map_or(Bound::Unbounded, Bound::Excluded);
        *last = keys.range((after, Bound::Unbounded)).next().or(keys.first()).copied();
        keys.take(last.as_ref()?)
    }
}

pub async fn deliver_purges(post: Post) {
    let account = &post.cache.account;
    let Some(queue) = &account.queue else { return };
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
        let Some((shared, index)) = post.look() else { return };
        let Shared { purges, metrics, config, .. } = &*shared;
        idle_time = config.limits.upstream_idle;
        let Some(url) = purges.owed(key, account) else { continue };
        let sent = Instant::now();
        queue.being_sent.fetch_add(1, Relaxed);
        let status = send(&shared, index, &url, &mut connection).await;
        queue.being_sent.fetch_sub(1, Relaxed);
        let outcome = match status {
            // Caches say 404 or 412 when they had no copy.
            Ok(200..300 | 404 | 412) => PurgeOutcome::Purged,
            Ok(502..=504) | Err(_) => PurgeOutcome::Failed,
            Ok(status) => {
                if queue.log.allows() {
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
            purges.note_answer(key, account, sent, outcome == PurgeOutcome::Purged);
        }
    }
}

async fn send(
    shared: &Shared,
    index: usize,
    url: &[u8],
    connection: &mut Option<Upstream>,
) -> Result<u16, Fault> {
    let cache = &shared.config.caches[index];
    let mut host = Vec::new();
    let parsed = Url::parse(url).ok_or(Fault::Malformed)?;
    parsed.authority().write_to(&mut host);
    let target = if cache.takes_whole(parsed) { url } else { &url["http://".len() + host.len()..] };
    let request = [
        b"PURGE ",
        target,
        b" HTTP/1.1\r\nHost: ",
        &host,
        b"\r\nVia: 1.1 ",
        shared.via.as_bytes(),
        b"\r\n\r\n",
    ];

    let upstream = match connection.take().filter(Upstream::is_quiet) {
        Some(upstream) => upstream,
        None => {
            shared
                .dialer
                .dial(&shared.resolver.resolve(Instant::now(), &cache.http).await?, None, TIMEOUT)
                .await?
        }
    };
    let answer;
    (answer, *connection) = upstream.run_errand(&request.concat(), TIMEOUT).await?;
    Ok(answer.status)
}
