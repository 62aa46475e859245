//! One config in force, and what the threads share under it.
//!
//! A reload makes a new [`Shared`], and a request keeps the one that it began with. What is in an
//! `Arc` here passes from each to the next.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use l5_equivalence::{Kind, takes_placeholder};
use l5_host::log::Throttle;
use l5_host::resolver::Resolver;
use lbl5::http::{ANONYMOUS_VIA_COMMENT, Fields, SWITCH_VIA_PREFIX};
use lbl5::route::{CacheSet, Reason};
use lbl5::url::{Key, Url};
use tokio::sync::watch;

use crate::access_log::AccessLog;
use crate::admission::Admission;
use crate::classes::Classes;
use crate::config::{Config, Listener};
use crate::descriptors::Descriptors;
use crate::farm::Farm;
use crate::io::PipePool;
use crate::kin::Kin;
use crate::metrics::{Limit, Metrics};
use crate::purge::Purges;
use crate::sys;
use crate::upstream::Dialer;

/// For tasks that outlive a config.
pub type Current = watch::Receiver<Arc<Shared>>;

pub struct Shared {
    pub config: Config,
    pub farm: Farm,
    /// Where each listener is bound, in the config's order.
    pub listening: Vec<SocketAddr>,
    /// This switch's name in `Via`. No other switch has it, so meeting it means a loop.
    pub via: String,
    /// The same, for a cache that is not told who the client is.
    pub anonymous_via: String,
    pub resolver: Resolver,
    /// For the names that clients give, which must not crowd out those in the config.
    pub client_resolver: Resolver,
    pub dialer: Dialer,
    pub metrics: Arc<Metrics>,
    pub pipes: Arc<PipePool>,
    pub purges: Arc<Purges>,
    pub classes: Arc<Classes>,
    pub admission: Arc<Admission>,
    pub access_log: Arc<AccessLog>,
    pub kin: Arc<Kin>,
    pub logs: Arc<Throttles>,
    draining: Arc<AtomicBool>,
}

/// One for each kind of message, so that no kind can hide another.
#[derive(Debug, Default)]
pub struct Throttles {
    pub crowding: Throttle,
    pub hosts: Throttle,
    pub loops: Throttle,
    pub origins: Throttle,
    pub purges: Throttle,
    pub queries: Throttle,
}

impl Shared {
    pub fn new(
        config: Config,
        listening: Vec<SocketAddr>,
        metrics: Metrics,
        resolver: Resolver,
        descriptors: &Descriptors,
    ) -> std::io::Result<Self> {
        let purges = Arc::new(Purges::new());
        let via = format!("{SWITCH_VIA_PREFIX}{:08x}", sys::random()? as u32);
        Ok(Self {
            farm: Farm::new(&config, &metrics, &purges),
            listening,
            anonymous_via: format!("{via}{ANONYMOUS_VIA_COMMENT}"),
            via,
            resolver,
            client_resolver: Resolver::for_clients(),
            dialer: Dialer::default().for_config(&config),
            access_log: Arc::new(AccessLog::new(metrics.dropped_log_lines.clone())),
            metrics: Arc::new(metrics),
            pipes: Arc::new(PipePool::new(descriptors.pipes)),
            purges,
            classes: Arc::new(Classes::new()),
            admission: Arc::new(Admission::new(descriptors.connections)),
            kin: Arc::default(),
            logs: Arc::default(),
            draining: Arc::default(),
            config,
        })
    }

    pub fn successor(&self, config: Config, listening: Vec<SocketAddr>) -> Self {
        Self {
            farm: Farm::successor(self, &config),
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
            admission: self.admission.clone(),
            access_log: self.access_log.clone(),
            kin: self.kin.clone(),
            logs: self.logs.clone(),
            draining: self.draining.clone(),
            config,
        }
    }

    /// What to route a request by, if that is not its own `key`: the key of a page that answers it,
    /// or else of one that it would take as a placeholder.
    #[inline]
    pub fn class_of(
        &self,
        now: Instant,
        url: Url<'_>,
        key: Key,
        request: &Fields<'_>,
    ) -> Option<Key> {
        let classes = Some(&self.classes).filter(|classes| classes.may_know(url))?;
        classes.find(now, Kind::Equivalent, url).or_else(|| {
            let would_wait = takes_placeholder(request.list("accept"))
                && !self.farm.expects_hit(now, key, &CacheSet::default());
            would_wait.then(|| classes.find(now, Kind::Partial, url))?
        })
    }

    /// The caches that must not be asked for `url` now, if there are any, and why.
    #[inline]
    pub fn barred(
        &self,
        now: Instant,
        listener: &Listener,
        url: Url<'_>,
        key: Key,
    ) -> Option<(CacheSet, Reason)> {
        let unpurged = self.purges.barred(now, key, self);
        match self.leading_elsewhere(listener, url) {
            Some(caches) => {
                Some((caches.union(unpurged.unwrap_or_default()), Reason::UnverifiedHost))
            }
            None => unpurged.map(|caches| (caches, Reason::Purging)),
        }
    }

    /// The caches through which a reverse listener's client could reach another server than its
    /// origin, by naming it in `url`.
    #[inline]
    pub fn leading_elsewhere(&self, listener: &Listener, url: Url<'_>) -> Option<CacheSet> {
        if !self.farm.has_cache_of_many_origins() || listener.vouches_for(url.authority()) {
            return None;
        }
        let caches = self.config.caches.iter().zip(self.farm.caches()).enumerate();
        let risky = caches.filter(|(index, (settings, cache))| {
            (settings.has_many_origins || cache.forwards()) && !listener.excluded.contains(*index)
        });
        Some(risky.map(|(index, _)| index).collect::<CacheSet>()).filter(|set| set.count() > 0)
    }

    /// Whether the budget allows one more retry.
    pub fn spend_retry(&self) -> bool {
        let allowed = self.farm.retries.try_spend();
        if !allowed {
            self.metrics.limits[Limit::RetryBudget].inc();
        }
        allowed
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn begin_draining(&self) {
        self.draining.store(true, Relaxed);
    }
}
