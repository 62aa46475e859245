//! The pages from a gateway. A page is eager (pushed) if it is requested more often than it
//! changes, and otherwise lazy (validated at each request). See sections 3.1 and 3.4 of the
//! eager-update paper. This module has no I/O and no clock.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use l5_gateway_protocol::{
    CacheId, Digest, MAX_SUBSCRIPTIONS, Page, PageChange, Poll, ProtocolError, PushBatch,
    SessionId, SubscriptionId,
};
use l5_http::SizedLru;
use l5_origin_client::CacheKey;
use lbl5::digest::Holding;

/// A page's counts halve at this sum, so that only its last few dozen events decide its mode.
const MAX_EVENTS: u32 = 32;

/// An idle page that never changes would otherwise stay subscribed for ever.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// How long a subscription may go without a current page.
const INVALIDATED_TIMEOUT: Duration = Duration::from_secs(60);

/// A page stays lazy for this long after the gateway has declined or ended its subscription.
const PAUSE_BEFORE_RETRY: Duration = Duration::from_secs(2);

pub struct PageStore {
    memory: usize,
    /// Lazy pages get whatever memory the eager pages leave.
    lazy: SizedLru<CacheKey, PageRecord>,
    eager: SizedLru<CacheKey, EagerPage>,
    subscribed: HashMap<SubscriptionId, CacheKey>,
    cache: CacheId,
    /// This counter numbers both sessions and subscriptions.
    serial: u64,
    session: Session,
    /// When a page was last purged, indexed by the first byte of its hash.
    purged: Box<[Option<Instant>; 256]>,
}

struct PageRecord {
    page: Arc<Page>,
    /// The last version that was counted, whether it was fetched or pushed.
    version: Digest,
    requests: u32,
    updates: u32,
    last_requested: Instant,
    /// When the origin is last known to have had this page.
    confirmed: Instant,
    lazy_until: Instant,
}

/// An eager page changes only by pushes, since each push is a delta from the last.
struct EagerPage {
    record: PageRecord,
    id: SubscriptionId,
    is_current: bool,
    since: Instant,
}

#[derive(Default)]
struct Session {
    serial: u64,
    polls: u64,
    lease: Option<Range<Instant>>,
    unsubscribe: Vec<SubscriptionId>,
}

pub enum HeldPage {
    /// The page may be served without asking, and arrived this long ago.
    Leased(Arc<Page>, Duration),
    /// The page was last known to be current this long ago.
    ToValidate(Arc<Page>, Duration),
}

pub struct Subscription {
    pub session: SessionId,
    pub id: SubscriptionId,
    pub held: Digest,
}

#[derive(Default)]
pub struct PushTotals {
    pub pages: u64,
    pub new_bytes: u64,
}

impl PageStore {
    pub fn new(cache: CacheId, memory: usize, for_eager: usize) -> Self {
        let lazy = SizedLru::new(memory);
        let eager = SizedLru::new(for_eager);
        let (subscribed, session) = Default::default();
        Self {
            memory,
            lazy,
            eager,
            subscribed,
            cache,
            serial: 0,
            session,
            purged: [None; 256].into(),
        }
    }

    /// Looks a page up. A request that needs validation is counted later, by [`Self::note_fetch`].
    pub fn look_up(
        &mut self,
        now: Instant,
        key: &CacheKey,
        request: &HeaderMap,
        max_age: Duration,
    ) -> Option<HeldPage> {
        let Some(eager) = self.eager.get(key) else {
            let record =
                self.lazy.get(key).filter(|record| record.page.is_shareable_with(request))?;
            return Some(HeldPage::ToValidate(record.page.clone(), now - record.confirmed));
        };
        let page =
            Some(eager.record.page.clone()).filter(|page| page.is_shareable_with(request))?;
        let is_leased = self.session.lease.as_ref().is_some_and(|lease| now < lease.end);
        if !(eager.is_current && is_leased && now - eager.since < max_age) {
            return Some(HeldPage::ToValidate(page, now - eager.confirmed(&self.session)));
        }
        eager.record.count_request(now);
        Some(HeldPage::Leased(page, now - eager.since))
    }

