//! One trip to the origin for the store. It has a task of its own, so that it goes on for the
//! others if the client that began it leaves.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::{Method, Response, StatusCode};
use hyper::body::Body as _;
use l5_equivalence::Reading;
use l5_gateway_protocol::Page;
use l5_http::fields::{same_entity, update_stored};
use l5_http::interim;
use l5_http::pipe::CutShort;
use l5_origin_client::{Name, OriginError, Relayed};
use tokio::sync::oneshot;

use crate::Shared;
use crate::equivalents::read_rules;
use crate::link::Answer;
use crate::query::Query;
use crate::reply::Whole;
use crate::semantics::{Arrival, Freshness, Selector};
use crate::store::{
    Content, Entry, Failure, Found, Overflow, SEGMENT_OVERHEAD, Ticket, Unstorable,
};

/// How long one reader of a body that is not kept may stand still, and so hold up the others.
const LAGGARD_PATIENCE: Duration = Duration::from_secs(10);

pub enum Fetched {
    /// A response that was stored, or a stored one that the origin vouched for.
    Whole {
        whole: Whole,
        origin_status: StatusCode,
        stored: bool,
    },
    /// One that the link keeps.
    Page(Arc<Page>),
    Unstored(Response<Relayed>),
    /// A status for which a stale response may stand in.
    Error(Response<Relayed>),
    /// A 304 for something that is not stored.
    OtherEntity,
    NoResponse(OriginError),
}

pub struct Fetch {
    shared: Arc<Shared>,
    query: Query,
    /// What is to be validated.
    stale: Option<Arc<Entry>>,
    /// The response will probably not be stored, so the request goes as the client made it.
    as_asked: bool,
}

type Filling = (Arc<Content>, Relayed);

impl Fetch {
    /// `None` if there are too many fetches already.
    pub fn start(
        shared: &Arc<Shared>,
        query: &Query,
        ticket: Ticket,
        found: Found,
    ) -> Option<oneshot::Receiver<Fetched>> {
        let slot = shared.fetches.clone().try_acquire_owned().ok()?;
        let stale = found.entry.filter(|entry| entry.content.is_complete());
        let fetch =
            Self { shared: shared.clone(), query: query.clone(), stale, as_asked: found.pass };
        let (sender, receiver) = oneshot::channel();
        tokio::spawn(interim::inherit(async move {
            let (fetched, filling) = fetch.run(ticket).await;
            drop(sender.send(fetched));
            let Self { shared, query: Query { name, .. }, .. } = { fetch };
            if let Some((content, body)) = filling {
                fill(&shared, &name, content, body).await;
            }
            drop(slot);
        }));
        Some(receiver)
    }

    async fn run(&self, ticket: Ticket) -> (Fetched, Option<Filling>) {
        let name = &self.query.name;
        let asker = self.query.asker();
        let method = if self.as_asked { self.query.method.clone() } else { Method::GET };
        let requested = Instant::now();
        let response = match self.ask(&method).await {
            Ok(Answer::Response(response)) => response,
            Ok(Answer::Page(page)) => {
                self.stale.iter().for_each(|stale| self.shared.store.discard(name, &stale.content));
                self.shared.store.mark_pass(&ticket, name, asker);
                return (Fetched::Page(page), None);
            }
            Err(error) => {
                ticket.fail(Failure::NoResponse(error));
                return (Fetched::NoResponse(error), None);
            }
        };
        let arrival =
            Arrival { requested, received: Instant::now(), wall_clock: SystemTime::now() };
        let status = response.status();
        let is_error = matches!(status.as_u16(), 500 | 502 | 503 | 504);
        if let (Some(stale), StatusCode::NOT_MODIFIED) = (&self.stale, status) {
            return (self.refresh(&ticket, stale, response.headers(), arrival), None);
        }
        // An error never takes the place of a response that may stand in for it.
        if method == Method::GET
            && response.extensions().get::<Unstorable>().is_none()
            && !(is_error && self.stale.is_some())
            && let Some(entry) = self.new_entry(&response, arrival)
            && let Some(whole) = Whole::of(&entry)
        {
            let filling = (entry.content.clone(), response.into_body());
            let stored = self.shared.store.insert(&ticket, name, asker, entry);
            return (Fetched::Whole { whole, origin_status: status, stored }, Some(filling));
        }
        if is_error {
            ticket.fail(Failure::Status(status));
            return (Fetched::Error(response), None);
        }
        // A mark is not renewed by the requests that it lets through, or it might never lapse.
        if !self.as_asked {
            self.shared.store.mark_pass(&ticket, name, asker);
        }
        (Fetched::Unstored(response), None)
    }

