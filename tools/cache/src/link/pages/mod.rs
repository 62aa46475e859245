//! The pages, each eager or lazy by its updates over its requests (sections 3.1 and 3.4 of the
//! eager-update paper). No I/O and no clock.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use l5_gateway_protocol::{
    Change, ChildId, Digest, LinkError, MAX_SUBSCRIPTIONS, News, Page, Poll, SessionId,
    SubscriptionId,
};
use l5_http::Shelf;
use l5_origin_client::Name;
use lbl5::digest::Holding;

/// The counts halve at this sum, so that a page's class follows its last few dozen events.
const MAX_EVENTS: u32 = 32;

/// A page that never changes would otherwise be polled for ever.
const MAX_IDLE: Duration = Duration::from_secs(600);

/// How long a subscription may go without a current page.
const MAX_DOUBT: Duration = Duration::from_secs(60);

/// After the gateway has declined or ended a subscription.
const PAUSE_BEFORE_RETRY: Duration = Duration::from_secs(2);

pub struct Pages {
    memory: usize,
    /// Has whatever memory the eager pages leave.
    lazy: Shelf<Name, Record>,
    eager: Shelf<Name, Eager>,
    subscribed: HashMap<SubscriptionId, Name>,
    child: ChildId,
    /// Numbers sessions and subscriptions.
    serial: u64,
    session: Session,
    /// When a page was last purged, by a byte of its key.
    purged: Box<[Option<Instant>; 256]>,
}

struct Record {
    page: Arc<Page>,
    /// The last version that was counted, whether it was fetched or pushed.
    version: Digest,
    requests: u32,
    updates: u32,
    last_asked: Instant,
    /// When the origin is last known to have had this page.
    confirmed: Instant,
    lazy_until: Instant,
}

/// Its page changes only by pushes, since each is a delta from the last.
struct Eager {
    record: Record,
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

pub enum Held {
    /// It may be served without asking, and came this long ago.
    Leased(Arc<Page>, Duration),
    /// It was last known to be current this long ago.
    ToValidate(Arc<Page>, Duration),
}

pub struct Subscription {
    pub session: SessionId,
    pub id: SubscriptionId,
    pub held: Digest,
}

#[derive(Default)]
pub struct Pushed {
    pub pages: u64,
    pub new_bytes: u64,
}

impl Pages {
    pub fn new(child: ChildId, memory: usize, for_eager: usize) -> Self {
        let lazy = Shelf::new(memory);
        let eager = Shelf::new(for_eager);
        let (subscribed, session) = Default::default();
        Self {
            memory,
            lazy,
            eager,
            subscribed,
            child,
            serial: 0,
            session,
            purged: [None; 256].into(),
        }
    }

    /// What is here for a request. If that is to be validated, [`Self::note_fetch`] counts it.
    pub fn consult(
        &mut self,
        now: Instant,
        name: &Name,
        request: &HeaderMap,
        max_age: Duration,
    ) -> Option<Held> {
        let Some(eager) = self.eager.get(name) else {
            let record = self.lazy.get(name).filter(|record| record.page.suits(request))?;
            return Some(Held::ToValidate(record.page.clone(), now - record.confirmed));
        };
        let page = Some(eager.record.page.clone()).filter(|page| page.suits(request))?;
        let is_leased = self.session.lease.as_ref().is_some_and(|lease| now < lease.end);
        if !(eager.is_current && is_leased && now - eager.since < max_age) {
            return Some(Held::ToValidate(page, now - eager.confirmed(&self.session)));
        }
        eager.record.count_request(now);
        Some(Held::Leased(page, now - eager.since))
    }

