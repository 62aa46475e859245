use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::monitor::MonitorState;

/// A monitor's counts, for the application's own metrics.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Blocks that were run.
    pub blocks_run: u64,
    /// Blocks that were served from the monitor's memory.
    pub blocks_cached: u64,
    /// Fragments that were sent to a cache.
    pub sets: u64,
    /// Fragments that a cache was left to fill in.
    pub gets: u64,
    /// Requests of a cache for fragments that it lacked.
    pub recoveries: u64,
    /// Renderings for which a template had to be compiled.
    pub compilations: u64,
    /// Pages that were begun before they were asked for.
    pub pages_pregenerated: u64,
    /// Pre-generated pages that were served.
    pub pregenerated_served: u64,
    /// The memory that fragments take.
    pub fragment_bytes: usize,
    /// The memory that pre-generated pages take.
    pub page_bytes: usize,
    /// The memory that compiled templates are charged.
    pub code_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub blocks_run: Counter,
    pub blocks_cached: Counter,
    pub sets: Counter,
    pub gets: Counter,
    pub recoveries: Counter,
    pub compilations: Counter,
    pub pages_pregenerated: Counter,
    pub pregenerated_served: Counter,
}

impl Stats {
    pub(crate) fn of(MonitorState { counters, directory, budget, .. }: &MonitorState) -> Self {
        Self {
            blocks_run: counters.blocks_run.get(),
            blocks_cached: counters.blocks_cached.get(),
            sets: counters.sets.get(),
            gets: counters.gets.get(),
            recoveries: counters.recoveries.get(),
            compilations: counters.compilations.get(),
            pages_pregenerated: counters.pages_pregenerated.get(),
            pregenerated_served: counters.pregenerated_served.get(),
            fragment_bytes: directory.lock().bytes(),
            page_bytes: budget.pages.used(),
            code_bytes: budget.code.used(),
        }
    }
}
