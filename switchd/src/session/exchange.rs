//! One request and its response, over one upstream connection.
//!
//! The two directions run at once, as they would on a wire: that is all that `100 Continue` and
//! an early refusal of an upload need. [`super::response`] is the way back.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, Instant};

use lbl5::failover::{self, Step};
use lbl5::http::{BodyTracker, Framing, Persistence, RequestEdits, RequestHead};
use lbl5::route::Dispatch;

use super::history::{CacheAttempt, History, OpenConnection};
use super::plan::Plan;
use super::{Next, Refusal, Session, TunnelReason};
use crate::access_log::Entry;
use crate::config::Listener;
use crate::io::{Buffer, Chunks, Relay, RelayError, Transport, UnderWay};
use crate::metrics::{Limit, Side};
use crate::seats::{Phase, Seat};
use crate::shared::Shared;
use crate::upstream::{Fault, Upstream};
use crate::worker::Door;

/// How often a request that waits on a cache looks whether the cache has been found dead.
const LIVENESS_RECHECK: Duration = Duration::from_millis(250);

/// How often any other long request looks whether its client has gone.
const CLIENT_RECHECK: Duration = Duration::from_secs(1);

/// How long a cache that lacks the object may take before one that holds it is asked too.
const PATIENCE_WITH_A_COPY: Duration = Duration::from_secs(2);

/// A cache may cut a client that has left its bytes unread at so many looks.
const LOOKS_TO_BE_SLOW: u32 = 4;

#[derive(Clone, Copy)]
pub(super) enum Peer<'a> {
    Cache(&'a CacheAttempt<'a>),
    Origin,
}

