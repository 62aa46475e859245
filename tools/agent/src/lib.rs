//! `l5 agent`: reports for a cache that knows nothing of lbl5. docs/caches/agent.md is its manual.
//!
//! Each kind of cache has watchers, on threads of their own, that keep one [`Inventory`] current.
//! The reporter is the one that `l5 cache` uses.

mod access_log;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod inferred;
mod inventory;
mod nginx;
mod squid;
mod tail;
mod varnish;
mod workload;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::Context;
use l5_reporter::{ReportOptions, ReportService};
use lbl5::digest::Holding;
use lbl5::icp::Workload;
use parking_lot::Mutex;

use crate::inventory::{Inventory, unix_now};

/// Report to switches for an unmodified cache
#[derive(Debug, clap::Parser)]
pub struct Options {
    #[command(subcommand)]
    kind: Kind,
}

#[derive(Debug, clap::Subcommand)]
enum Kind {
    /// Watch nginx's cache directory
    Nginx(With<nginx::Options>),
    /// Follow Squid's store.log and swap files
    Squid(With<squid::Options>),
    /// Follow Varnish's shared log
    Varnish(With<varnish::Options>),
    /// Infer any other cache's contents from its access log
    Log(With<inferred::Options>),
}

#[derive(Debug, clap::Args)]
struct With<T: clap::Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Args)]
struct Common {
    /// The most requests that the cache can serve at once
    #[arg(long, value_name = "COUNT", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    capacity: u32,

    /// Keep track of no more objects than this
    #[arg(long, value_name = "COUNT", default_value_t = 20_000_000)]
    max_objects: usize,

    #[command(flatten)]
    report: ReportOptions,
}

/// What the watchers and the reporter share.
struct Agent {
    inventory: Mutex<Inventory>,
    in_flight: AtomicU32,
    capacity: u32,
    warned: Mutex<HashSet<&'static str>>,
}

impl Agent {
    fn new(capacity: u32, max_objects: usize) -> Arc<Self> {
        let inventory = Mutex::new(Inventory::new(max_objects));
        Arc::new(Self {
            inventory,
            in_flight: AtomicU32::new(0),
            capacity,
            warned: Mutex::default(),
        })
    }

    /// Logs each `problem` once, with the start of the input that showed it.
    fn warn_once(&self, problem: &'static str, evidence: &[u8]) {
        if self.warned.lock().insert(problem) {
            let evidence = String::from_utf8_lossy(evidence.get(..200).unwrap_or(evidence));
            tracing::warn!("{problem} (seen in {evidence:?})");
        }
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        watch: impl FnOnce(&Self) + Send + 'static,
    ) -> anyhow::Result<()> {
        let agent = self.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || watch(&agent))?;
        Ok(())
    }
}

impl l5_reporter::Source for Agent {
    fn holdings(&self) -> Option<Vec<Holding>> {
        self.inventory.lock().holdings_if_changed(unix_now())
    }

    fn workload(&self) -> Workload {
        Workload { in_flight: self.in_flight.load(Relaxed), capacity: self.capacity }
    }
}

pub async fn run(Options { kind }: Options, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let (Kind::Nginx(With { common, .. })
    | Kind::Squid(With { common, .. })
    | Kind::Varnish(With { common, .. })
    | Kind::Log(With { common, .. })) = &kind;
    let reports = ReportService::bind(&common.report)
        .await?
        .context("give --icp, the address to report from")?;
    let agent = Agent::new(common.capacity, common.max_objects);

    // No digest is offered until a warm cache's contents are known.
    let watched = agent.clone();
    let start = tokio::task::spawn_blocking(move || match kind {
        Kind::Nginx(options) => nginx::start(&watched, options.own).map(|()| None),
        Kind::Squid(options) => squid::start(&watched, options.own).map(|()| None),
        Kind::Varnish(options) => varnish::start(&watched, options.own).map(Some),
        Kind::Log(options) => inferred::start(&watched, options.own).map(|()| None),
    });
    let report = async {
        let _helper_process = start.await??;
        tracing::info!(
            "reporting from {}; objects found: {}",
            reports.address(),
            agent.inventory.lock().len()
        );
        anyhow::Ok(reports.run(agent).await)
    };
    tokio::select! {
        failure = report => failure.map(drop),
        () = stop => Ok(()),
    }
}
