//! What each of a worker's connections is doing: for a drain to wait on, and to know which to
//! close when new clients are waiting for room.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

/// One round closes no more than this share of the connections, so that a look at all of them
/// pays for itself and one new client does not cost many their place.
const SHED_DIVISOR: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Between requests.
    Idle,
    /// Reading a head, or waiting for the client to close.
    AwaitingClient,
    AwaitingUpstream,
    Transferring,
    Tunnelling,
}

impl Phase {
    /// How long nothing may move while others wait for the seat.
    fn grace(self) -> Option<Duration> {
        match self {
            Self::Idle | Self::AwaitingClient => Some(Duration::from_millis(500)),
            Self::Transferring => Some(Duration::from_secs(5)),
            Self::Tunnelling => Some(Duration::from_secs(60)),
            Self::AwaitingUpstream => None,
        }
    }
}

pub struct Seat {
    pub phase: Cell<Phase>,
    /// When the phase began, or a body last moved in it.
    pub progress: Cell<Instant>,
    /// Its place among the [`Seats`].
    number: Cell<u32>,
    shed: Cell<bool>,
    waker: OnceCell<Waker>,
}

impl Seat {
    pub fn enter(&self, phase: Phase, now: Instant) {
        self.phase.set(phase);
        self.progress.set(now);
    }

    /// Ready when the connection must make room. Only the connection's own task may ask.
    pub fn poll_shed(&self, cx: &Context<'_>) -> Poll<()> {
        self.waker.get_or_init(|| cx.waker().clone());
        if self.shed.get() { Poll::Ready(()) } else { Poll::Pending }
    }
}

#[derive(Default)]
pub struct Seats(RefCell<Vec<Rc<Seat>>>);

impl Seats {
    pub fn take(&self, now: Instant) -> Rc<Seat> {
        let phase = Cell::new(Phase::Idle);
        let progress = Cell::new(now);
        let mut seats = self.0.borrow_mut();
        let number = Cell::new(seats.len() as u32);
        let seat = Rc::new(Seat {
            phase,
            progress,
            number,
            shed: Cell::new(false),
            waker: OnceCell::new(),
        });
        seats.push(seat.clone());
        seat
    }

    pub fn leave(&self, seat: &Seat) {
        let mut seats = self.0.borrow_mut();
        let number = seat.number.get();
        seats.swap_remove(number as usize);
        seats.get(number as usize).inspect(|moved| moved.number.set(number));
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn shed_idle_since(&self, since: Instant) {
        let is_idle =
            |seat: &&Rc<Seat>| seat.phase.get() == Phase::Idle && seat.progress.get() <= since;
        self.0.borrow().iter().filter(is_idle).for_each(|seat| seat.close());
    }

    /// Closes those that are furthest past their grace, and says how many.
    pub fn shed_overdue(&self, now: Instant) -> usize {
        let seats = self.0.borrow();
        let due = |seat: &Seat| {
            Some(seat.progress.get() + seat.phase.get().grace()?).filter(|due| *due <= now)
        };
        let mut overdue: Vec<_> =
            seats.iter().filter_map(|seat| Some((due(seat)?, seat))).collect();
        overdue.sort_unstable_by_key(|(due, _)| *due);
        overdue.truncate(seats.len().div_ceil(SHED_DIVISOR));
        overdue.iter().for_each(|(_, seat)| seat.close());
        overdue.len()
    }

    pub fn shed_all(&self) {
        self.0.borrow().iter().for_each(|seat| seat.close());
    }
}

impl Seat {
    fn close(&self) {
        self.shed.set(true);
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }
}
