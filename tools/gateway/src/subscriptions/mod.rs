//! Who subscribes to which page, and what each has yet to be told. No I/O and no clock.
//!
//! Changes are not queued. A subscription is marked as behind, and is told how its page stands when
//! its cache next polls, so a slow cache costs no memory.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use l5_gateway_protocol::{
    Digest, MAX_PAGE, MAX_SUBSCRIPTIONS, Page, Poll, SessionId, SubscriptionId,
};
use l5_origin_client::Name;
use tokio::sync::Notify;

use crate::notice::Notice;

const MAX_SESSIONS: usize = 1024;

/// What a subscription and a watch, with its task, are charged beside their URL and page.
const SUBSCRIPTION_OVERHEAD: usize = 256;
const WATCH_OVERHEAD: usize = 4096;

pub type Subscriber = (SessionId, SubscriptionId);

pub struct Subscriptions {
    sessions: HashMap<SessionId, Session>,
    watches: HashMap<Name, Watch>,
    bytes: usize,
    limit: usize,
    max_sessions: usize,
}

struct Session {
    next_poll: u64,
    last_heard: Instant,
    subscriptions: HashMap<SubscriptionId, Subscription>,
    behind: BTreeSet<SubscriptionId>,
    wake: Arc<Notify>,
}

struct Subscription {
    name: Name,
    held: Digest,
    is_served: bool,
    has_ended: bool,
}

#[derive(Default)]
struct Watch {
    /// `None` while it is in doubt.
    page: Option<Arc<Page>>,
    /// Why the check under way may already be out of date.
    is_overtaken: bool,
    seen_meanwhile: Option<Digest>,
    subscribers: HashSet<Subscriber>,
    wake: Arc<Notify>,
}

/// What a subscriber is to be told.
pub enum Update {
    Current { page: Arc<Page>, held: Digest },
    InDoubt,
    Ended,
}

