//! One config in force, and the state that the threads share under it.
//!
//! A reload makes a new [`Generation`], and a request keeps the one that it began with. Whatever is
//! in an `Arc` here passes from each generation to the next, but for the shared slices.

mod cache_handle;
mod purging;
mod upgrade_feed;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

pub use cache_handle::CacheHandle;
use l5_host::resolver::Resolver;
use lbl5::failover::FarmView;
use lbl5::http::{ANONYMOUS_VIA_COMMENT, KEYING_VIA_PREFIX};
use lbl5::route::CacheSet;
use lbl5::url::Key;
use tokio::sync::watch;
pub use upgrade_feed::{UpgradeFeed, UpgradeMessage, UpgradePeer};

use crate::certificates::Certificates;
use crate::classes::Classes;
use crate::config::{Config, Listener};
use crate::farm::Farm;
use crate::io::{Activity, PipePool, Relay};
use crate::origins::OriginPools;
use crate::purges::Purges;
use crate::rules::Rules;
use crate::shared_slices::SharedSlices;
use crate::sys;
use crate::telemetry::{AccessLog, Limit, Metrics, RequestLog, Warnings};
use crate::upstream::Dialer;

/// The generation in force, for tasks that outlive any one of them.
pub type Current = watch::Receiver<Arc<Generation>>;

pub struct Generation {
    pub config: Config,
    pub farm: Farm,
    pub pools: OriginPools,
    pub rules: Rules,
    pub shared_slices: Arc<SharedSlices>,
    /// Where each listener is bound, in the config's order.
    pub listening: Vec<SocketAddr>,
    /// This switch's name in `Via`. No other switch has it, so a request that bears it has looped.
    pub via: String,
    /// The same name, with a comment that tells a cache not to trust `X-Forwarded-For`.
    pub anonymous_via: String,
    pub resolver: Resolver,
    /// For the names that clients give, which must not crowd out those in the config.
    pub client_resolver: Resolver,
    pub dialer: Dialer,
    pub metrics: Arc<Metrics>,
    pub pipes: Arc<PipePool>,
    pub purges: Arc<Purges>,
    pub certificates: Arc<Certificates>,
    pub classes: Arc<Classes>,
    pub access_log: Arc<AccessLog>,
    pub upgrade_feed: Arc<UpgradeFeed>,
    pub warnings: Arc<Warnings>,
    draining: Arc<AtomicBool>,
}

impl Generation {
    pub fn new(
        config: Config,
        listening: Vec<SocketAddr>,
        metrics: Metrics,
        resolver: Resolver,
        pipes: usize,
    ) -> std::io::Result<Self> {
        let purges = Arc::new(Purges::new());
        let via = format!("{KEYING_VIA_PREFIX}{:08x}", sys::random()? as u32);
        Ok(Self {
            farm: Farm::new(&config, &metrics, &purges),
            pools: OriginPools::default().reconfigured(&config),
            rules: Rules::default().reconfigured(&config),
            shared_slices: Arc::default(),
            certificates: Certificates::new()?.into(),
            listening,
            anonymous_via: format!("{via}{ANONYMOUS_VIA_COMMENT}"),
            via,
            resolver,
            client_resolver: Resolver::for_clients(),
            dialer: Dialer::default().for_config(&config),
            access_log: Arc::new(AccessLog::new(metrics.dropped_log_lines.clone())),
            classes: Arc::new(Classes::new(metrics.limits[Limit::RuleMemory].clone())),
            metrics: Arc::new(metrics),
            pipes: Arc::new(PipePool::new(pipes)),
            purges,
            upgrade_feed: Arc::default(),
            warnings: Arc::default(),
            draining: Arc::default(),
            config,
        })
    }

    pub fn next(&self, config: Config, listening: Vec<SocketAddr>) -> Self {
        Self {
            farm: self.farm.reconfigured(&self.config, &config, &self.metrics, &self.purges),
            pools: self.pools.reconfigured(&config),
            rules: self.rules.reconfigured(&config),
            // The new config may give the same key another origin.
            shared_slices: Arc::default(),
            certificates: self.certificates.clone(),
            listening,
            via: self.via.clone(),
            anonymous_via: self.anonymous_via.clone(),
            resolver: self.resolver.with_max_lifetime(config.health.resolve_interval),
            client_resolver: self.client_resolver.clone(),
            dialer: self.dialer.for_config(&config),
            metrics: self.metrics.clone(),
            pipes: self.pipes.clone(),
            purges: self.purges.clone(),
            classes: self.classes.clone(),
            access_log: self.access_log.clone(),
            upgrade_feed: self.upgrade_feed.clone(),
            warnings: self.warnings.clone(),
            draining: self.draining.clone(),
            config,
        }
    }

    /// Whether the listener serves a client with this address.
    #[inline]
    pub fn serves(&self, listener: &Listener, client: IpAddr) -> bool {
        match listener.is_parent() && listener.allow.is_none() {
            true => client.is_loopback() || self.is_cache(client),
            false => listener.serves(client),
        }
    }

    fn is_cache(&self, peer: IpAddr) -> bool {
        let now = Instant::now();
        let known =
            self.config.cache_addresses().filter_map(|it| self.resolver.resolve_now(now, it));
        known.into_iter().any(|addresses| addresses.iter().any(|it| it.ip().to_canonical() == peer))
    }

    /// Does nothing if there is no access log, or the line has been begun already.
    #[inline]
    pub fn begin_log(&self, log: &mut RequestLog, now: Instant, client: IpAddr) {
        if self.config.access_log.is_some() {
            log.begin(&self.access_log, now, client);
        }
    }

    pub fn relay<'a>(&'a self, activity: &'a Activity) -> Relay<'a> {
        Relay {
            pipes: &self.pipes,
            counters: &self.metrics.relay,
            progress: &activity.progress,
            closes_after: false,
            sent: None,
        }
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn begin_draining(&self) {
        self.draining.store(true, Relaxed);
    }
}

impl FarmView for Generation {
    fn taking_requests(&self) -> CacheSet {
        self.farm.taking_requests()
    }

    fn holders(&self, now: Instant, key: Key) -> CacheSet {
        self.farm.holders(now, key)
    }

    fn spend_retry(&self) -> bool {
        let is_allowed = self.farm.retries.try_spend();
        if !is_allowed {
            self.metrics.limits[Limit::RetryBudget].inc();
        }
        is_allowed
    }
}
