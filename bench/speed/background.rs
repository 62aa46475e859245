//! Threads that run only when nothing else wants their core.

use std::process::Command;
use std::sync::Arc;

use rustix::thread::{CpuSet, gettid, sched_getcpu, sched_setaffinity};

pub fn use_idle_priority() {
    let thread = gettid().as_raw_nonzero().to_string();
    assert!(
        Command::new("chrt").args(["--idle", "--pid", "0", &thread]).status().unwrap().success()
    );
}

/// Keeps both cores from halting until it is dropped. A halted virtual core can take milliseconds
/// to run again, which would dominate the percentiles.
pub struct KeepAwake {
    _alive: Arc<()>,
}

impl KeepAwake {
    pub fn start(proxy_core: usize) -> Self {
        let alive = Arc::new(());
        for core in [sched_getcpu(), proxy_core] {
            let alive = Arc::downgrade(&alive);
            let mut only = CpuSet::new();
            only.set(core);
            std::thread::spawn(move || {
                sched_setaffinity(None, &only).unwrap();
                use_idle_priority();
                while alive.strong_count() > 0 {
                    std::thread::yield_now();
                }
            });
        }
        Self { _alive: alive }
    }
}
