//! A body that any number of clients can read while it is still arriving.
//!
//! The body fills at the origin's pace, and each reader goes at its own. If the body outgrows the
//! store, the rest is streamed to the current readers and is not kept.

use std::collections::HashMap;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use l5_http::pipe::CutShort;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::MemoryCharge;

/// The memory that a segment takes beside its bytes.
pub const SEGMENT_OVERHEAD: usize = 96;

/// Sends one reader the part of a body that is not kept.
pub struct OverflowSender {
    segments: mpsc::Sender<Option<Bytes>>,
    /// Counts the reader's progress, to tell a slow reader from a stalled one.
    steps: Arc<AtomicU64>,
}

impl OverflowSender {
    /// Sends a segment, or `None` for the end. Returns false if the reader has gone or has stalled.
    pub async fn send(&self, segment: Option<Bytes>, stall_timeout: Option<Duration>) -> bool {
        let mut sent = pin!(self.segments.send(segment));
        let Some(stall_timeout) = stall_timeout else { return sent.await.is_ok() };
        loop {
            let before = self.steps.load(Relaxed);
            match tokio::time::timeout(stall_timeout, &mut sent).await {
                Ok(outcome) => return outcome.is_ok(),
                Err(_) if self.steps.load(Relaxed) == before => return false,
                Err(_) => {}
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Filling,
    Complete,
    /// The body failed, or is too large to keep.
    Abandoned,
}

pub struct Content(Mutex<State>);

struct State {
    stage: Stage,
    /// Each segment comes with its offset in the body.
    segments: Vec<(u64, Bytes)>,
    filled: u64,
    /// The length that the origin declared.
    declared: Option<u64>,
    /// The readers that began before the body was complete, with wakers for those that have caught
    /// up.
    followers: HashMap<u64, (OverflowSender, Option<Waker>)>,
    next_follower: u64,
    charge: MemoryCharge,
}

impl State {
    fn wake_followers(&mut self) {
        self.followers.values_mut().filter_map(|(_, waker)| waker.take()).for_each(Waker::wake);
    }

    fn len(&self) -> Option<u64> {
        if self.stage == Stage::Complete { Some(self.filled) } else { self.declared }
    }
}

impl Content {
    pub fn new(declared: Option<u64>, charge: MemoryCharge) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            stage: Stage::Filling,
            segments: Vec::new(),
            filled: 0,
            declared,
            followers: HashMap::new(),
            next_follower: 0,
            charge,
        })))
    }

    pub fn is_complete(&self) -> bool {
        self.0.lock().stage == Stage::Complete
    }

    pub fn is_abandoned(&self) -> bool {
        self.0.lock().stage == Stage::Abandoned
    }

    pub fn append(&self, data: &[u8], charge: MemoryCharge) {
        // The data is copied, because a slice would keep the connection's whole read buffer alive.
        let segment = Bytes::copy_from_slice(data);
        let state = &mut *self.0.lock();
        state.charge.absorb(charge);
        state.segments.push((state.filled, segment));
        state.filled += data.len() as u64;
        // A client that has every byte may ask again before the origin's stream is seen to end.
        if state.declared == Some(state.filled) {
            state.stage = Stage::Complete;
        }
        state.wake_followers();
    }

    pub fn complete(&self) {
        let mut state = self.0.lock();
        state.wake_followers();
        state.segments.shrink_to_fit();
        state.stage = Stage::Complete;
        state.followers = HashMap::new();
    }

    /// Stops filling, and returns a sender for each reader. Dropping a sender cuts its reader off.
    pub fn abandon(&self) -> Vec<OverflowSender> {
        let mut state = self.0.lock();
        state.wake_followers();
        state.stage = Stage::Abandoned;
        state.followers.drain().map(|(_, (overflow, _))| overflow).collect()
    }

    /// Returns a reader from the start, or `None` if the body was abandoned.
    pub fn reader(self: &Arc<Self>) -> Option<ContentReader> {
        let state = &mut *self.0.lock();
        let following = match state.stage {
            Stage::Abandoned => return None,
            Stage::Complete => None,
            Stage::Filling => {
                let (segments, receiver) = mpsc::channel(1);
                let steps = Arc::<AtomicU64>::default();
                state.next_follower += 1;
                state.followers.insert(
                    state.next_follower,
                    (OverflowSender { segments, steps: steps.clone() }, None),
                );
                Some(Following {
                    id: state.next_follower,
                    overflow: receiver,
                    overflowed: 0,
                    steps,
                })
            }
        };
        Some(ContentReader { content: self.clone(), position: 0, end: state.len(), following })
    }
}

