//! What one request has been through: the caches that it has tried, those that it still listens to,
//! and what its outcome says of them.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::time::Instant;

use lbl5::failover::{
    FailedAttempt, Failover, Failure, Responder, Step, is_fair_test, was_just_fetched,
};
use lbl5::http::{RequestHead, ResponseHead};
use lbl5::route::{CacheSet, Choice};
use lbl5::url::Key;

use super::exchange::{Attempt, Peer};
use crate::farm::Evidence;
use crate::io::{Buffer, Transport};
use crate::purge::Read;
use crate::shared::Shared;
use crate::upstream::{Fault, Upstream};

/// One attempt at a cache.
pub(super) struct CacheAttempt<'w> {
    pub choice: Choice,
    /// What the request is routed by.
    pub key: Key,
    pub sent: Instant,
    /// Another cache has failed the request, and this one is not thought to hold the object.
    pub is_witness: bool,
    /// The request has left this cache once and come back, so there is nowhere else to go.
    pub is_resumed: bool,
    pub read: Read<'w>,
}

/// A connection on which a cache has been sent the request, and has not answered yet.
pub(super) struct OpenConnection {
    pub upstream: Upstream,
    pub received: Buffer,
}

struct Waiting {
    cache: usize,
    connection: OpenConnection,
    has_answered: bool,
}

pub(super) struct History {
    pub received: Instant,
    pub attempts: u32,
    /// The caches that it may not go to, or has been to.
    pub excluded: CacheSet,
    failover: RefCell<Failover>,
    waiting: RefCell<Vec<Waiting>>,
}

impl History {
    pub fn new(received: Instant, excluded: CacheSet) -> Self {
        let (failover, waiting) = Default::default();
        Self { received, attempts: 0, excluded, failover, waiting }
    }

    pub fn exclude(&mut self, caches: CacheSet) {
        self.excluded = self.excluded.union(caches);
    }

    /// Where to go after this failure. `None` means to stay with the cache.
    pub fn step_after(
        &self,
        shared: &Shared,
        now: Instant,
        cache: &CacheAttempt<'_>,
        failure: Failure,
    ) -> Option<Step> {
        if cache.is_resumed && failure != Failure::Declined {
            return None;
        }
        let index = cache.choice.index;
        let holders = shared.farm.holders(now, cache.key);
        // A holder that is slow is waiting for the origin, and so would any other.
        if failure == Failure::Late && holders.contains(index) {
            return None;
        }
        let mut untried = shared.farm.taking_requests().intersection(self.excluded.complement());
        untried.remove(index);
        let attempt = FailedAttempt {
            cache: index,
            sent: cache.sent,
            failure,
            is_listed: cache.choice.listed == Some(true),
            best_left: Step::best(untried, holders),
        };
        self.failover.borrow_mut().after(attempt, || shared.spend_retry())
    }

    pub fn has_suspects(&self) -> bool {
        self.failover.borrow().has_suspects()
    }

    /// Draws the conclusion, now that the request has a response that will reach the client.
    pub fn conclude(
        &self,
        shared: &Shared,
        now: Instant,
        attempt: &Attempt<'_, '_>,
        response: &ResponseHead<'_>,
    ) {
        if self.attempts == 1 {
            return;
        }
        self.waiting.take();
        let failover = self.failover.borrow();
        let url = attempt.plan.url;
        if response.status >= 500 || now > attempt.sent + shared.config.limits.cache_timeout / 2 {
            if failover.has_suspects() {
                shared.farm.doubt_origins(now, url.key());
            }
            return;
        }
        shared.farm.retries.refund(failover.retries_spent());
        let (responder, witness) = match attempt.peer {
            Peer::Origin => (Responder::Origin, None),
            Peer::Cache(&CacheAttempt { choice: Choice { index, .. }, is_witness, .. }) => {
                let mark = shared.config.caches[index].hit_mark;
                let has_fetched = is_witness && was_just_fetched(&response.fields, mark);
                (
                    if has_fetched { Responder::Fetcher(index) } else { Responder::Holder },
                    Some(index),
                )
            }
        };
        for failed in failover.to_blame(responder).filter(|_| is_fair_test(attempt.head)) {
            let fault = match failed.failure {
                Failure::Silent => Fault::Timeout,
                Failure::Error => Fault::ErrorStatus,
                _ => Fault::Closed,
            };
            let evidence = Evidence { url, sent: failed.sent, fault, witness };
            shared.farm.blame(now, failed.cache, evidence);
        }
    }

    pub fn keep_waiting(&mut self, cache: usize, connection: OpenConnection) {
        self.waiting.get_mut().push(Waiting { cache, connection, has_answered: false });
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.borrow().is_empty()
    }

    pub fn has_late_answer(&self) -> bool {
        self.waiting.borrow().iter().any(|waiting| waiting.has_answered)
    }

    /// Reads what has come on the connections that were left open, and closes those that failed.
    pub fn listen(&self, shared: &Shared, request: &RequestHead<'_>) {
        self.waiting.borrow_mut().retain_mut(|waiting| {
            let outcome = waiting.listen(shared, request);
            waiting.has_answered = outcome == Some(true);
            outcome.is_some()
        });
    }

    /// A cache that has answered, or else the first that was left, and its connection.
    pub fn stop_waiting(&self) -> Option<(usize, OpenConnection)> {
        let mut all = self.waiting.borrow_mut();
        let answered = all.iter().position(|waiting| waiting.has_answered);
        let Waiting { cache, connection, .. } =
            (!all.is_empty()).then(|| all.remove(answered.unwrap_or(0)))?;
        Some((cache, connection))
    }
}

impl Waiting {
    /// Whether the head of an answer has come, or `None` if none ever will.
    fn listen(&mut self, shared: &Shared, request: &RequestHead<'_>) -> Option<bool> {
        let OpenConnection { upstream, received } = &mut self.connection;
        let limits = shared.config.limits.head();
        // Enough for the largest head. A cache that sends interim ones without end is not followed.
        for _ in 0..=limits.bytes / 1024 {
            let interim_len = match ResponseHead::parse(received, request.method, limits).ok()? {
                Some(response) if response.is_interim() => response.len,
                Some(response) => {
                    let mark = shared.config.caches[self.cache].hit_mark;
                    return Failure::of_response(request, &response, mark)
                        .is_none()
                        .then_some(true);
                }
                None => match upstream.stream.try_receive_short(received) {
                    Ok(1..) => continue,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    _ => return None,
                },
            };
            received.consume(interim_len);
        }
        Some(false)
    }
}
