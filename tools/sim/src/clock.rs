//! Virtual time. Every actor is an `async fn`, and the only thing that it can wait for is a time.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

pub type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

pub struct Clock {
    start: Instant,
    now: Cell<Instant>,
    /// The first time that the task which is being polled waits for. It may wait for several.
    awaited: Cell<Option<Instant>>,
    /// When each waiting task is due, by its slot.
    timers: RefCell<BinaryHeap<Reverse<(Instant, usize)>>>,
}

impl Clock {
    /// Only differences from the start are ever used, so the real time changes no result.
    pub fn new() -> Self {
        let start = Instant::now();
        Self { start, now: start.into(), awaited: None.into(), timers: RefCell::default() }
    }

    pub fn now(&self) -> Instant {
        self.now.get()
    }

    pub fn at(&self, since_start: Duration) -> Instant {
        self.start + since_start
    }

    pub async fn sleep(&self, time: Duration) {
        self.sleep_until(self.now() + time).await;
    }

    pub async fn sleep_until(&self, moment: Instant) {
        poll_fn(|_| {
            if moment <= self.now() {
                return Poll::Ready(());
            }
            self.awaited.update(|first| Some(first.map_or(moment, |first| first.min(moment))));
            Poll::Pending
        })
        .await;
    }

    /// Starts each of `arrivals` at its time, and returns when the last has finished. Their times
    /// must not decrease. The `background` tasks run from the start, and need never finish.
    pub fn run<'a>(
        &self,
        background: Vec<Task<'a>>,
        arrivals: impl Iterator<Item = (Duration, Task<'a>)>,
    ) {
        let mut arrivals = arrivals.map(|(time, task)| (self.at(time), task)).peekable();
        let mut slots = background;
        let mut vacant = Vec::new();
        let background = slots.len();
        self.timers.borrow_mut().extend((0..background).map(|slot| Reverse((self.start, slot))));

        while arrivals.peek().is_some() || background + vacant.len() < slots.len() {
            let due = self.timers.borrow().peek().map(|&Reverse((moment, _))| moment);
            let (moment, slot) =
                match arrivals.next_if(|(moment, _)| due.is_none_or(|due| *moment < due)) {
                    Some((moment, task)) => (moment, insert_task(&mut slots, vacant.pop(), task)),
                    None => match self.timers.borrow_mut().pop() {
                        Some(Reverse(next)) => next,
                        None => return,
                    },
                };
            self.now.set(moment);
            let step = slots[slot].as_mut().poll(&mut Context::from_waker(Waker::noop()));
            if let Some(moment) = self.awaited.take().filter(|_| step.is_pending()) {
                self.timers.borrow_mut().push(Reverse((moment, slot)));
            }
            if step.is_ready() && slot >= background {
                vacant.push(slot);
            }
        }
    }
}

fn insert_task<'a>(slots: &mut Vec<Task<'a>>, vacant: Option<usize>, task: Task<'a>) -> usize {
    match vacant {
        Some(slot) => slots[slot] = task,
        None => slots.push(task),
    }
    vacant.unwrap_or(slots.len() - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_wake_in_order_and_the_last_visitor_ends_the_run() {
        let clock = &Clock::new();
        let log = &RefCell::new(String::new());
        let actor = |name: char, seconds, times| -> Task<'_> {
            Box::pin(async move {
                for _ in 0..times {
                    clock.sleep(Duration::from_secs(seconds)).await;
                    log.borrow_mut().push(name);
                }
            })
        };
        let arrivals = [(1, actor('a', 10, 1)), (2, actor('b', 3, 1)), (6, actor('c', 1, 1))];
        let arrivals = arrivals.map(|(second, task)| (Duration::from_secs(second), task));
        clock.run(vec![actor('.', 4, 100)], arrivals.into_iter());
        assert_eq!((&**log.borrow(), clock.now()), (".bc.a", clock.at(Duration::from_secs(11))));
    }
}