pub struct ContentReader {
    content: Arc<Content>,
    position: u64,
    end: Option<u64>,
    following: Option<Following>,
}

struct Following {
    id: u64,
    overflow: mpsc::Receiver<Option<Bytes>>,
    overflowed: u64,
    steps: Arc<AtomicU64>,
}

impl ContentReader {
    /// The bytes left to read, if that is known.
    pub fn remaining(&self) -> Option<u64> {
        self.end.map(|end| end - self.position)
    }

    pub fn narrow(&mut self, range: Range<u64>) {
        self.position = range.start;
        self.end = Some(range.end);
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, CutShort>>> {
        while self.remaining() != Some(0) {
            let Some((offset, segment)) = ready!(self.poll_segment(cx))? else { break };
            if let Some(following) = &self.following {
                following.steps.fetch_add(1, Relaxed);
            }
            let within =
                |position: u64| position.saturating_sub(offset).min(segment.len() as u64) as usize;
            let wanted = segment.slice(within(self.position)..within(self.end.unwrap_or(u64::MAX)));
            if !wanted.is_empty() {
                self.position += wanted.len() as u64;
                return Poll::Ready(Some(Ok(wanted)));
            }
        }
        Poll::Ready(None)
    }

    fn poll_segment(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<(u64, Bytes)>, CutShort>> {
        let mut state = self.content.0.lock();
        if self.position < state.filled {
            let after = state.segments.partition_point(|(offset, _)| *offset <= self.position);
            return Poll::Ready(Ok(Some(state.segments[after - 1].clone())));
        }
        match (state.stage, &mut self.following) {
            (Stage::Complete, _) | (_, None) => Poll::Ready(Ok(None)),
            (Stage::Filling, Some(Following { id, .. })) => {
                state
                    .followers
                    .entry(*id)
                    .and_modify(|(_, waker)| *waker = Some(cx.waker().clone()));
                Poll::Pending
            }
            (Stage::Abandoned, Some(Following { overflow, overflowed, .. })) => {
                let segment = ready!(overflow.poll_recv(cx)).ok_or(CutShort)?;
                let offset = state.filled + *overflowed;
                *overflowed += segment.as_ref().map_or(0, |segment| segment.len() as u64);
                Poll::Ready(Ok(segment.map(|segment| (offset, segment))))
            }
        }
    }
}

impl Drop for ContentReader {
    fn drop(&mut self) {
        if let Some(following) = &self.following {
            self.content.0.lock().followers.remove(&following.id);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;
    use crate::store::budget::MemoryBudget;

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_is_waited_for_and_a_stalled_one_is_not() {
        let second = Duration::from_secs(1);
        let charge = || MemoryBudget::new(0).try_charge(0).unwrap();
        for (pause, waited_for) in [(second, true), (100 * second, false)] {
            let content = Content::new(None, charge());
            let mut reader = content.reader().unwrap();
            (0..50).for_each(|_| content.append(b"kept", charge()));
            let overflow = content.abandon().remove(0);
            tokio::spawn(async move {
                while poll_fn(|cx| reader.poll_next(cx)).await.is_some() {
                    tokio::time::sleep(pause).await;
                }
            });
            assert!(overflow.send(Some("more".into()), Some(10 * second)).await);
            assert_eq!(overflow.send(None, Some(10 * second)).await, waited_for);
        }
    }
}
