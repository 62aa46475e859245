//! Which caches still owe a purge after a write. docs/concepts/purging.md says what is promised.
//!
//! A written URL is kept off every cache at once, and every cache is sent a PURGE: a digest says
//! what is worth routing to, and not what a cache can serve. A cache gets requests for the URL
//! again when it has answered.
//!
//! A pending purge outlives a change of the farm, so the caller numbers the caches in a way that
//! does too. The numbers must fit a [`CacheSet`].

use std::time::{Duration, Instant};

use crate::route::CacheSet;

/// How a written URL stands with one cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// The cache has no old copy.
    Purged,
    /// The cache cannot purge, so it is barred until the hold ends.
    Unable,
    /// The cache has not answered yet.
    Awaited,
}

/// How long a pending purge is kept.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Retention {
    /// How long a cache that cannot purge is barred.
    pub hold: Duration,
    /// The least time, so that a cache that joins is told of recent writes too.
    pub at_least: Duration,
    /// Whether to give up on caches that have not answered within the hold.
    pub is_short_of_room: bool,
}

impl Retention {
    /// With room to spare.
    pub fn new(hold: Duration, at_least: Duration) -> Self {
        Self { hold, at_least, is_short_of_room: false }
    }
}

/// What becomes of a pending purge at a review.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Review {
    /// No cache can have an old copy, and the record may go.
    Settled,
    /// Keep the record, and review it again by this time.
    Keep(Instant),
    /// The record must go to make room, though some cache has not answered.
    GivenUp,
}

/// One written URL, and how it stands with each cache.
#[derive(Clone, Debug)]
pub struct PendingPurge {
    written: Instant,
    /// The answer to a PURGE that was sent before this time settles nothing.
    valid_from: Instant,
    purged: CacheSet,
    unable: CacheSet,
    /// The cache of each request that began before the write and has not ended.
    old_reads: Vec<usize>,
}

impl PendingPurge {
    const MIN_REVIEW_INTERVAL: Duration = Duration::from_secs(1);

    /// For a URL that was written at `now`.
    pub fn new(now: Instant) -> Self {
        Self {
            written: now,
            valid_from: now,
            purged: CacheSet::default(),
            unable: CacheSet::default(),
            old_reads: Vec::new(),
        }
    }

    /// Notes another write. Every cache must be purged anew.
    pub fn handle_write(&mut self, now: Instant) {
        *self = Self { old_reads: std::mem::take(&mut self.old_reads), ..Self::new(now) };
    }

    /// Notes that a cache has joined under this number. It may have an old copy.
    pub fn handle_join(&mut self, cache: usize) {
        self.purged.remove(cache);
        self.unable.remove(cache);
    }

    /// Notes that the cache takes no PURGE at all.
    pub fn handle_unable(&mut self, cache: usize) {
        self.unable.insert(cache);
    }

    /// Notes the answer to a PURGE that was `sent` at that time.
    pub fn handle_answer(&mut self, cache: usize, sent: Instant, has_purged: bool) {
        if sent >= self.valid_from {
            if has_purged { &mut self.purged } else { &mut self.unable }.insert(cache);
        }
    }

    /// Notes a request that is at a cache. If it was `sent` before the write, it may store the old
    /// page: the cache is then barred until [`Self::end_old_read`], and the result is true.
    pub fn begin_old_read(&mut self, cache: usize, sent: Instant) -> bool {
        let is_old = sent < self.written;
        self.old_reads.extend(is_old.then_some(cache));
        is_old
    }

    /// Notes that such a request has ended. Its cache must be purged again.
    pub fn end_old_read(&mut self, now: Instant, cache: usize) {
        if let Some(position) = self.old_reads.iter().position(|&other| other == cache) {
            self.old_reads.swap_remove(position);
        }
        self.valid_from = now;
        self.purged.remove(cache);
    }

    /// The caches that are still to be sent a PURGE.
    pub fn awaited(&self) -> CacheSet {
        self.purged.union(self.unable).complement()
    }

    /// The caches that may be asked for the URL.
    pub fn usable(&self) -> CacheSet {
        let mut usable = self.purged;
        self.old_reads.iter().for_each(|&cache| usable.remove(cache));
        usable
    }

    /// How the URL stands with one cache.
    pub fn progress(&self, cache: usize) -> Progress {
        match (self.purged.contains(cache), self.unable.contains(cache)) {
            (true, _) => Progress::Purged,
            (false, true) => Progress::Unable,
            (false, false) => Progress::Awaited,
        }
    }

    /// Ends the hold if its time has come, and says whether the record is still needed.
    /// `may_have_old_reads` covers requests that [`Self::begin_old_read`] has not been told of yet.
    pub fn review(
        &mut self,
        now: Instant,
        farm: CacheSet,
        may_have_old_reads: bool,
        retention: Retention,
    ) -> Review {
        let hold_ends = self.written + retention.hold;
        if now >= hold_ends {
            self.purged = self.purged.union(self.unable);
        }
        let kept_until = self.written + retention.at_least.min(retention.hold);
        let is_being_read = may_have_old_reads || !self.old_reads.is_empty();
        let all_have_purged = farm.intersection(self.purged.complement()).count() == 0;
        if now >= kept_until && all_have_purged && !is_being_read {
            return Review::Settled;
        }
        if now >= hold_ends && retention.is_short_of_room {
            return Review::GivenUp;
        }
        let latest = now + retention.at_least.max(Self::MIN_REVIEW_INTERVAL);
        let due = [kept_until, hold_ends].into_iter().filter(|&time| time > now);
        Review::Keep(due.fold(latest, Instant::min))
    }
}

#[cfg(test)]
mod tests;
