//! What the rest of the switch asks of the purges.

use std::time::{Duration, Instant};

use lbl5::url::Url;
use tracing::warn;

use super::Progress;
use crate::kin::News;
use crate::metrics::Limit;
use crate::shared::Shared;

/// How long someone who has asked for a purge waits for the caches. The purges go on afterwards.
const PATIENCE: Duration = Duration::from_secs(3);
const RECHECK: Duration = Duration::from_millis(2);

/// Bars the URL from all caches, and purges it from them. False if there is no room.
pub fn invalidate(shared: &Shared, now: Instant, url: Url<'_>) -> bool {
    shared.kin.tell(|| {
        let mut text = Vec::new();
        url.write_to(&mut text);
        News::Written(text.into())
    });
    record(shared, now, url)
}

/// For a write that went through another process of this switch.
pub fn note_foreign_write(shared: &Shared, now: Instant, url: Url<'_>) {
    record(shared, now, url);
}

fn record(shared: &Shared, now: Instant, url: Url<'_>) -> bool {
    // The request's own config may be from before the first cache joined.
    let has_no_farm = shared.purges.accounts.is_empty() && !shared.config.has_groups;
    let taken = has_no_farm || shared.purges.invalidate(now, url, shared);
    if !taken {
        shared.metrics.limits[Limit::PurgeMemory].inc();
        if shared.logs.purges.allows() {
            warn!(
                "`purge_memory` under [limits] is used up; written URLs bypass the caches but are not purged"
            );
        }
    }
    taken
}

/// The status and the text that say how it went at each cache, or `None` if there is no room.
pub async fn purge_everywhere(
    shared: &Shared,
    now: Instant,
    url: Url<'_>,
) -> Option<(&'static str, String)> {
    invalidate(shared, now, url).then_some(())?;
    let farm = &shared.farm;
    let key = url.key();
    let indexes = 0..shared.config.caches.len();
    let progress = |index| shared.purges.progress(key, &farm.cache(index).account);
    let is_awaited = |index| farm.is_live(index) && progress(index) == Progress::Awaited;
    while indexes.clone().any(is_awaited) && now.elapsed() < PATIENCE {
        tokio::time::sleep(RECHECK).await;
    }
    let progress: Vec<Progress> = indexes.map(progress).collect();
    let lines = shared.config.caches.iter().zip(&progress).map(|(cache, progress)| {
        let outcome = match progress {
            Progress::Cleared => "purged",
            Progress::Unable => "cannot purge; the URL is kept off it for `purge_hold`",
            Progress::Awaited => "no answer yet; the URL is kept off it until there is one",
        };
        format!("{}: {outcome}\n", cache.name)
    });
    let is_done = progress.iter().all(|it| *it == Progress::Cleared);
    Some((if is_done { "200 OK" } else { "202 Accepted" }, lines.collect()))
}

/// Whether a cache that can answer is still being sent purges.
pub fn any_under_way(Shared { farm, .. }: &Shared) -> bool {
    let mut live = farm.caches().enumerate().filter(|(index, _)| farm.is_live(*index));
    live.any(|(_, cache)| cache.account.queue.as_ref().is_some_and(|queue| queue.is_busy()))
}