    /// Records a fetched page, with the times of its request and its arrival. The caller must
    /// subscribe if the page has become eager.
    pub fn note_fetch(
        &mut self,
        Range { start: asked, end: now }: Range<Instant>,
        key: &CacheKey,
        page: &Arc<Page>,
    ) -> Option<Subscription> {
        if self.purged[usize::from(key.hash.to_bytes()[0])].is_some_and(|purged| purged >= asked) {
            return None;
        }
        let version = page.body.digest();
        if let Some(EagerPage { record, is_current, since, .. }) = self.eager.get(key) {
            record.count_request(now);
            // Unless a push has overtaken this answer, the gateway has a push to follow it.
            if *since <= asked || !*is_current {
                record.count_version(version);
                if *is_current && record.page.fingerprint() != page.fingerprint() {
                    *is_current = false;
                    *since = now;
                }
            }
            return None;
        }
        let mut record = self.lazy.remove(key).unwrap_or_else(|| PageRecord::new(now, page));
        let last_requested = record.last_requested;
        record.count_request(now);
        record.count_version(version);
        record.page = page.clone();
        record.confirmed = asked;
        let size = size(key, page);
        if !(record.should_be_eager()
            && now >= record.lazy_until
            && self.make_room(size, last_requested))
        {
            self.lazy.put(key.clone(), record, size);
            return None;
        }
        self.serial += 1;
        let id = SubscriptionId(self.serial);
        self.subscribed.insert(id, key.clone());
        self.eager.put(key.clone(), EagerPage { record, id, is_current: false, since: now }, size);
        self.fit_lazy();
        Some(Subscription { session: self.session_id(), id, held: version })
    }

    /// Returns `None` if there is nothing to poll for.
    pub fn next_poll(&mut self, timeout: Duration) -> Option<Poll> {
        if self.eager.count() == 0 && self.session.unsubscribe.is_empty() {
            self.end_session();
            return None;
        }
        let session = self.session_id();
        let number = self.session.polls;
        self.session.polls += 1;
        let from = self.session.unsubscribe.len().saturating_sub(l5_gateway_protocol::MAX_EVICTED);
        Some(Poll {
            session,
            number,
            unsubscribe: self.session.unsubscribe.split_off(from),
            timeout,
        })
    }

    /// The lease runs from when the poll was `sent`, so no network delay can lengthen it.
    pub fn apply_pushes(
        &mut self,
        sent: Instant,
        now: Instant,
        PushBatch { lease, changes }: PushBatch,
        append_via: impl Fn(&mut HeaderMap),
    ) -> PushTotals {
        let mut pushed = PushTotals::default();
        for (id, change) in changes {
            let Some(key) = self.subscribed.get(&id).cloned() else {
                self.unsubscribe(id);
                continue;
            };
            match self.apply(now, &key, change, &append_via) {
                Ok(Some(new_bytes)) => {
                    (pushed.pages, pushed.new_bytes) =
                        (pushed.pages + 1, pushed.new_bytes + new_bytes)
                }
                Ok(None) => {}
                Err(_) => self.end_subscription(now, id),
            }
        }
        self.session.lease = sent.checked_add(lease).map(|end| sent..end);
        pushed
    }

    pub fn end_subscription(&mut self, now: Instant, id: SubscriptionId) {
        let Some(key) = self.subscribed.get(&id).cloned() else { return };
        let eager = self.eager.peek(&key);
        eager.into_iter().for_each(|it| it.record.lazy_until = now + PAUSE_BEFORE_RETRY);
        self.make_lazy(&key);
    }

    /// Makes every page lazy until its next request.
    pub fn end_session(&mut self) {
        while let Some((key, eager)) = self.eager.pop_oldest() {
            self.demote(key, eager);
        }
        self.serial += 1;
        self.session = Session { serial: self.serial, ..Session::default() };
    }

    /// Purges a page, and returns false if it was not held.
    pub fn purge(&mut self, now: Instant, key: &CacheKey) -> bool {
        self.purged[usize::from(key.hash.to_bytes()[0])] = Some(now);
        let was_eager = self.make_lazy(key);
        self.lazy.remove(key).is_some() || was_eager
    }

