//! Which cache subscribes to which page, and what each has yet to be told. No I/O and no clock.
//!
//! Changes are not queued. A subscription is marked as behind, and gets its page's current state
//! at the cache's next poll, so a slow cache costs no memory.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use l5_gateway_protocol::{
    Digest, MAX_PAGE, MAX_SUBSCRIPTIONS, Page, Poll, SessionId, SubscriptionId,
};
use l5_origin_client::CacheKey;
use tokio::sync::Notify;

use crate::purge::PurgePattern;

const MAX_SESSIONS: usize = 1024;

/// The memory that a subscription, and a watch with its task, take beside their URL and page.
const SUBSCRIPTION_OVERHEAD: usize = 256;
const WATCH_OVERHEAD: usize = 4096;

pub type Subscriber = (SessionId, SubscriptionId);

pub struct Subscriptions {
    sessions: HashMap<SessionId, Session>,
    watches: HashMap<CacheKey, Watch>,
    bytes: usize,
    limit: usize,
    max_sessions: usize,
}

struct Session {
    next_poll: u64,
    last_poll: Instant,
    subscriptions: HashMap<SubscriptionId, Subscription>,
    behind: BTreeSet<SubscriptionId>,
    wake: Arc<Notify>,
}

struct Subscription {
    key: CacheKey,
    held: Digest,
    is_served: bool,
    has_ended: bool,
}

#[derive(Default)]
struct Watch {
    /// This is `None` while the page is invalidated.
    page: Option<Arc<Page>>,
    /// These two fields show whether the check in progress may already be out of date.
    is_overtaken: bool,
    seen_meanwhile: Option<Digest>,
    subscribers: HashSet<Subscriber>,
    wake: Arc<Notify>,
}

/// What a subscriber is to be told.
pub enum Update {
    Current { page: Arc<Page>, held: Digest },
    Invalidated,
    Ended,
}

/// A limit on memory, sessions or subscriptions has been reached.
#[derive(Debug)]
pub struct LimitReached;

impl Subscriptions {
    pub fn new(limit: usize) -> Self {
        Self {
            sessions: HashMap::new(),
            watches: HashMap::new(),
            bytes: 0,
            limit,
            max_sessions: MAX_SESSIONS,
        }
    }

    /// If the page has no watch yet, returns its waker, and the caller must start the watch's task.
    pub fn subscribe(
        &mut self,
        now: Instant,
        key: &CacheKey,
        (session_id, id): Subscriber,
        held: Digest,
    ) -> Result<Option<Arc<Notify>>, LimitReached> {
        let is_new = !self.watches.contains_key(key);
        let size = subscription_size(key) + if is_new { watch_size(key) } else { 0 };
        let has_room = self.bytes + size <= self.limit;
        let session = self.session(now, session_id)?;
        if session.subscriptions.contains_key(&id) {
            return Ok(None);
        }
        if !has_room || session.subscriptions.len() >= MAX_SUBSCRIPTIONS {
            return Err(LimitReached);
        }
        let new = Subscription { key: key.clone(), held, is_served: false, has_ended: false };
        session.subscriptions.insert(id, new);
        session.fall_behind(id);
        self.bytes += size;
        let watch = self.watches.entry(key.clone()).or_default();
        watch.subscribers.insert((session_id, id));
        Ok(is_new.then(|| watch.wake.clone()))
    }

    /// Returns the poll's waker, or `None` if an answer was lost or the session is unknown.
    pub fn begin_poll(&mut self, now: Instant, poll: &Poll) -> Option<Arc<Notify>> {
        if poll.number > 0 && !self.sessions.contains_key(&poll.session) {
            return None;
        }
        let session = self.session(now, poll.session).ok()?;
        if session.next_poll != poll.number {
            return None;
        }
        session.next_poll = poll.number + 1;
        session.last_poll = now;
        let wake = session.wake.clone();
        poll.unsubscribe.iter().for_each(|&id| self.unsubscribe((poll.session, id)));
        Some(wake)
    }

    /// After these updates the cache serves no page that is known to have changed. A page that does
    /// not fit in this answer is invalidated until the next.
    pub fn take_updates(&mut self, session_id: SessionId) -> Option<Vec<(SubscriptionId, Update)>> {
        let session = self.sessions.get_mut(&session_id)?;
        let mut updates = Vec::new();
        let mut bytes = 0;
        for id in std::mem::take(&mut session.behind) {
            let Some(subscription) = session.subscriptions.get_mut(&id) else { continue };
            let page = self.watches.get(&subscription.key).and_then(|watch| watch.page.clone());
            match page {
                _ if subscription.has_ended => updates.push((id, Update::Ended)),
                Some(page) if bytes == 0 || bytes + page.size() <= MAX_PAGE => {
                    bytes += page.size();
                    let held = std::mem::replace(&mut subscription.held, page.body.digest());
                    subscription.is_served = true;
                    updates.push((id, Update::Current { page, held }));
                }
                later => {
                    session.behind.extend(later.map(|_| id));
                    if std::mem::take(&mut subscription.is_served) {
                        updates.push((id, Update::Invalidated));
                    }
                }
            }
        }
        for (id, _) in updates.iter().filter(|(_, update)| matches!(update, Update::Ended)) {
            self.unsubscribe((session_id, *id));
        }
        Some(updates)
    }

