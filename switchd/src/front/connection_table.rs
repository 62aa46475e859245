//! A worker's client connections. A drain waits for the table to empty, and when new clients are
//! waiting for room, the table sheds the connections that have done nothing for longest.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use crate::io::{Activity, Phase};

/// One round sheds up to a sixteenth of the connections. That pays for the scan of the table, and
/// one new client does not cost many others their place.
const SHED_DIVISOR: usize = 16;

/// How long nothing may move in this phase while other clients wait.
fn grace(phase: Phase) -> Option<Duration> {
    match phase {
        Phase::Idle | Phase::AwaitingClient => Some(Duration::from_millis(500)),
        Phase::Transferring => Some(Duration::from_secs(5)),
        Phase::Tunnelling => Some(Duration::from_secs(60)),
        Phase::AwaitingUpstream => None,
    }
}

pub struct ConnectionState {
    pub activity: Activity,
    /// The connection's position in the table.
    index: Cell<u32>,
    is_shed: Cell<bool>,
    waker: OnceCell<Waker>,
}

impl ConnectionState {
    /// Ready when the connection must close. Only the connection's own task may call this.
    pub fn poll_shed(&self, cx: &Context<'_>) -> Poll<()> {
        self.waker.get_or_init(|| cx.waker().clone());
        if self.is_shed.get() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// The result of `work`, or `None` if the connection must close first.
    pub fn unless_shed<F: Future>(
        &self,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = Option<F::Output>> {
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => self.poll_shed(cx).map(|()| None),
        })
    }

    pub fn shed(&self) {
        self.is_shed.set(true);
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }

    fn grace_ends(&self) -> Option<Instant> {
        Some(self.activity.progress.get() + grace(self.activity.phase.get())?)
    }
}

#[derive(Default)]
pub struct ConnectionTable(RefCell<Vec<Rc<ConnectionState>>>);

impl ConnectionTable {
    pub fn insert(&self, now: Instant) -> Rc<ConnectionState> {
        let mut all = self.0.borrow_mut();
        let state = Rc::new(ConnectionState {
            activity: Activity::new(now),
            index: Cell::new(all.len() as u32),
            is_shed: Cell::new(false),
            waker: OnceCell::new(),
        });
        all.push(state.clone());
        state
    }

    pub fn remove(&self, state: &ConnectionState) {
        let mut all = self.0.borrow_mut();
        let index = state.index.get();
        all.swap_remove(index as usize);
        all.get(index as usize).inspect(|moved| moved.index.set(index));
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn shed_idle_since(&self, since: Instant) {
        let is_idle = |Activity { phase, progress }: &Activity| {
            phase.get() == Phase::Idle && progress.get() <= since
        };
        self.0.borrow().iter().filter(|it| is_idle(&it.activity)).for_each(|it| it.shed());
    }

    /// Sheds the connections that are furthest past their grace, and says how many.
    pub fn shed_overdue(&self, now: Instant) -> usize {
        let all = self.0.borrow();
        let with_grace = all.iter().filter_map(|state| Some((state.grace_ends()?, state)));
        let mut overdue: Vec<_> = with_grace.filter(|(ends, _)| *ends <= now).collect();
        overdue.sort_unstable_by_key(|(ends, _)| *ends);
        overdue.truncate(all.len().div_ceil(SHED_DIVISOR));
        overdue.iter().for_each(|(_, state)| state.shed());
        overdue.len()
    }

    pub fn shed_all(&self) {
        self.0.borrow().iter().for_each(|state| state.shed());
    }
}
