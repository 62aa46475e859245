use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The step is coarse, so that an instant which every request advances is seldom written.
const STEP_MILLIS: u64 = 16;

/// An instant that threads share, and that only moves forward.
pub struct AtomicInstant {
    start: Instant,
    steps: AtomicU64,
}

impl AtomicInstant {
    pub fn new(start: Instant) -> Self {
        Self { start, steps: AtomicU64::new(0) }
    }

    pub fn get(&self) -> Instant {
        self.start + Duration::from_millis(self.steps.load(Relaxed) * STEP_MILLIS)
    }

    pub fn advance(&self, to: Instant) {
        let steps = to.saturating_duration_since(self.start).as_millis() as u64 / STEP_MILLIS;
        if steps > self.steps.load(Relaxed) {
            self.steps.fetch_max(steps, Relaxed);
        }
    }
}
