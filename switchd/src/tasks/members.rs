//! Looks up the names that stand for many caches.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use l5_host::resolver::Resolver;
use lbl5::route::MAX_CACHES;
use tokio::task::JoinSet;
use tracing::warn;

use crate::config::{Config, Members};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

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
