//! Lets events gather before a busy worker looks for them, as a network card delays its interrupts.
//!
//! A worker that keeps up with its load falls asleep after every few events, and each is then a
//! wake-up that both it and the sender's core pay for. One short pause serves them all in a batch.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use prometheus::IntCounter;
use tokio::runtime::Builder;

/// The least time from one look for events to the next. Linux may add 50 µs to a pause.
const INTERVAL: Duration = Duration::from_micros(100);

/// With fewer requests under way, a pause gathers little and is much of each one's time.
const CROWD: u32 = 16;

/// Requests come in waves, and a crowd is seldom under way all at once.
const CROWD_MEMORY: Duration = Duration::from_millis(20);

/// A worker is busy while it rests for less than so many times as long as it works.
const REST_PER_WORK: u32 = 3;

/// A worker counts as busy once its `lead` reaches this. The lead is capped at twice as much.
const BUSY_LEAD: Duration = Duration::from_millis(1);

thread_local! {
    static DUTY_CYCLE: RefCell<DutyCycle> = RefCell::new(DutyCycle::new(Instant::now()));
}

/// Makes the runtime's thread batch, once it has called [`allow`].
pub fn install(runtime: &mut Builder, pauses: IntCounter) -> &mut Builder {
    let pause_if_busy = move || {
        let pause = DUTY_CYCLE.with_borrow_mut(|it| it.end_work(Instant::now()));
        if !pause.is_zero() {
            pauses.inc();
            std::thread::sleep(pause);
        }
    };
    runtime
        .on_thread_park(pause_if_busy)
        .on_thread_unpark(|| DUTY_CYCLE.with_borrow_mut(|it| it.begin_work(Instant::now())))
}

pub fn allow(is_allowed: bool) {
    DUTY_CYCLE.with_borrow_mut(|it| it.is_allowed = is_allowed);
}

/// Notes that a body has filled its sink. It loses nothing by a pause, and its source would wake
/// the worker for each segment, so it is a crowd by itself.
pub fn note_backlog() {
    DUTY_CYCLE.with_borrow_mut(|it| it.crowded_until = it.since + CROWD_MEMORY);
}

/// A request counts as in flight on this thread for as long as this lives.
pub struct InFlight(());

impl InFlight {
    pub fn begin() -> Self {
        DUTY_CYCLE.with_borrow_mut(|it| it.in_flight += 1);
        Self(())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        DUTY_CYCLE.with_borrow_mut(|it| it.in_flight -= 1);
    }
}

/// One thread's turns of work and rest.
struct DutyCycle {
    is_allowed: bool,
    in_flight: u32,
    crowded_until: Instant,
    /// When the present work or rest began.
    since: Instant,
    /// The rest that the thread's work has earned, less the rest that it has had.
    lead: Duration,
}

impl DutyCycle {
    fn new(now: Instant) -> Self {
        Self {
            is_allowed: false,
            in_flight: 0,
            crowded_until: now,
            since: now,
            lead: Duration::ZERO,
        }
    }

    fn begin_work(&mut self, now: Instant) {
        self.lead = self.lead.saturating_sub(self.lap(now));
    }

    /// How long to pause.
    fn end_work(&mut self, now: Instant) -> Duration {
        let worked = self.lap(now);
        self.lead = (self.lead + worked * REST_PER_WORK).min(2 * BUSY_LEAD);
        if self.in_flight >= CROWD {
            self.crowded_until = now + CROWD_MEMORY;
        }
        let pauses = self.is_allowed && now < self.crowded_until && self.lead >= BUSY_LEAD;
        if pauses { INTERVAL.saturating_sub(worked) } else { Duration::ZERO }
    }

    fn lap(&mut self, now: Instant) -> Duration {
        now.saturating_duration_since(std::mem::replace(&mut self.since, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MICRO: Duration = Duration::from_micros(1);

    fn crowded() -> DutyCycle {
        DutyCycle { is_allowed: true, in_flight: CROWD, ..DutyCycle::new(Instant::now()) }
    }

    /// The pause after the last of so many turns, in microseconds like the rest.
    fn last_pause(cycle: &mut DutyCycle, turns: u32, work: u32, rest: u32) -> u128 {
        let turn = |_| {
            cycle.begin_work(cycle.since + MICRO * rest);
            cycle.end_work(cycle.since + MICRO * work).as_micros()
        };
        (0..turns).map(turn).fold(0, |_, pause| pause)
    }

    #[test]
    fn a_busy_and_crowded_worker_pauses_for_the_rest_of_the_interval() {
        assert_eq!(last_pause(&mut crowded(), 100, 30, 60), 70);
        assert_eq!(last_pause(&mut crowded(), 100, 100, 0), 0, "a full worker has no time to");
    }

    #[test]
    fn any_other_does_not_pause() {
        assert_eq!(last_pause(&mut crowded(), 10_000, 30, 91), 0);
        assert_eq!(
            last_pause(&mut DutyCycle { in_flight: CROWD - 1, ..crowded() }, 100, 30, 60),
            0
        );
        assert_eq!(last_pause(&mut DutyCycle { is_allowed: false, ..crowded() }, 100, 30, 60), 0);
    }

    #[test]
    fn one_long_rest_ends_the_pauses_however_busy_the_worker_was() {
        let mut cycle = crowded();
        assert_eq!(last_pause(&mut cycle, 10_000, 90, 10), 10);
        assert_eq!(last_pause(&mut cycle, 1, 30, 1500), 0);
    }

    #[test]
    fn the_pauses_outlast_a_crowd_by_a_moment() {
        let mut cycle = crowded();
        last_pause(&mut cycle, 100, 30, 70);
        cycle.in_flight = 1;
        assert_eq!(last_pause(&mut cycle, 199, 30, 70), 70);
        assert_eq!(last_pause(&mut cycle, 1, 30, 70), 0);
    }

    #[test]
    fn a_request_counts_while_it_lasts_and_a_backlog_only_for_a_moment() {
        let request = InFlight::begin();
        assert_eq!(DUTY_CYCLE.with_borrow(|it| it.in_flight), 1);
        drop(request);
        assert_eq!(DUTY_CYCLE.with_borrow(|it| it.in_flight), 0);

        allow(true);
        note_backlog();
        let pause_after = |turns| DUTY_CYCLE.with_borrow_mut(|it| last_pause(it, turns, 30, 70));
        assert_eq!([pause_after(199), pause_after(1)], [70, 0]);
    }
}