    pub fn sweep(&mut self, now: Instant) {
        let is_over = |eager: &EagerPage| {
            now >= eager.record.last_requested + IDLE_TIMEOUT
                || !eager.is_current && now >= eager.since + INVALIDATED_TIMEOUT
        };
        let over = self.eager.iter().filter(|(_, eager)| is_over(eager));
        let keys: Vec<CacheKey> = over.map(|(key, _)| key.clone()).collect();
        keys.iter().for_each(|key| _ = self.make_lazy(key));
    }

    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        let eager = self.eager.iter().map(|(key, eager)| (key, &eager.record));
        let all = eager.chain(self.lazy.iter());
        all.map(|(key, record)| Holding { key: key.hash, requests: record.requests })
    }

    /// Returns the numbers of eager pages and of lazy pages.
    pub fn counts(&self) -> (usize, usize) {
        (self.eager.count(), self.lazy.count())
    }

    pub fn bytes(&self) -> usize {
        self.eager.bytes() + self.lazy.bytes()
    }

    /// Applies a change. If it carries a page, returns the size of a new version, or 0 for the
    /// same.
    fn apply(
        &mut self,
        now: Instant,
        key: &CacheKey,
        change: PageChange,
        append_via: impl Fn(&mut HeaderMap),
    ) -> Result<Option<u64>, ProtocolError> {
        let Some(eager) = self.eager.peek(key) else { return Ok(None) };
        eager.record.confirmed = eager.confirmed(&self.session);
        let EagerPage { record, is_current, since, .. } = eager;
        *is_current = false;
        *since = now;
        let (fields, patch) = match change {
            PageChange::Current(fields, patch) => (fields, patch),
            PageChange::Invalidated => return Ok(None),
            PageChange::Ended => return Err(ProtocolError::Declined),
        };
        let old = &record.page.body;
        let mut page = Page::new(fields, patch.apply(patch.base.map(|_| old))?)?;
        let new_bytes = if page.body.digest() == old.digest() { 0 } else { page.body.size() };
        append_via(&mut page.headers);
        record.count_version(page.body.digest());
        record.page = page.into();
        *is_current = true;
        let stays = record.should_be_eager();
        let size = size(key, &record.page);
        if !stays || !self.eager.could_hold(size) {
            self.make_lazy(key);
        }
        self.eager.resize(key, size).into_iter().for_each(|(key, it)| self.demote(key, it));
        self.fit_lazy();
        Ok(Some(new_bytes as u64))
    }

    /// Demotes only the pages that have not been requested since the new page last was.
    fn make_room(&mut self, size: usize, last_requested: Instant) -> bool {
        while !self.eager.has_room_for(size) || self.eager.count() >= MAX_SUBSCRIPTIONS {
            let oldest = self.eager.iter().next_back().filter(|_| self.eager.could_hold(size));
            match oldest.filter(|(_, eager)| eager.record.last_requested < last_requested) {
                Some((key, _)) => self.make_lazy(&key.clone()),
                None => return false,
            };
        }
        true
    }

    fn make_lazy(&mut self, key: &CacheKey) -> bool {
        self.eager.remove(key).map(|eager| self.demote(key.clone(), eager)).is_some()
    }

    fn demote(&mut self, key: CacheKey, eager: EagerPage) {
        let confirmed = eager.confirmed(&self.session);
        let EagerPage { record, id, .. } = eager;
        let record = PageRecord { confirmed, ..record };
        self.subscribed.remove(&id);
        self.unsubscribe(id);
        self.fit_lazy();
        let size = size(&key, &record.page);
        self.lazy.put(key, record, size);
    }

    /// A subscription that does not fit in the list is ended at its next push instead.
    fn unsubscribe(&mut self, id: SubscriptionId) {
        if self.session.unsubscribe.len() < MAX_SUBSCRIPTIONS {
            self.session.unsubscribe.push(id);
        }
    }

    fn fit_lazy(&mut self) {
        self.lazy.set_limit(self.memory.saturating_sub(self.eager.bytes()));
    }

    fn session_id(&self) -> SessionId {
        SessionId { cache: self.cache, serial: self.session.serial }
    }
}

impl EagerPage {
    fn confirmed(&self, session: &Session) -> Instant {
        let lease = session.lease.as_ref().filter(|_| self.is_current);
        lease.map_or(self.record.confirmed, |lease| lease.start.max(self.record.confirmed))
    }
}

impl PageRecord {
    fn new(now: Instant, page: &Arc<Page>) -> Self {
        let version = page.body.digest();
        let page = page.clone();
        Self {
            page,
            version,
            requests: 0,
            updates: 1,
            last_requested: now,
            confirmed: now,
            lazy_until: now,
        }
    }

    /// This is the paper's α < 1: the page has fewer updates than requests.
    fn should_be_eager(&self) -> bool {
        self.updates < self.requests
    }

    fn count_request(&mut self, now: Instant) {
        self.age();
        self.requests += 1;
        self.last_requested = now;
    }

    fn count_version(&mut self, version: Digest) {
        self.updates += u32::from(std::mem::replace(&mut self.version, version) != version);
    }

    fn age(&mut self) {
        if self.requests + self.updates >= MAX_EVENTS {
            self.requests /= 2;
            self.updates /= 2;
        }
    }
}

fn size(key: &CacheKey, page: &Page) -> usize {
    size_of::<EagerPage>() + key.url.len() + page.size()
}

#[cfg(test)]
mod tests;
