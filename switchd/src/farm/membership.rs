//! Which caches are in the farm: those that join and leave with a config, and those that are drained.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arc_swap::ArcSwap;
use lbl5::health::RetryBudget;
use lbl5::route::Router;
use tracing::info;

use super::{Cache, Common, Farm, Snapshot};
use crate::config::{self, Config, unknown};
use crate::purges::Purges;
use crate::telemetry::Metrics;

impl Farm {
    pub fn new(config: &Config, metrics: &Metrics, purges: &Purges) -> Self {
        let router = Router::new(Instant::now(), config.router.clone());
        let join = |it: &config::Cache| {
            Cache::new(router.add_member(&it.name, it.weight), it, config, metrics, purges).into()
        };
        let caches = config.caches.iter().map(join).collect();
        let retries = RetryBudget::new(config.health.retry_budget.0).into();
        Self::of(config, router, caches, retries, Arc::default())
    }

    /// The farm of `config`, which keeps all that this one has learned of the caches that stay.
    pub fn reconfigured(
        &self,
        former: &Config,
        config: &Config,
        metrics: &Metrics,
        purges: &Purges,
    ) -> Self {
        let known = || former.caches.iter().zip(&self.caches);
        for (old, cache) in
            known().filter(|(old, _)| !config.caches.iter().any(|it| old.is_same_server(it)))
        {
            info!("cache {} at {} has left the farm", old.name, old.http);
            purges.remove_target(&cache.purge_target);
            metrics.caches.forget(&old.name);
        }
        let router = self.router.with_settings(config.router.clone());
        let keep_or_join =
            |it: &config::Cache| match known().find(|(old, _)| old.is_same_server(it)) {
                Some((_, cache)) => {
                    cache.member.set_weight(it.weight);
                    cache.state.lock().health.set_first_ejection(config.health.ejection_time);
                    cache.clone()
                }
                None => {
                    info!("cache {} at {} has joined the farm", it.name, it.http);
                    let member = router.add_member(&it.name, it.weight);
                    member.start_slowly();
                    Cache::new(member, it, config, metrics, purges).into()
                }
            };
        let caches = config.caches.iter().map(keep_or_join).collect();
        let retries = match config.health.retry_budget == former.health.retry_budget {
            true => self.retries.clone(),
            false => RetryBudget::new(config.health.retry_budget.0).into(),
        };
        let next = Self::of(config, router, caches, retries, self.common.clone());
        next.common
            .drained
            .lock()
            .retain(|name| config.caches.iter().any(|it| it.answers_to(name)));
        next.mark_drained(config);
        next
    }

    fn of(
        config: &Config,
        router: Router,
        caches: Vec<Arc<Cache>>,
        retries: Arc<RetryBudget>,
        common: Arc<Common>,
    ) -> Self {
        let has_many_origins = config.caches.iter().any(|cache| cache.has_many_origins);
        common.has_cache_of_many_origins.fetch_or(has_many_origins, Relaxed);
        let snapshot = ArcSwap::from_pointee(Snapshot::of(&caches, &common));
        Self { retries, router, caches, snapshot, common }
    }

    /// Stops or resumes new requests to the caches that answer to `name`, and gives their positions.
    pub fn set_drained(
        &self,
        config: &Config,
        name: &str,
        drained: bool,
    ) -> Result<Vec<usize>, String> {
        let named =
            |name| (0..config.caches.len()).filter(move |&it| config.caches[it].answers_to(name));
        let positions: Vec<usize> = named(name).collect();
        if positions.is_empty() {
            let names: Vec<&str> = config.caches.iter().map(|it| it.name.as_str()).collect();
            return Err(unknown("cache", name, &names));
        }
        let mut names = self.common.drained.lock();
        if let Some((group, _)) =
            name.split_once('@').filter(|(group, _)| !drained && names.contains(*group))
        {
            return Err(format!("all of `{group}` is drained; undo that"));
        }
        names.retain(|it| it != name && it.split('@').next() != Some(name));
        names.extend(drained.then(|| name.to_owned()));
        drop(names);
        self.mark_drained(config);
        Ok(positions)
    }

    pub fn drained_names(&self) -> BTreeSet<String> {
        self.common.drained.lock().clone()
    }

    fn mark_drained(&self, config: &Config) {
        let names = self.drained_names();
        for (index, cache) in config.caches.iter().enumerate() {
            let drained = names.iter().any(|name| cache.answers_to(name));
            match (
                self.change(index, |state| std::mem::replace(&mut state.drained, drained)),
                drained,
            ) {
                (false, true) => info!("cache {} is drained", cache.name),
                (true, false) => {
                    self.member(index).start_slowly();
                    info!("cache {} is no longer drained", cache.name);
                }
                _ => {}
            }
        }
    }
}
