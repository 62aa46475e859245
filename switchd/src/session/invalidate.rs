//! The two ways in which a request leads to purges: a write, and a client's PURGE.

use std::time::{Duration, Instant};

use lbl5::http::{Fields, RequestHead};
use lbl5::route::CacheSet;
use lbl5::url::Url;
use tracing::warn;

use super::{Next, Refusal, Session};
use crate::io::Transport;
use crate::metrics::Limit;
use crate::purge::Progress;
use crate::switch::Shared;

/// How long a client's PURGE waits for the caches. The purges go on afterwards.
const PATIENCE: Duration = Duration::from_secs(3);
const RECHECK: Duration = Duration::from_millis(2);

/// RFC 9111, section 4.4: the target, and what the response names on the same origin.
pub(super) fn after_write(
    shared: &Shared,
    now: Instant,
    target: Url<'_>,
    response: Option<&Fields<'_>>,
) {
    let named = ["location", "content-location"]
        .into_iter()
        .filter_map(|name| target.same_origin_reference(response?.get(name)?));
    // No cache has been asked for an odd URL, and some would choke on a PURGE of one.
    for url in
        named.filter(|url| url.key() != target.key()).chain([target]).filter(|url| !url.is_odd())
    {
        invalidate(shared, now, url, shared.farm.possible_holders(now, url.key()));
    }
}

fn invalidate(shared: &Shared, now: Instant, url: Url<'_>, holders: CacheSet) -> bool {
    let taken = shared.config.caches.is_empty() || shared.purges.invalidate(now, url, holders);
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

impl<C: Transport> Session<'_, C> {
    pub(super) async fn purge_everywhere(
        &mut self,
        now: Instant,
        head: &RequestHead<'_>,
        url: Url<'_>,
    ) -> Result<Next, Refusal> {
        let Shared { config, purges, farm, .. } = self.shared;
        if !invalidate(self.shared, now, url, CacheSet::default().complement()) {
            return Err(Refusal::PurgeBacklog);
        }
        let (key, indexes) = (url.key(), 0..config.caches.len());
        let is_awaited =
            |index| farm.is_live(index) && purges.progress(key, index) == Progress::Awaited;
        while indexes.clone().any(is_awaited) && now.elapsed() < PATIENCE {
            tokio::time::sleep(RECHECK).await;
        }
        let progress: Vec<Progress> = indexes.map(|index| purges.progress(key, index)).collect();
        let lines = config.caches.iter().zip(&progress).map(|(cache, progress)| {
            let outcome = match progress {
                Progress::Cleared => "purged",
                Progress::Unable => "cannot purge; the URL is kept off it for `purge_hold`",
                Progress::Awaited => "no answer yet; the URL is kept off it until there is one",
            };
            format!("{}: {outcome}\n", cache.name)
        });
        let status = if progress.iter().all(|it| *it == Progress::Cleared) {
            "200 OK"
        } else {
            "202 Accepted"
        };
        Ok(self.answer(status, &lines.collect::<String>(), Some(head)).await)
    }
}