/// There is no room for another.
#[derive(Debug)]
pub struct Full;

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

    /// If nobody watches the page yet, the caller must, and is given what will wake it.
    pub fn subscribe(
        &mut self,
        now: Instant,
        name: &Name,
        (session_id, id): Subscriber,
        held: Digest,
    ) -> Result<Option<Arc<Notify>>, Full> {
        let is_new = !self.watches.contains_key(name);
        let size = subscription_size(name) + if is_new { watch_size(name) } else { 0 };
        let has_room = self.bytes + size <= self.limit;
        let session = self.session(now, session_id)?;
        if session.subscriptions.contains_key(&id) {
            return Ok(None);
        }
        if !has_room || session.subscriptions.len() >= MAX_SUBSCRIPTIONS {
            return Err(Full);
        }
        let new = Subscription { name: name.clone(), held, is_served: false, has_ended: false };
        session.subscriptions.insert(id, new);
        session.fall_behind(id);
        self.bytes += size;
        let watch = self.watches.entry(name.clone()).or_default();
        watch.subscribers.insert((session_id, id));
        Ok(is_new.then(|| watch.wake.clone()))
    }

    /// What wakes the poll. `None` if an answer was lost, or the session is not known.
    pub fn begin_poll(&mut self, now: Instant, poll: &Poll) -> Option<Arc<Notify>> {
        if poll.number > 0 && !self.sessions.contains_key(&poll.session) {
            return None;
        }
        let session = self.session(now, poll.session).ok()?;
        if session.next_poll != poll.number {
            return None;
        }
        session.next_poll = poll.number + 1;
        session.last_heard = now;
        let wake = session.wake.clone();
        poll.unsubscribe.iter().for_each(|&id| self.unsubscribe((poll.session, id)));
        Some(wake)
    }

    /// After these, the cache serves no page that is known to have changed. What does not fit in
    /// one answer is put in doubt until the next.
    pub fn take_updates(&mut self, session_id: SessionId) -> Option<Vec<(SubscriptionId, Update)>> {
        let session = self.sessions.get_mut(&session_id)?;
        let mut updates = Vec::new();
        let mut bytes = 0;
        for id in std::mem::take(&mut session.behind) {
            let Some(subscription) = session.subscriptions.get_mut(&id) else { continue };
            let page = self.watches.get(&subscription.name).and_then(|watch| watch.page.clone());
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
                        updates.push((id, Update::InDoubt));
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
        let silent = self.sessions.iter().filter(|(_, session)| session.last_heard < time);
        let subscribers: Vec<Subscriber> = silent
            .flat_map(|(&session, it)| it.subscriptions.keys().map(move |&id| (session, id)))
            .collect();
        subscribers.into_iter().for_each(|subscriber| self.unsubscribe(subscriber));
        self.sessions.retain(|_, session| session.last_heard >= time);
    }

    /// A gateway that is stopping hears no more notices, so it must renew no lease.
    pub fn close(&mut self) {
        self.max_sessions = 0;
        self.sessions.drain().for_each(|(_, session)| session.wake.notify_one());
    }

    /// Whether the page is in doubt. `None` if nobody wants it any more.
    pub fn begin_check(&mut self, name: &Name) -> Option<bool> {
        let watch = self.watches.get_mut(name).filter(|watch| !watch.subscribers.is_empty())?;
        watch.is_overtaken = false;
        watch.seen_meanwhile = None;
        Some(watch.page.is_none())
    }

    pub fn end_check(&mut self, name: &Name, page: Arc<Page>) -> Result<(), Full> {
        let Some(watch) = self.watches.get_mut(name) else { return Ok(()) };
        if watch.is_overtaken || watch.seen_meanwhile.is_some_and(|it| it != page.edition()) {
            self.doubt(name);
        } else if watch.page.as_ref().is_none_or(|old| old.edition() != page.edition()) {
            self.set_page(name, Some(page));
        }
        if self.bytes > self.limit { Err(Full) } else { Ok(()) }
    }

    /// Only a watch's own task ends it, so that a page never has two.
    pub fn end_watch(&mut self, name: &Name) {
        self.set_page(name, None);
        let Some(watch) = self.watches.remove(name) else { return };
        self.bytes -= watch_size(name);
        for (session, id) in watch.subscribers {
            let session = self.sessions.get_mut(&session);
            let subscription = session.and_then(|session| session.subscriptions.get_mut(&id));
            subscription.into_iter().for_each(|subscription| subscription.has_ended = true);
        }
    }

    /// A client's request has just fetched this edition, so none older may be pushed.
    pub fn compare(&mut self, name: &Name, edition: Digest) {
        let Some(watch) = self.watches.get_mut(name) else { return };
        watch.seen_meanwhile = Some(edition);
        if watch.page.as_ref().is_some_and(|page| page.edition() != edition) {
            self.doubt(name);
        }
    }

    pub fn doubt(&mut self, name: &Name) {
        let Some(watch) = self.watches.get_mut(name) else { return };
        watch.is_overtaken = true;
        watch.wake.notify_one();
        self.set_page(name, None);
    }

    pub fn doubt_all(&mut self, notice: &Notice) -> usize {
        let meant = self.watches.keys().filter(|name| notice.covers(name.target()));
        let names: Vec<Name> = meant.cloned().collect();
        names.iter().for_each(|name| self.doubt(name));
        names.len()
    }

    pub fn pages(&self) -> usize {
        self.watches.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn set_page(&mut self, name: &Name, page: Option<Arc<Page>>) {
        let Some(watch) = self.watches.get_mut(name) else { return };
        let size = |page: &Option<Arc<Page>>| page.as_ref().map_or(0, |page| page.size());
        self.bytes = self.bytes + size(&page) - size(&watch.page);
        watch.page = page;
        for (session, id) in &watch.subscribers {
            self.sessions.get_mut(session).into_iter().for_each(|it| it.fall_behind(*id));
        }
    }

    fn session(&mut self, now: Instant, id: SessionId) -> Result<&mut Session, Full> {
        if self.sessions.len() >= self.max_sessions && !self.sessions.contains_key(&id) {
            return Err(Full);
        }
        Ok(self.sessions.entry(id).or_insert_with(|| Session {
            next_poll: 0,
            last_heard: now,
            subscriptions: HashMap::new(),
            behind: BTreeSet::new(),
            wake: Arc::default(),
        }))
    }

    fn unsubscribe(&mut self, (session_id, id): Subscriber) {
        let Some(session) = self.sessions.get_mut(&session_id) else { return };
        let Some(Subscription { name, .. }) = session.subscriptions.remove(&id) else { return };
        session.behind.remove(&id);
        self.bytes -= subscription_size(&name);
        if let Some(watch) = self.watches.get_mut(&name)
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

fn subscription_size(name: &Name) -> usize {
    SUBSCRIPTION_OVERHEAD + name.url.len()
}

fn watch_size(name: &Name) -> usize {
    WATCH_OVERHEAD + name.url.len()
}

#[cfg(test)]
mod tests;
