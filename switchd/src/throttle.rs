use std::time::{Duration, Instant};

use parking_lot::Mutex;

const QUIET_TIME: Duration = Duration::from_secs(10);

/// Keeps a message that traffic can cause from flooding the log.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let allowed = last.is_none_or(|last| last.elapsed() >= QUIET_TIME);
        if allowed {
            *last = Some(Instant::now());
        }
        allowed
    }
}

/// One for each kind of message, so that no kind can hide another.
#[derive(Debug, Default)]
pub struct Throttles {
    pub crowding: Throttle,
    pub loops: Throttle,
    pub origins: Throttle,
    pub purges: Throttle,
    pub queries: Throttle,
}
