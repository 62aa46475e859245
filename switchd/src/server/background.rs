//! The tasks that run beside the workers.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::warn;

use super::ports::Ports;
use super::wait_until;
use crate::admin::{self, RecentStats};
use crate::config::Reports;
use crate::generation::{CacheHandle, Current, Generation};
use crate::{acme, tasks};

/// How long the last purges and log lines may delay the process's exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

const CERTIFICATE_WARNING_INTERVAL: Duration = Duration::from_secs(12 * 3600);

/// Each set of tasks ends when it is dropped.
#[derive(Default)]
pub(super) struct BackgroundTasks {
    by_cache: Vec<(CacheHandle, JoinSet<()>)>,
    reports: JoinSet<()>,
    admin: JoinSet<()>,
    acme: JoinSet<()>,
    housekeeping: JoinSet<()>,
}

impl BackgroundTasks {
    /// Starts the tasks that the config in force lacks, and ends those of caches that have left.
    pub fn update_farm_tasks(&mut self, current: &Current, ports: &Ports) -> io::Result<()> {
        let generation = current.borrow().clone();
        self.by_cache.retain(|(handle, _)| handle.locate().is_some());
        for (index, cache) in generation.config.caches.iter().enumerate() {
            let handle = CacheHandle::new(current.clone(), generation.farm.cache(index).clone());
            if self.by_cache.iter().any(|(running, _)| *running == handle) {
                continue;
            }
            let mut set = JoinSet::new();
            set.spawn(tasks::run_health_checks(handle.clone()));
            if cache.reports == Reports::SquidDigest {
                set.spawn(tasks::fetch_squid_digests(handle.clone()));
            }
            for _ in 0..tasks::SENDERS_PER_CACHE {
                set.spawn(tasks::send_purges(handle.clone()));
            }
            self.by_cache.push((handle, set));
        }
        if let Some(socket) = ports.icp.as_ref().filter(|_| self.reports.is_empty()) {
            self.reports
                .spawn(tasks::ReportPoller::new(socket.try_clone()?, current.clone())?.run());
        }
        Ok(())
    }

    pub fn serve_admin(
        &mut self,
        current: &Current,
        ports: &Ports,
        stats: &Arc<RecentStats>,
    ) -> io::Result<()> {
        let listener = tokio::net::TcpListener::from_std(ports.admin.try_clone()?)?;
        self.admin.spawn(admin::serve(listener, current.clone(), stats.clone()));
        self.housekeeping.spawn(run_housekeeping(current.clone(), stats.clone()));
        Ok(())
    }

    pub fn start_site_tasks(&mut self, current: &Current) {
        self.housekeeping.spawn(tasks::run_origin_checks(current.clone()));
        self.housekeeping.spawn(warn_of_certificates(current.clone()));
        self.acme.spawn(acme::follow_state(current.clone()));
        self.acme.spawn(acme::keep_ordering(current.clone()));
    }

    /// Leaves the ordering of certificates to a successor.
    pub async fn stop_acme(&mut self) {
        self.acme.shutdown().await;
    }

    /// The digests that have come stay in use. [`Self::tend_farm`] starts the reports again.
    pub async fn stop_reports(&mut self) {
        self.reports.shutdown().await;
    }

    pub async fn stop_admin(&mut self) {
        self.admin.shutdown().await;
    }
}

/// Waits for the last purges, log lines and upgrade messages.
pub(super) async fn finish(generation: &Generation) {
    let is_done = || {
        !generation.is_sending_purges()
            && generation.access_log.is_flushed()
            && generation.upgrade_feed.is_flushed()
    };
    wait_until(FLUSH_TIMEOUT, is_done).await;
}

async fn run_housekeeping(current: Current, stats: Arc<RecentStats>) {
    let mut counted = 0;
    loop {
        stats.take_reading(&current.borrow());
        sleep(Duration::from_secs(1)).await;
        let generation = current.borrow().clone();
        let Generation { farm, pipes, classes, metrics, .. } = &*generation;
        let requests: u64 = metrics.requests.values().map(|counter| counter.get()).sum();
        farm.tick(requests - std::mem::replace(&mut counted, requests));
        pipes.trim();
        generation.pools.iter().for_each(|pool| pool.tick());
        generation.rules.forget_quiet_clients();
        generation.review_purges(Instant::now());
        classes.remove_expired(Instant::now());
        metrics.classes.set(classes.len() as i64);
        metrics.class_bytes.set(classes.bytes() as i64);
    }
}

async fn warn_of_certificates(current: Current) {
    loop {
        sleep(CERTIFICATE_WARNING_INTERVAL).await;
        let generation = current.borrow().clone();
        generation.certificates.warnings(&generation.config).iter().for_each(|it| warn!("{it}"));
    }
}
