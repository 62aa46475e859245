//! During an upgrade the old process and the new both run. Each publishes its writes and drains
//! here, and the server passes them to the other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::broadcast;

/// A subscriber that falls further behind is sent the whole state again.
const BACKLOG: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum UpgradePeer {
    Predecessor,
    Successor,
}

#[derive(Clone)]
pub enum UpgradeMessage {
    Written(Arc<[u8]>),
    /// The URLs of one slot bypass the caches for so long, because there was no room to purge one.
    Closed(u16, Duration),
    Drained(String),
    Undrained(String),
}

pub struct UpgradeFeed {
    /// Each message has the peer that it came from, which need not be told.
    messages: broadcast::Sender<(UpgradeMessage, Option<UpgradePeer>)>,
    has_predecessor: AtomicBool,
    is_replaced: AtomicBool,
}

impl Default for UpgradeFeed {
    fn default() -> Self {
        Self {
            messages: broadcast::Sender::new(BACKLOG),
            has_predecessor: AtomicBool::new(false),
            is_replaced: AtomicBool::new(false),
        }
    }
}

impl UpgradeFeed {
    /// Calls `message` only if there is another process to tell.
    pub fn publish(&self, message: impl FnOnce() -> UpgradeMessage) {
        if self.messages.receiver_count() > 0 {
            let _ = self.messages.send((message(), None));
        }
    }

    /// Passes a message along a chain of upgrades.
    pub fn pass_on(&self, message: UpgradeMessage, from: UpgradePeer) {
        let _ = self.messages.send((message, Some(from)));
    }

    pub fn subscribe(&self) -> broadcast::Receiver<(UpgradeMessage, Option<UpgradePeer>)> {
        self.messages.subscribe()
    }

    pub fn is_flushed(&self) -> bool {
        self.messages.is_empty()
    }

    /// Whether a successor serves on this process's sockets.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Relaxed)
    }

    pub fn note_replaced(&self) {
        self.is_replaced.store(true, Relaxed);
    }

    pub fn has_predecessor(&self) -> bool {
        self.has_predecessor.load(Relaxed)
    }

    pub fn set_has_predecessor(&self, is_running: bool) {
        self.has_predecessor.store(is_running, Relaxed);
    }
}