    pub fn end_sessions_silent_since(&mut self, time: Instant) {
        let silent = self.sessions.iter().filter(|(_, session)| session.last_poll < time);
        let subscribers: Vec<Subscriber> = silent
            .flat_map(|(&session, it)| it.subscriptions.keys().map(move |&id| (session, id)))
            .collect();
        subscribers.into_iter().for_each(|subscriber| self.unsubscribe(subscriber));
        self.sessions.retain(|_, session| session.last_poll >= time);
    }

    /// A stopping gateway receives no more purges, so it must renew no lease.
    pub fn close(&mut self) {
        self.max_sessions = 0;
        self.sessions.drain().for_each(|(_, session)| session.wake.notify_one());
    }

    /// Returns whether the page is invalidated, or `None` if it has no subscribers left.
    pub fn begin_check(&mut self, key: &CacheKey) -> Option<bool> {
        let watch = self.watches.get_mut(key).filter(|watch| !watch.subscribers.is_empty())?;
        watch.is_overtaken = false;
        watch.seen_meanwhile = None;
        Some(watch.page.is_none())
    }

    pub fn end_check(&mut self, key: &CacheKey, page: Arc<Page>) -> Result<(), LimitReached> {
        let Some(watch) = self.watches.get_mut(key) else { return Ok(()) };
        if watch.is_overtaken || watch.seen_meanwhile.is_some_and(|it| it != page.fingerprint()) {
            self.invalidate(key);
        } else if watch.page.as_ref().is_none_or(|old| old.fingerprint() != page.fingerprint()) {
            self.set_page(key, Some(page));
        }
        if self.bytes > self.limit { Err(LimitReached) } else { Ok(()) }
    }

    /// Only a watch's own task calls this, so that a page never has two tasks.
    pub fn end_watch(&mut self, key: &CacheKey) {
        self.set_page(key, None);
        let Some(watch) = self.watches.remove(key) else { return };
        self.bytes -= watch_size(key);
        for (session, id) in watch.subscribers {
            let session = self.sessions.get_mut(&session);
            let subscription = session.and_then(|session| session.subscriptions.get_mut(&id));
            subscription.into_iter().for_each(|subscription| subscription.has_ended = true);
        }
    }

    /// Records the version that a client's request has just fetched, so that no older one is
    /// pushed.
    pub fn note_fetched(&mut self, key: &CacheKey, fingerprint: Digest) {
        let Some(watch) = self.watches.get_mut(key) else { return };
        watch.seen_meanwhile = Some(fingerprint);
        if watch.page.as_ref().is_some_and(|page| page.fingerprint() != fingerprint) {
            self.invalidate(key);
        }
    }

    pub fn invalidate(&mut self, key: &CacheKey) {
        let Some(watch) = self.watches.get_mut(key) else { return };
        watch.is_overtaken = true;
        watch.wake.notify_one();
        self.set_page(key, None);
    }

    pub fn invalidate_matching(&mut self, pattern: &PurgePattern) -> usize {
        let meant = self.watches.keys().filter(|key| pattern.covers(key.target()));
        let keys: Vec<CacheKey> = meant.cloned().collect();
        keys.iter().for_each(|key| self.invalidate(key));
        keys.len()
    }

    pub fn pages(&self) -> usize {
        self.watches.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn set_page(&mut self, key: &CacheKey, page: Option<Arc<Page>>) {
        let Some(watch) = self.watches.get_mut(key) else { return };
        let size = |page: &Option<Arc<Page>>| page.as_ref().map_or(0, |page| page.size());
        self.bytes = self.bytes + size(&page) - size(&watch.page);
        watch.page = page;
        for (session, id) in &watch.subscribers {
            self.sessions.get_mut(session).into_iter().for_each(|it| it.fall_behind(*id));
        }
    }

    fn session(&mut self, now: Instant, id: SessionId) -> Result<&mut Session, LimitReached> {
        if self.sessions.len() >= self.max_sessions && !self.sessions.contains_key(&id) {
            return Err(LimitReached);
        }
        Ok(self.sessions.entry(id).or_insert_with(|| Session {
            next_poll: 0,
            last_poll: now,
            subscriptions: HashMap::new(),
            behind: BTreeSet::new(),
            wake: Arc::default(),
        }))
    }

    fn unsubscribe(&mut self, (session_id, id): Subscriber) {
        let Some(session) = self.sessions.get_mut(&session_id) else { return };
        let Some(Subscription { key, .. }) = session.subscriptions.remove(&id) else { return };
        session.behind.remove(&id);
        self.bytes -= subscription_size(&key);
        if let Some(watch) = self.watches.get_mut(&key)
            && watch.subscribers.remove(&(session_id, id))
            && watch.subscribers.is_empty()
        {
            watch.wake.notify_one();
        }
    }
}

impl Session {
    fn fall_behind(&mut self, id: SubscriptionId) {
        self.behind.insert(id);
        self.wake.notify_one();
    }
}

fn subscription_size(key: &CacheKey) -> usize {
    SUBSCRIPTION_OVERHEAD + key.url.len()
}

fn watch_size(key: &CacheKey) -> usize {
    WATCH_OVERHEAD + key.url.len()
}

#[cfg(test)]
mod tests;
