use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// Costs are measured in milliseconds.
pub(super) type Millis = f32;

const GAIN: f32 = 0.05;
const SMALLEST_SAMPLE: Millis = 0.05;

/// A sample counts as at most this many times the estimate, so that one outlier moves no traffic.
const LARGEST_STEP: f32 = 3.0;

pub(super) fn millis(duration: Duration) -> Millis {
    duration.as_secs_f32() * 1e3
}

pub(super) fn duration(millis: Millis) -> Duration {
    Duration::try_from_secs_f32(millis / 1e3).unwrap_or_default()
}

/// A moving average of a time, shared between threads.
#[derive(Debug)]
pub(super) struct Estimate(AtomicU32);

impl Estimate {
    pub fn new(start: Millis) -> Self {
        Self(AtomicU32::new(start.to_bits()))
    }

    pub fn get(&self) -> Millis {
        f32::from_bits(self.0.load(Relaxed))
    }

    pub fn duration(&self) -> Duration {
        duration(self.get())
    }

    pub fn set(&self, value: Millis) {
        self.0.store(value.to_bits(), Relaxed);
    }

    pub fn learn(&self, sample: Millis) {
        self.approach(sample.min(LARGEST_STEP * self.get()).max(SMALLEST_SAMPLE), GAIN);
    }

    pub fn approach(&self, target: Millis, share: f32) {
        let value = self.get();
        self.set(value + share * (target - value));
    }
}
