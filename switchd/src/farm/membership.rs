//! Which caches are in the farm: those that join and leave with a config, and those that are drained.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use l5_host::resolver::Resolver;
use lbl5::health::RetryBudget;
use lbl5::route::{MAX_CACHES, Router};
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{Cache, Common, Farm, Snapshot};
use crate::config::{self, Config, Members, unknown};
use crate::metrics::Metrics;
use crate::purge::Purges;
use crate::shared::{Current, Shared};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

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

    /// The farm of `config`, which keeps all that `former` has learned of the caches that stay.
    pub fn successor(former: &Shared, config: &Config) -> Self {
        let Shared { farm, metrics, purges, .. } = former;
        let known = || former.config.caches.iter().zip(&farm.caches);
        for (old, cache) in
            known().filter(|(old, _)| !config.caches.iter().any(|it| old.is_same_server(it)))
        {
            info!("cache {} at {} has left the farm", old.name, old.http);
            purges.close_account(&cache.account);
            metrics.caches.forget(&old.name);
        }
        let router = farm.router.with_settings(config.router.clone());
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
        let retries = match config.health.retry_budget == former.config.health.retry_budget {
            true => farm.retries.clone(),
            false => RetryBudget::new(config.health.retry_budget.0).into(),
        };
        let next = Self::of(config, router, caches, retries, farm.common.clone());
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

/// Where a task that serves one cache finds it, in whichever config is in force.
#[derive(Clone)]
pub struct Post {
    current: Current,
    pub cache: Arc<Cache>,
}

impl Post {
    pub fn new(current: Current, farm: &Farm, index: usize) -> Self {
        Self { current, cache: farm.caches[index].clone() }
    }

    /// The config, and the cache's position in it. `None` once the cache has left.
    pub fn look(&self) -> Option<(Arc<Shared>, usize)> {
        let shared = self.current.borrow().clone();
        let index = shared.farm.position(&self.cache)?;
        Some((shared, index))
    }
}

impl PartialEq for Post {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.cache, &other.cache)
    }
}

/// A name that does not resolve keeps the addresses that were `known`: if they are gone too, the
/// health checks will say so.
pub async fn find_members(config: &Config, resolver: &Resolver, known: &Members) -> Members {
    let resolver = resolver.with_max_lifetime(config.health.resolve_interval);
    let start = |host: String| {
        let resolver = resolver.clone();
        async move { (look_up(&resolver, &host).await, host) }
    };
    let lookups: JoinSet<_> = config.group_hosts().into_iter().map(start).collect();
    let or_known = |(found, host): (Option<_>, String)| {
        let addresses = found.or_else(|| known.get(&host).cloned()).unwrap_or_else(|| {
            warn!("{host} does not resolve; it stands for no cache until it does");
            BTreeSet::new()
        });
        (host, addresses)
    };
    lookups.join_all().await.into_iter().map(or_known).collect()
}

async fn look_up(resolver: &Resolver, host: &str) -> Option<BTreeSet<IpAddr>> {
    let name = format!("{host}:0").parse().ok()?;
    let lookup = resolver.resolve(Instant::now(), &name);
    let found = tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await.ok()?.ok()?;
    // A host with an address of each family is still one cache.
    let (v4, v6): (BTreeSet<_>, BTreeSet<_>) =
        found.iter().map(|it| it.ip()).partition(IpAddr::is_ipv4);
    let family = [v4, v6].into_iter().find(|family| !family.is_empty())?;
    Some(family.into_iter().take(MAX_CACHES + 1).collect())
}
