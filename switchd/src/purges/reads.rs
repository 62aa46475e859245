//! Requests that are at a cache when their URL is written. Such a request may bring the old page
//! into the cache after its PURGE, so the cache stays barred until the request has ended and another
//! PURGE has been answered.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::time::Instant;

use lbl5::url::Key;

use super::{PurgeTarget, Purges};

const COUNT_BITS: u32 = 22;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
const ONE_EARLIER: u64 = 1 << COUNT_BITS;
const ONE_WRITE: u64 = 1 << (2 * COUNT_BITS);

/// Counts the reads in flight for all URLs that hash to one slot, in one word so that it needs no lock:
///
/// | bits | count |
/// |---|---|
/// | top 20 | the writes so far, wrapping |
/// | middle 22 | the reads that began before the last write, and have not noticed it yet |
/// | low 22 | the other reads |
#[derive(Default)]
pub(super) struct ReadCount(AtomicU64);

impl ReadCount {
    pub fn note_write(&self) {
        self.update(|word| {
            (word & !COUNT_MASK).wrapping_add(ONE_WRITE) + (word & COUNT_MASK) * ONE_EARLIER
        });
    }

    /// Whether some request has yet to learn of the last write.
    pub fn has_earlier(&self) -> bool {
        self.0.load(Acquire) >> COUNT_BITS & COUNT_MASK > 0
    }

    fn writes(&self) -> u64 {
        self.0.load(Acquire) / ONE_WRITE
    }

    /// Gives the count of writes, which [`Self::leave`] needs.
    fn enter(&self) -> u64 {
        self.0.fetch_add(1, AcqRel) / ONE_WRITE
    }

    /// False, with nothing changed, if there has been a write.
    fn try_leave(&self, writes: u64) -> bool {
        let leave =
            |word: u64| (word / ONE_WRITE == writes && word & COUNT_MASK > 0).then(|| word - 1);
        self.0.fetch_update(AcqRel, Acquire, leave).is_ok()
    }

    fn leave(&self, writes: u64) {
        if !self.try_leave(writes) {
            self.0.fetch_sub(ONE_EARLIER, AcqRel);
        }
    }

    fn update(&self, change: impl Fn(u64) -> u64) {
        let _ = self.0.fetch_update(AcqRel, Acquire, |word| Some(change(word)));
    }
}

/// One request at a cache. It counts as in flight until it hits, or else until this is dropped.
pub struct InFlightRead<'a> {
    purges: &'a Purges,
    key: Key,
    cache: usize,
    sent: Instant,
    /// The slot's count of writes when this read last entered it. `None` once the read has left.
    writes: Cell<Option<u64>>,
    /// Whether this read bars its cache from the URL.
    is_barring: Cell<bool>,
}

impl Purges {
    pub fn begin_read(&self, sent: Instant, key: Key, target: &PurgeTarget) -> InFlightRead<'_> {
        let writes = Some(self.slot(key).reads.enter()).into();
        InFlightRead { purges: self, key, cache: target.id, sent, writes, is_barring: false.into() }
    }
}

impl InFlightRead<'_> {
    /// A write does not know at which caches the older reads are, so it bars the URL from all of them.
    /// Here a read names its own cache, which lets the others back. A long read calls this several
    /// times a second.
    pub fn check_for_write(&self) {
        let reads = &self.purges.slot(self.key).reads;
        if let Some(writes) = self.writes.get().filter(|&writes| writes != reads.writes()) {
            self.writes.set(Some(reads.enter()));
            self.bar_if_written();
            reads.leave(writes);
        }
    }

    /// Notes that the cache has answered from its store, and so is fetching nothing.
    pub fn note_hit(&self) {
        if let Some(writes) = self.writes.take() {
            self.purges.slot(self.key).reads.leave(writes);
        }
    }

    fn bar_if_written(&self) {
        if !self.is_barring.get()
            && let Some(mut record) = self.purges.records.get_mut(&self.key)
        {
            self.is_barring.set(record.purge.begin_old_read(self.cache, self.sent));
        }
    }
}

impl Drop for InFlightRead<'_> {
    fn drop(&mut self) {
        let reads = &self.purges.slot(self.key).reads;
        if let Some(writes) = self.writes.get()
            && !reads.try_leave(writes)
        {
            self.bar_if_written();
            reads.leave(writes);
        }
        if self.is_barring.get()
            && let Some(mut record) = self.purges.records.get_mut(&self.key)
        {
            record.purge.end_old_read(Instant::now(), self.cache);
            self.purges.request_purges(self.key, &mut record.purge);
        }
    }
}
