//! How busy the server is, and the paper's linear feedback on that (section 4.2.3). No clock.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

const THRESHOLD: f64 = 0.75;

/// The load is averaged over about this long.
const AVERAGING_TIME: Duration = Duration::from_secs(1);

pub struct Load {
    capacity: usize,
    in_flight: usize,
    average: f64,
    as_of: Instant,
}

impl Load {
    pub fn new(now: Instant, capacity: NonZeroUsize) -> Self {
        Self { capacity: capacity.get(), in_flight: 0, average: 0.0, as_of: now }
    }

    pub fn begin(&mut self, now: Instant) {
        self.advance(now);
        self.in_flight += 1;
    }

    pub fn end(&mut self, now: Instant) {
        self.advance(now);
        self.in_flight = self.in_flight.saturating_sub(1);
    }

    /// The probability of pre-generating a page. It is 0 when the server is full, whatever the
    /// average.
    pub fn chance(&mut self, now: Instant) -> f64 {
        self.advance(now);
        if self.in_flight >= self.capacity {
            return 0.0;
        }
        ((1.0 - self.average) / (1.0 - THRESHOLD)).min(1.0)
    }

    fn advance(&mut self, now: Instant) {
        let busy = self.in_flight.min(self.capacity) as f64 / self.capacity as f64;
        let kept =
            (-now.saturating_duration_since(self.as_of).div_duration_f64(AVERAGING_TIME)).exp();
        self.average = busy + (self.average - busy) * kept;
        self.as_of = now.max(self.as_of);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chance_falls_in_a_line_from_75_percent_to_full_load() {
        for (busy, expected) in [(0, 1.0), (75, 1.0), (80, 0.8), (90, 0.4), (99, 0.04), (150, 0.0)]
        {
            let start = Instant::now();
            let mut load = Load::new(start, NonZeroUsize::new(100).unwrap());
            (0..busy).for_each(|_| load.begin(start));
            assert!((load.chance(start + 30 * AVERAGING_TIME) - expected).abs() < 1e-6, "{busy}");
            (0..busy).for_each(|_| load.end(start + 30 * AVERAGING_TIME));
            assert_eq!(load.chance(start + 32 * AVERAGING_TIME), 1.0);
        }
    }
}