    async fn ask(&self, method: &Method) -> Result<Answer, OriginError> {
        let name = &self.query.name;
        let headers = self.request_headers();
        let upstream = &self.shared.upstream;
        match *method {
            Method::GET => upstream.get(name, headers).await,
            _ => upstream.send(method.clone(), name, headers, None).await.map(Answer::Response),
        }
    }

    /// Asks for the whole response, on the cache's own conditions and not the client's.
    fn request_headers(&self) -> HeaderMap {
        let mut headers = self.query.headers.clone();
        if self.as_asked {
            return headers;
        }
        headers.remove(header::RANGE);
        headers.remove(header::IF_RANGE);
        for (condition, validator) in [
            (header::IF_NONE_MATCH, header::ETAG),
            (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED),
        ] {
            match self.stale.as_ref().and_then(|stale| stale.headers.get(validator)) {
                Some(value) => headers.insert(condition, value.clone()),
                None => headers.remove(condition),
            };
        }
        headers
    }

    fn new_entry(&self, response: &Response<Relayed>, arrival: Arrival) -> Option<Arc<Entry>> {
        self.entry(response.status(), response.headers(), arrival, None, || {
            let declared = response.body().size_hint().exact();
            let fits = declared.unwrap_or(0) <= self.shared.options.max_object() as u64;
            // Bytes are charged as they come, so that a promise of many evicts nothing.
            Some(Content::new(declared, self.shared.store.charge(0).filter(|_| fits)?))
        })
    }

    fn entry(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        arrival: Arrival,
        renewed: Option<&Entry>,
        content: impl FnOnce() -> Option<Arc<Content>>,
    ) -> Option<Arc<Entry>> {
        let request = &self.query.headers;
        let Reading { rules, may_be_personal, .. } =
            read_rules(&self.shared, &self.query.name, headers);
        let freshness =
            Freshness::assess(request, status, headers, arrival, self.shared.options.default_ttl)?;
        let tested = rules.as_ref().map_or(&[][..], |rules| &rules.about_client);
        let mut selector = Selector::new(self.query.asker(), headers, tested);
        renewed.iter().for_each(|before| selector.keep_client_tests(&before.selector));
        let content = (!may_be_personal && !selector.lacks_address()).then(content)??;
        self.shared.store.entry(status, headers, freshness, selector, rules, content)
    }

    /// Renews a stored response by a 304.
    fn refresh(
        &self,
        ticket: &Ticket,
        stale: &Entry,
        update: &HeaderMap,
        arrival: Arrival,
    ) -> Fetched {
        let store = &self.shared.store;
        let name = &self.query.name;
        let asker = self.query.asker();
        let Some(mut whole) = Whole::of(stale).filter(|_| same_entity(update, &stale.headers))
        else {
            store.discard(name, &stale.content);
            return Fetched::OtherEntity;
        };
        update_stored(&mut whole.headers, update);
        let entry = self.entry(whole.status, &whole.headers, arrival, Some(stale), || {
            Some(stale.content.clone())
        });
        entry.iter().for_each(|entry| whole.renew(entry));
        let stored = entry.is_some_and(|entry| store.insert(ticket, name, asker, entry));
        if !stored {
            store.discard(name, &stale.content);
        }
        Fetched::Whole { whole, origin_status: StatusCode::NOT_MODIFIED, stored }
    }
}

async fn fill(shared: &Shared, name: &Name, content: Arc<Content>, mut body: Relayed) {
    let store = &shared.store;
    let mut len = 0;
    let too_much = loop {
        match body.next_data().await {
            Ok(None) => {
                content.complete();
                return store.retire_replaced(name, &content);
            }
            Ok(Some(data)) => {
                len += data.len();
                let fits = len <= shared.options.max_object();
                match fits.then(|| store.charge(data.len() + SEGMENT_OVERHEAD)).flatten() {
                    Some(charge) => content.append(&data, charge),
                    None => break Some(data),
                }
            }
            Err(CutShort) => break None,
        }
    };
    let readers = content.abandon();
    store.discard(name, &content);
    drop(content);
    if let Some(data) = too_much {
        store.mark_too_large(name);
        hand_on(data, body, readers).await;
    }
}

/// Gives the rest of a body that is not kept to those who are reading it.
async fn hand_on(first: Bytes, mut body: Relayed, mut readers: Vec<Overflow>) {
    let mut next = Some(first);
    loop {
        let patience = (readers.len() > 1).then_some(LAGGARD_PATIENCE);
        for reader in std::mem::take(&mut readers) {
            if reader.send(next.clone(), patience).await {
                readers.push(reader);
            }
        }
        if next.is_none() || readers.is_empty() {
            return;
        }
        let Ok(data) = body.next_data().await else { return };
        next = data;
    }
}