    /// Takes the answer to a request that was sent when `asked`. The caller must subscribe if the
    /// page has become eager.
    pub fn note_fetch(
        &mut self,
        Range { start: asked, end: now }: Range<Instant>,
        name: &Name,
        page: &Arc<Page>,
    ) -> Option<Subscription> {
        if self.purged[usize::from(name.key.to_bytes()[0])].is_some_and(|purged| purged >= asked) {
            return None;
        }
        let version = page.body.digest();
        if let Some(Eager { record, is_current, since, .. }) = self.eager.get(name) {
            record.count_request(now);
            // Unless a push has overtaken this answer, the gateway has a push to follow it.
            if *since <= asked || !*is_current {
                record.count_version(version);
                if *is_current && record.page.edition() != page.edition() {
                    *is_current = false;
                    *since = now;
                }
            }
            return None;
        }
        let mut record = self.lazy.remove(name).unwrap_or_else(|| Record::new(now, page));
        let last_asked = record.last_asked;
        record.count_request(now);
        record.count_version(version);
        record.page = page.clone();
        record.confirmed = asked;
        let size = size(name, page);
        if !(record.deserves_pushes()
            && now >= record.lazy_until
            && self.make_room(size, last_asked))
        {
            self.lazy.put(name.clone(), record, size);
            return None;
        }
        self.serial += 1;
        let id = SubscriptionId(self.serial);
        self.subscribed.insert(id, name.clone());
        self.eager.put(name.clone(), Eager { record, id, is_current: false, since: now }, size);
        self.fit_lazy();
        Some(Subscription { session: self.session_id(), id, held: version })
    }

    /// `None` if there is nothing to hear of.
    pub fn next_poll(&mut self, patience: Duration) -> Option<Poll> {
        if self.eager.count() == 0 && self.session.unsubscribe.is_empty() {
            self.end_session();
            return None;
        }
        let session = self.session_id();
        let number = self.session.polls;
        self.session.polls += 1;
        let from = self.session.unsubscribe.len().saturating_sub(l5_gateway_protocol::MAX_CAST_OUT);
        Some(Poll {
            session,
            number,
            unsubscribe: self.session.unsubscribe.split_off(from),
            patience,
        })
    }

    /// The lease runs from when the poll was `sent`, so no delay on the way can lengthen it.
    pub fn take_news(
        &mut self,
        sent: Instant,
        now: Instant,
        News { lease, changes }: News,
        sign: impl Fn(&mut HeaderMap),
    ) -> Pushed {
        let mut pushed = Pushed::default();
        for (id, change) in changes {
            let Some(name) = self.subscribed.get(&id).cloned() else {
                self.unsubscribe(id);
                continue;
            };
            match self.apply(now, &name, change, &sign) {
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
        let Some(name) = self.subscribed.get(&id).cloned() else { return };
        let eager = self.eager.peek(&name);
        eager.into_iter().for_each(|it| it.record.lazy_until = now + PAUSE_BEFORE_RETRY);
        self.make_lazy(&name);
    }

    /// Each page is lazy until its next request.
    pub fn end_session(&mut self) {
        while let Some((name, eager)) = self.eager.pop_oldest() {
            self.shelve(name, eager);
        }
        self.serial += 1;
        self.session = Session { serial: self.serial, ..Session::default() };
    }

    /// False if it was not here.
    pub fn forget(&mut self, now: Instant, name: &Name) -> bool {
        self.purged[usize::from(name.key.to_bytes()[0])] = Some(now);
        let was_eager = self.make_lazy(name);
        self.lazy.remove(name).is_some() || was_eager
    }

    pub fn sweep(&mut self, now: Instant) {
        let is_over = |eager: &Eager| {
            now >= eager.record.last_asked + MAX_IDLE
                || !eager.is_current && now >= eager.since + MAX_DOUBT
        };
        let over = self.eager.iter().filter(|(_, eager)| is_over(eager));
        let names: Vec<Name> = over.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| _ = self.make_lazy(name));
    }

    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        let eager = self.eager.iter().map(|(name, eager)| (name, &eager.record));
        let all = eager.chain(self.lazy.iter());
        all.map(|(name, record)| Holding { key: name.key, requests: record.requests })
    }

    /// Of eager pages, and of lazy ones.
    pub fn counts(&self) -> (usize, usize) {
        (self.eager.count(), self.lazy.count())
    }