impl Peer<'_> {
    pub fn side(self) -> Side {
        match self {
            Self::Cache(_) => Side::Cache,
            Self::Origin => Side::Origin,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Attempt<'a, 'h> {
    pub head: &'a RequestHead<'h>,
    pub plan: &'a Plan<'a>,
    pub history: &'a History,
    pub peer: Peer<'a>,
    pub sent: Instant,
}

/// An attempt that failed before the client was sent anything that rules out another.
pub(super) struct Setback {
    pub fault: Fault,
    /// Where to go next, if the attempt was given up by choice.
    pub step: Option<Step>,
    /// If the cache may still answer.
    pub connection: Option<Box<OpenConnection>>,
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        Self { fault, step: None, connection: None }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Upload {
    Running,
    Done,
    /// The upstream stopped reading. Its response may say why.
    Refused,
}

pub(super) enum Failure {
    Upstream(Fault),
    ClientGone,
    /// Either end may be the one that stalled, so neither is blamed.
    Stalled,
    ClientMalformed,
}

/// What a finished response leaves behind.
pub(super) struct Ending {
    pub client: Persistence,
    pub upstream_reusable: bool,
    /// It leaves in one flight of packets, so no later reset can cut it.
    pub is_brief: bool,
    pub tunnel: Option<TunnelReason>,
}

/// The state that the two directions and the watchdog share.
pub(super) struct Exchange<'a, 'h, C> {
    pub shared: &'a Shared,
    pub listener: &'a Listener,
    pub door: &'a Door,
    pub seat: &'a Seat,
    pub entry: Option<&'a Entry>,
    pub attempt: &'a Attempt<'a, 'h>,
    pub client: &'a C,
    pub upstream: &'a Upstream,
    /// The connection is this client's alone.
    pub private: bool,
    pub upload: Cell<Upload>,
    /// Whether the client may have had any of the final response.
    pub responding: Cell<bool>,
    /// Whether only the close will tell the client where that response ends.
    pub ends_by_close: Cell<bool>,
    /// Whether the response is a cache's, and no server error.
    pub is_good: Cell<bool>,
    /// Whether the cache puts the body together, so that one bad part can cut it.
    pub is_assembled: Cell<bool>,
    pub body_bytes: &'a Cell<u64>,
    step: Cell<Option<Step>>,
    /// The request cannot leave a silent cache, which is waited for as an origin would be.
    must_stay: Cell<bool>,
    has_sought_holder: Cell<bool>,
    /// The looks at which the client was holding up the body.
    held_up: Cell<u32>,
}

impl<C: Transport> Session<'_, C> {
    /// If the request has been sent on this connection already, `received` is what has come since.
    pub(super) async fn exchange(
        &mut self,
        now: Instant,
        mut upstream: Upstream,
        received: Option<Buffer>,
        private: bool,
        attempt: &Attempt<'_, '_>,
        mut dispatch: Option<&mut Dispatch>,
    ) -> Result<Next, Setback> {
        let _under_way = UnderWay::begin();
        let cache = if let Peer::Cache(cache) = attempt.peer { Some(cache) } else { None };
        let head = match received {
            Some(_) => Buffer::default(),
            None => self.request_head(attempt.head, attempt.plan, cache.map(|it| it.choice.index)),
        };
        let unlogged_bytes = Cell::new(0);
        let has_body = attempt.head.framing != Framing::NONE;
        self.seat.enter(if has_body { Phase::Transferring } else { Phase::AwaitingUpstream }, now);
        let exchange = Exchange {
            shared: self.shared,
            listener: self.listener,
            door: self.door,
            seat: self.seat,
            entry: self.entry.as_deref(),
            attempt,
            client: &self.client.stream,
            upstream: &upstream,
            private,
            upload: Cell::new(Upload::Running),
            responding: Cell::new(false),
            ends_by_close: Cell::new(false),
            is_good: Cell::new(false),
            is_assembled: Cell::new(false),
            body_bytes: self.entry.as_ref().map_or(&unlogged_bytes, |entry| &entry.bytes),
            step: Cell::new(None),
            must_stay: Cell::new(false),
            has_sought_holder: Cell::new(false),
            held_up: Cell::new(0),
        };
        let mut from_upstream = received.unwrap_or_default();
        let outcome = {
            let mut both_ways = pin!(exchange.run(
                head,
                &mut self.client.inbox,
                &mut from_upstream,
                dispatch.as_deref_mut()
            ));
            let is_resumed = cache.is_some_and(|cache| cache.is_resumed);
            let mut next_look =
                if is_resumed { Instant::now() } else { now } + exchange.look_interval();
            loop {
                let deadline = || exchange.deadline().0.min(next_look);
                let outcome = self.watchdog.guard(deadline, both_ways.as_mut()).await;
                next_look += exchange.look_interval();
                if let Some(outcome) = outcome.or_else(|| exchange.look().map(Err)) {
                    break outcome;
                }
            }
        };
        if let (Some(cache), Some(dispatch), true) = (cache, dispatch, exchange.is_good.get()) {
            self.note_end_of_body(&exchange, &outcome, cache, dispatch);
        }
        let responding = exchange.responding.get();
        let ends_by_close = exchange.ends_by_close.get();
        let step = exchange.step.get();
        let uploaded = exchange.upload.get() == Upload::Done;
        // A plain close could be a half-close, and the peer would go on working for nobody.
        if outcome.is_err() && (cache.is_some() || attempt.head.is_safe()) {
            upstream.stream.abort();
        }
        match outcome {
            Ok(Ending { tunnel: Some(reason), .. }) => {
                Ok(self.open_tunnel(upstream, from_upstream, reason))
            }
            Ok(Ending { client, upstream_reusable, is_brief, .. }) => {
                upstream.reused = true;
                // Bytes after the response would be taken for the next request's.
                match (upstream_reusable && from_upstream.is_empty(), private) {
                    (true, true) => self.client.private = Some(upstream.into()),
                    (true, false) => self.worker.pool.put(self.seat.progress.get(), upstream),
                    // Nothing is left to lose, and a reset frees the port at once.
                    (false, _) if uploaded && !has_body => upstream.stream.abort(),
                    (false, _) => {}
                }
                // A client that asked for the close, and has sent no more, will send no more.
                let has_said_all =
                    !has_body && !attempt.head.keep_alive() && self.client.inbox.is_empty();
                Ok(match client {
                    Persistence::KeepAlive => Next::Request,
                    Persistence::Close
                        if has_said_all && is_brief && !self.client.stream.is_readable() =>
                    {
                        Next::Leave
                    }
                    Persistence::Close => Next::Close,
                })
            }
            Err(Failure::Upstream(fault)) if !responding => {
                let may_answer =
                    uploaded && step.is_some() && matches!(fault, Fault::Timeout | Fault::Slow);
                upstream.reused = false;
                let connection = may_answer
                    .then(|| Box::new(OpenConnection { upstream, received: from_upstream }));
                Err(Setback { fault, step, connection })
            }
            Err(Failure::ClientMalformed) if !responding => {
                Ok(self.refuse(Refusal::BadBody, None).await)
            }
            Err(Failure::Upstream(fault)) => {
                self.shared.metrics.faults[attempt.peer.side()][fault].inc();
                self.log(|it| it.error = Some(fault.into()));
                // Where the framing shows the cut, the client may keep all that did arrive.
                Ok(if ends_by_close { Next::Abort } else { Next::Close })
            }
            Err(failure) => {
                let error =
                    if matches!(failure, Failure::Stalled) { "stalled" } else { "client_gone" };
                self.log(|it| it.error = Some(error));
                Ok(Next::Abort)
            }
        }
    }

    /// Judges a cache's response by how its body ended.
    fn note_end_of_body(
        &self,
        exchange: &Exchange<'_, '_, C>,
        outcome: &Result<Ending, Failure>,
        cache: &CacheAttempt<'_>,
        dispatch: &mut Dispatch,
    ) {
        let farm = &self.shared.farm;
        let is_comparable =
            !exchange.is_assembled.get() && exchange.held_up.get() < LOOKS_TO_BE_SLOW;
        match outcome {
            Ok(_) => farm.note_served(self.seat.progress.get(), cache.choice.index, dispatch),
            Err(Failure::Upstream(_) | Failure::Stalled) if is_comparable => {
                farm.note_failure(Instant::now(), dispatch);
                self.probe(exchange.attempt, cache, exchange.body_bytes.get());
            }
            Err(_) => {}
        }
    }

    /// The head for the `cache` at that position, or else for the origin.
    pub(super) fn request_head(
        &self,
        head: &RequestHead<'_>,
        plan: &Plan<'_>,
        cache: Option<usize>,
    ) -> Buffer {
        let Shared { config, via, anonymous_via, .. } = &**self.shared;
        let mut edits = RequestEdits::default();
        edits.forwarded_for = self.listener.forwarded_for.then_some(&self.client.ip_text);
        edits.max_forwards = plan.max_forwards;
        match cache {
            Some(index) => {
                edits.url = Some(plan.url);
                edits.absolute_form = config.caches[index].takes_whole(plan.url);
                // Always, so that the cache's miss is known if it comes back here.
                edits.via = Some(if self.listener.forwarded_for { via } else { anonymous_via });
            }
            None => {
                edits.url = plan.rewrite_for_origin.then_some(plan.url);
                edits.via = self.listener.via.then_some(via);
                edits.keep_proxy_credentials = self.intercepted.is_some();
            }
        }
        let mut out = Buffer::default();
        head.forward(&edits, out.tail());
        out
    }
}

impl<C: Transport> Exchange<'_, '_, C> {
    async fn run(
        &self,
        head: Buffer,
        from_client: &mut Buffer,
        from_upstream: &mut Buffer,
        dispatch: Option<&mut Dispatch>,
    ) -> Result<Ending, Failure> {
        let relay = self.relay();
        let body = BodyTracker::new(self.attempt.head.framing);
        let mut upload = pin!(relay.run(
            head,
            (self.client, from_client),
            &self.upstream.stream,
            body,
            Chunks::Keep
        ));
        let mut download = pin!(self.download(from_upstream, dispatch));
        let mut ending = loop {
            tokio::select! {
                biased;
                outcome = &mut upload, if self.upload.get() == Upload::Running => self.end_upload(outcome)?,
                ending = &mut download => break ending?,
            }
        };
        if self.upload.get() == Upload::Running
            && (ending.upstream_reusable || ending.tunnel.is_some())
        {
            self.end_upload(upload.await)?;
        }
        if self.upload.get() != Upload::Done {
            ending.client = Persistence::Close;
            ending.upstream_reusable = false;
        }
        Ok(ending)
    }

    fn end_upload(&self, outcome: Result<(), RelayError>) -> Result<(), Failure> {
        self.upload.set(match outcome {
            Ok(()) => Upload::Done,
            Err(RelayError::Sink) => Upload::Refused,
            Err(RelayError::Cut) => return Err(Failure::ClientGone),
            Err(RelayError::Malformed) => return Err(Failure::ClientMalformed),
        });
        if !self.responding.get() {
            self.seat.phase.set(Phase::AwaitingUpstream);
        }
        Ok(())
    }

    pub fn relay(&self) -> Relay<'_> {
        Relay {
            pipes: &self.shared.pipes,
            metrics: &self.shared.metrics,
            progress: &self.seat.progress,
            closes_after: false,
            sent: None,
        }
    }

    /// When to give up if nothing moves, and the limit that says so.
    fn deadline(&self) -> (Instant, Option<Limit>) {
        let Shared { config, farm, .. } = self.shared;
        let limits = &config.limits;
        let progress = self.seat.progress.get();
        let for_origin = (progress + limits.origin_timeout, Some(Limit::OriginTimeout));
        let cache =
            if let Peer::Cache(it) = self.attempt.peer { Some(it.choice.index) } else { None };
        match (cache, self.responding.get()) {
            (Some(index), false) if !farm.is_live(index) => (progress, None),
            (Some(index), true) if !farm.is_live(index) => {
                (progress + limits.cache_timeout, Some(Limit::CacheTimeout))
            }
            (Some(index), false) if !self.must_stay.get() => {
                // A cache that answers other requests is waiting for a slow origin.
                let silent_since = progress.max(farm.last_answer(index));
                let for_cache = (silent_since + limits.cache_timeout, Some(Limit::CacheTimeout));
                if for_cache.0 < for_origin.0 { for_cache } else { for_origin }
            }
            (_, false) if self.upload.get() != Upload::Running => for_origin,
            _ => (progress + limits.stall_timeout, Some(Limit::StallTimeout)),
        }
    }

    fn look_interval(&self) -> Duration {
        let involves_cache =
            matches!(self.attempt.peer, Peer::Cache(_)) || self.attempt.history.is_waiting();
        if involves_cache { LIVENESS_RECHECK } else { CLIENT_RECHECK }
    }

    /// Whether the request leaves its cache for this failure.
    pub fn gives_up(&self, failure: failover::Failure) -> bool {
        let Peer::Cache(cache) = self.attempt.peer else { return false };
        self.step.set(self.attempt.history.step_after(self.shared, Instant::now(), cache, failure));
        self.step.get().is_some()
    }

    /// Looks at an exchange that is taking its time. `None` if it is to go on.
    fn look(&self) -> Option<Failure> {
        let Attempt { head, history, peer, sent, .. } = *self.attempt;
        let now = Instant::now();
        let responding = self.responding.get();
        // A write is seen through, so that its URL is invalidated.
        if (head.is_safe() || responding) && self.client.has_failed() {
            return Some(Failure::ClientGone);
        }
        if let Peer::Cache(cache) = peer {
            cache.read.look_for_write();
        }
        if responding {
            self.held_up.update(|looks| looks + u32::from(self.upstream.stream.is_readable()));
        } else {
            history.listen(self.shared, head);
            let seeks_holder =
                now >= sent + PATIENCE_WITH_A_COPY && !self.has_sought_holder.replace(true);
            if history.has_late_answer() || (seeks_holder && self.gives_up(failover::Failure::Late))
            {
                return Some(Failure::Upstream(Fault::Slow));
            }
        }
        let (deadline, limit) = self.deadline();
        if now < deadline {
            return None;
        }
        if matches!(limit, Some(Limit::CacheTimeout))
            && !responding
            && !self.gives_up(failover::Failure::Silent)
        {
            self.must_stay.set(true);
            return None;
        }
        limit.into_iter().for_each(|limit| self.shared.metrics.limits[limit].inc());
        Some(match limit {
            Some(Limit::StallTimeout) => Failure::Stalled,
            _ => Failure::Upstream(Fault::Timeout),
        })
    }
}
