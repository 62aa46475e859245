//! Threads that run only when nothing else wants their core.

use std::process::Command;
use std::sync::Arc;

use rustix::thread::{CpuSet, gettid, sched_getcpu, sched_setaffinity};

pub fn give_way() {
    let thread = gettid().as_raw_nonzero().to_string();
    assert!(
        Command::new("chrt").args(["--idle", "--pid", "0", &thread]).status().unwrap().success()
    );
}

/// While it lives, neither core halts. A virtual core that has halted can take milliseconds to
/// get its turn again, which would be all that a percentile showed.
pub struct Vigil {
    _alive: Arc<()>,
}

impl Vigil {
    pub fn keep(proxy_core: usize) -> Self {
        let alive = Arc::new(());
        for core in [sched_getcpu(), proxy_core] {
            let alive = Arc::downgrade(&alive);
            let mut only = CpuSet::new();
            only.set(core);
            std::thread::spawn(move || {
                sched_setaffinity(None, &only).unwrap();
                give_way();
                while alive.strong_count() > 0 {
                    std::thread::yield_now();
                }
            });
        }
        Self { _alive: alive }
    }
}
