use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::time::Sleep;

/// One timer for all of a connection's deadlines.
///
/// A deadline that moves later, as nearly all do, does not touch the timer: it goes off early and
/// is set again then. So a busy connection registers no timer for each request.
pub struct Watchdog<'a>(pub Pin<&'a mut Sleep>);

impl Watchdog<'_> {
    pub fn reborrow(&mut self) -> Watchdog<'_> {
        Watchdog(self.0.as_mut())
    }

    /// The result of `work`, or `None` if the deadline passes first. `deadline` is asked again
    /// whenever the work pauses or the timer goes off.
    pub fn guard<F: Future>(
        &mut self,
        deadline: impl Fn() -> Instant,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = Option<F::Output>> {
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => self.poll_until(cx, deadline()).map(|()| None),
        })
    }

    pub fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let deadline = deadline.into();
        if deadline < self.0.deadline() {
            self.0.as_mut().reset(deadline);
        }
        loop {
            ready!(self.0.as_mut().poll(cx));
            if deadline <= self.0.deadline() {
                return Poll::Ready(());
            }
            self.0.as_mut().reset(deadline);
        }
    }
}
