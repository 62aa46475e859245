//! Purging, in terms of this generation's config and farm.

use std::time::{Duration, Instant};

use lbl5::http::Fields;
use lbl5::purge::{Progress, Retention};
use lbl5::route::CacheSet;
use lbl5::url::{Key, Url};
use tracing::warn;

use super::{Generation, UpgradeMessage};
use crate::purges::Barred;
use crate::rules::KeyUrl;
use crate::telemetry::Limit;

/// How long someone who has asked for a purge waits for the caches. The purges go on afterwards.
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

impl Generation {
    /// The positions of the caches that may have a copy from before a write, if there are any.
    #[inline]
    pub fn unpurged(&self, now: Instant, key: Key) -> Option<CacheSet> {
        let Barred { usable_ids } = self.purges.barred(now, key)?;
        let is_usable =
            |&index: &usize| usable_ids.contains(self.farm.cache(index).purge_target.id);
        Some((0..self.config.caches.len()).filter(is_usable).collect::<CacheSet>().complement())
    }

    /// RFC 9111, section 4.4: the target, and what the response names on the same origin.
    pub fn invalidate_after_write(
        &self,
        now: Instant,
        target: Url<'_>,
        response: Option<&Fields<'_>>,
    ) {
        let named = ["location", "content-location"]
            .into_iter()
            .filter_map(|name| target.same_origin_reference(response?.get(name)?));
        let urls = named.filter(|url| url.key() != target.key()).chain([target]);
        // No cache has been asked for an odd URL, and some would refuse a PURGE of one.
        for url in urls.filter(|url| !url.is_odd()) {
            self.invalidate(now, url);
        }
    }

    /// Bars the URL from all caches, and purges it from them. False if there is no room.
    pub fn invalidate(&self, now: Instant, url: Url<'_>) -> bool {
        self.upgrade_feed.publish(|| {
            let mut text = Vec::new();
            url.write_to(&mut text);
            UpgradeMessage::Written(text.into())
        });
        self.invalidate_locally(now, url)
    }

    /// As [`Self::invalidate`], but tells no other process.
    pub fn invalidate_locally(&self, now: Instant, url: Url<'_>) -> bool {
        let other_keys = KeyUrl::all_of(&self.config, url);
        let keys = other_keys.iter().filter_map(KeyUrl::as_url).chain([url]);
        keys.filter(|&key| !self.invalidate_key(now, key)).count() == 0
    }

    fn invalidate_key(&self, now: Instant, url: Url<'_>) -> bool {
        let config = &self.config;
        // The request's own generation may be from before the first cache joined.
        let has_no_farm = !self.purges.has_targets() && !config.has_groups;
        let memory = config.limits.purge_memory as usize;
        let has_room = has_no_farm || self.purges.insert(now, url, memory, config.purge_hold);
        if !has_room {
            self.metrics.limits[Limit::PurgeMemory].inc();
            if self.warnings.purges.allows() {
                warn!(
                    "`purge_memory` under [limits] is used up; written URLs bypass the caches but are not purged"
                );
            }
        }
        has_room
    }

    /// The status and the text that say how it went at each cache, or `None` if there is no room.
    pub async fn purge_everywhere(
        &self,
        now: Instant,
        url: Url<'_>,
    ) -> Option<(&'static str, String)> {
        self.invalidate(now, url).then_some(())?;
        let other_keys = KeyUrl::all_of(&self.config, url);
        let keys = other_keys.iter().filter_map(KeyUrl::as_url).chain([url]).map(|it| it.key());
        let keys = Vec::from_iter(keys);
        let indexes = 0..self.config.caches.len();
        let progress = |index| {
            let of = |&key: &Key| self.purges.progress(key, &self.farm.cache(index).purge_target);
            let worst = keys
                .iter()
                .map(of)
                .max_by_key(|&it| (it == Progress::Awaited, it != Progress::Purged));
            worst.unwrap_or(Progress::Purged)
        };
        let is_awaited = |index| self.farm.is_live(index) && progress(index) == Progress::Awaited;
        while indexes.clone().any(is_awaited) && now.elapsed() < REPORT_TIMEOUT {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let progress: Vec<Progress> = indexes.map(progress).collect();
        let lines = self.config.caches.iter().zip(&progress).map(|(cache, progress)| {
            let outcome = match progress {
                Progress::Purged => "purged",
                Progress::Unable => "cannot purge; the URL is kept off it for `purge_hold`",
                _ => "no answer yet; the URL is kept off it until there is one",
            };
            format!("{}: {outcome}\n", cache.name)
        });
        let is_done = progress.iter().all(|it| *it == Progress::Purged);
        Some((if is_done { "200 OK" } else { "202 Accepted" }, lines.collect()))
    }

    /// To be called once a second.
    pub fn review_purges(&self, now: Instant) {
        let config = &self.config;
        let retention = Retention::new(config.purge_hold, config.digest_interval);
        let given_up = self.purges.review(now, retention, config.limits.purge_memory as usize);
        self.metrics.limits[Limit::PurgeMemory].inc_by(given_up);
        self.metrics.invalidated.set(self.purges.len() as i64);
    }

    /// Whether a cache that can answer is still being sent purges.
    pub fn is_sending_purges(&self) -> bool {
        let mut live =
            self.farm.caches().enumerate().filter(|(index, _)| self.farm.is_live(*index));
        live.any(|(_, cache)| {
            cache.purge_target.queue.as_ref().is_some_and(|queue| queue.is_busy())
        })
    }
}