    pub fn bytes(&self) -> usize {
        self.eager.bytes() + self.lazy.bytes()
    }

    /// If a page came, the bytes of it that are a new version.
    fn apply(
        &mut self,
        now: Instant,
        name: &Name,
        change: Change,
        sign: impl Fn(&mut HeaderMap),
    ) -> Result<Option<u64>, LinkError> {
        let Some(eager) = self.eager.peek(name) else { return Ok(None) };
        eager.record.confirmed = eager.confirmed(&self.session);
        let Eager { record, is_current, since, .. } = eager;
        *is_current = false;
        *since = now;
        let (fields, patch) = match change {
            Change::Current(fields, patch) => (fields, patch),
            Change::InDoubt => return Ok(None),
            Change::Ended => return Err(LinkError::Declined),
        };
        let old = &record.page.body;
        let mut page = Page::new(fields, patch.apply(patch.base.map(|_| old))?)?;
        let new_bytes = if page.body.digest() == old.digest() { 0 } else { page.body.size() };
        sign(&mut page.headers);
        record.count_version(page.body.digest());
        record.page = page.into();
        *is_current = true;
        let stays = record.deserves_pushes();
        let size = size(name, &record.page);
        if !stays || !self.eager.could_hold(size) {
            self.make_lazy(name);
        }
        self.eager.resize(name, size).into_iter().for_each(|(name, it)| self.shelve(name, it));
        self.fit_lazy();
        Ok(Some(new_bytes as u64))
    }

    /// Only pages that have not been asked for since the newcomer last was make way for it.
    fn make_room(&mut self, size: usize, last_asked: Instant) -> bool {
        while !self.eager.has_room_for(size) || self.eager.count() >= MAX_SUBSCRIPTIONS {
            let oldest = self.eager.iter().next_back().filter(|_| self.eager.could_hold(size));
            match oldest.filter(|(_, eager)| eager.record.last_asked < last_asked) {
                Some((name, _)) => self.make_lazy(&name.clone()),
                None => return false,
            };
        }
        true
    }

    fn make_lazy(&mut self, name: &Name) -> bool {
        self.eager.remove(name).map(|eager| self.shelve(name.clone(), eager)).is_some()
    }

    fn shelve(&mut self, name: Name, eager: Eager) {
        let confirmed = eager.confirmed(&self.session);
        let Eager { record, id, .. } = eager;
        let record = Record { confirmed, ..record };
        self.subscribed.remove(&id);
        self.unsubscribe(id);
        self.fit_lazy();
        let size = size(&name, &record.page);
        self.lazy.put(name, record, size);
    }

    /// One that does not fit in the list is ended at its next push.
    fn unsubscribe(&mut self, id: SubscriptionId) {
        if self.session.unsubscribe.len() < MAX_SUBSCRIPTIONS {
            self.session.unsubscribe.push(id);
        }
    }

    fn fit_lazy(&mut self) {
        self.lazy.set_limit(self.memory.saturating_sub(self.eager.bytes()));
    }

    fn session_id(&self) -> SessionId {
        SessionId { child: self.child, serial: self.session.serial }
    }
}

impl Eager {
    fn confirmed(&self, session: &Session) -> Instant {
        let lease = session.lease.as_ref().filter(|_| self.is_current);
        lease.map_or(self.record.confirmed, |lease| lease.start.max(self.record.confirmed))
    }
}

impl Record {
    fn new(now: Instant, page: &Arc<Page>) -> Self {
        let (page, version) = (page.clone(), page.body.digest());
        Self {
            page,
            version,
            requests: 0,
            updates: 1,
            last_asked: now,
            confirmed: now,
            lazy_until: now,
        }
    }

    /// The paper's α < 1.
    fn deserves_pushes(&self) -> bool {
        self.updates < self.requests
    }

    fn count_request(&mut self, now: Instant) {
        self.age();
        self.requests += 1;
        self.last_asked = now;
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

fn size(name: &Name, page: &Page) -> usize {
    size_of::<Eager>() + name.url.len() + page.size()
}

#[cfg(test)]
mod tests;
