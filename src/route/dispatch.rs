use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use super::Member;
use crate::url::Key;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Awaiting {
    Hit,
    Miss,
}

impl Awaiting {
    pub fn count_at(self, member: &Member) -> &AtomicU32 {
        match self {
            Self::Hit => &member.awaited_hits,
            Self::Miss => &member.awaited_misses,
        }
    }
}

/// A request that is in flight at a cache.
#[derive(Debug)]
pub struct Dispatch {
    pub(super) member: Arc<Member>,
    pub(super) key: Key,
    /// Set if the placement already records an answer, so that another need not be written.
    pub(super) is_known_holder: bool,
    pub(super) sent: Instant,
    /// How many requests were ahead of this one.
    pub(super) queue: u32,
    pub(super) awaiting: Option<Awaiting>,
    /// This request's part of [`Member::sending`].
    pub(super) sending: u64,
}

impl Dispatch {
    pub(super) fn set_sending(&mut self, bytes: u64) {
        let growth = bytes.wrapping_sub(std::mem::replace(&mut self.sending, bytes));
        self.member.sending.fetch_add(growth, Relaxed);
    }

    pub(super) fn stop_waiting(&mut self) -> Option<Awaiting> {
        let awaited = self.awaiting.take()?;
        awaited.count_at(&self.member).fetch_sub(1, Relaxed);
        Some(awaited)
    }
}

impl Drop for Dispatch {
    fn drop(&mut self) {
        self.stop_waiting();
        if self.sending > 0 {
            self.set_sending(0);
        }
        self.member.in_flight.fetch_sub(1, Relaxed);
    }
}
