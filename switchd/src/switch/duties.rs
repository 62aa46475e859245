//! The tasks that run beside the workers.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::succession::wait_until;
use crate::admin::{self, Chronicle};
use crate::config::Reports;
use crate::farm::{self, Post};
use crate::ports::Ports;
use crate::purge;
use crate::shared::{Current, Shared};

/// How long the last purges and log lines may keep the process.
const PATIENCE_AT_THE_END: Duration = Duration::from_secs(2);

/// Each set of tasks ends when it is dropped.
#[derive(Default)]
pub(super) struct Duties {
    by_cache: Vec<(Post, JoinSet<()>)>,
    reports: JoinSet<()>,
    admin: JoinSet<()>,
    house: JoinSet<()>,
}

impl Duties {
    /// Starts the tasks that the config in force lacks, and ends those of caches that have left.
    pub fn tend_farm(&mut self, current: &Current, ports: &Ports) -> io::Result<()> {
        let shared = current.borrow().clone();
        self.by_cache.retain(|(post, _)| post.look().is_some());
        for (index, cache) in shared.config.caches.iter().enumerate() {
            let post = Post::new(current.clone(), &shared.farm, index);
            if self.by_cache.iter().any(|(manned, _)| *manned == post) {
                continue;
            }
            let mut tasks = JoinSet::new();
            tasks.spawn(farm::keep_checking(post.clone()));
            if cache.reports == Reports::SquidDigest {
                tasks.spawn(farm::keep_fetching(post.clone()));
            }
            for _ in 0..purge::COURIERS_PER_CACHE {
                tasks.spawn(purge::deliver_purges(post.clone()));
            }
            self.by_cache.push((post, tasks));
        }
        if let Some(socket) = ports.icp.as_ref().filter(|_| self.reports.is_empty()) {
            self.reports.spawn(farm::Reports::new(socket.try_clone()?, current.clone())?.run());
        }
        Ok(())
    }

    pub fn serve_admin(
        &mut self,
        current: &Current,
        ports: &Ports,
        chronicle: &Arc<Chronicle>,
    ) -> io::Result<()> {
        let listener = tokio::net::TcpListener::from_std(ports.admin.try_clone()?)?;
        self.admin.spawn(admin::serve(listener, current.clone(), chronicle.clone()));
        self.house.spawn(keep_house(current.clone(), chronicle.clone()));
        Ok(())
    }

    /// The digests that have come stay in use. [`Self::tend_farm`] starts the reports again.
    pub async fn stop_reports(&mut self) {
        self.reports.shutdown().await;
    }

    pub async fn stop_admin(&mut self) {
        self.admin.shutdown().await;
    }
}

/// Waits for the last purges, log lines and news.
pub(super) async fn finish(shared: &Shared) {
    let is_done = || {
        !purge::any_under_way(shared) && shared.access_log.is_flushed() && shared.kin.has_told_all()
    };
    wait_until(PATIENCE_AT_THE_END, is_done).await;
}

async fn keep_house(current: Current, chronicle: Arc<Chronicle>) {
    let mut counted = 0;
    loop {
        chronicle.take_reading(&current.borrow());
        sleep(Duration::from_secs(1)).await;
        let shared = current.borrow().clone();
        let Shared { farm, pipes, purges, classes, metrics, .. } = &*shared;
        let requests: u64 = metrics.requests.values().map(|counter| counter.get()).sum();
        farm.tick(requests - std::mem::replace(&mut counted, requests));
        pipes.trim();
        purges.review(Instant::now(), &shared);
        metrics.invalidated.set(purges.len() as i64);
        classes.tidy(Instant::now());
        metrics.classes.set(classes.len() as i64);
        metrics.class_bytes.set(classes.bytes() as i64);
    }
}
