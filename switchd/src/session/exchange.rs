//! One request and its response, over one upstream connection.
//!
//! The two directions run at once, as they would on a wire: that is all that `100 Continue` and
//! an early refusal of an upload need. [`super::response`] is the way back.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, Instant};

use lbl5::http::{BodyTracker, Framing, Persistence, RequestEdits, RequestHead};
use lbl5::route::{Choice, Dispatch};

use super::forward::History;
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

#[derive(Clone, Copy)]
pub(super) enum Peer {
    Cache(Choice),
    Origin,
}

impl Peer {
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
    pub peer: Peer,
    pub sent: Instant,
}

/// An attempt that failed before the client was sent anything that rules out another.
pub(super) struct Setback {
    pub fault: Fault,
    /// The attempt was given up by choice, and the retry budget has paid for that.
    pub spent_retry: bool,
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        Self { fault, spent_retry: false }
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
    pub spent_retry: Cell<bool>,
    /// The budget had no retry, so a silent cache is waited for as an origin would be.
    out_of_retries: Cell<bool>,
}

impl<C: Transport> Session<'_, C> {
    pub(super) async fn exchange(
        &mut self,
        now: Instant,
        mut upstream: Upstream,
        private: bool,
        attempt: &Attempt<'_, '_>,
        dispatch: Option<&mut Dispatch>,
    ) -> Result<Next, Setback> {
        let _under_way = UnderWay::begin();
        let head = self.request_head(attempt);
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
            spent_retry: Cell::new(false),
            out_of_retries: Cell::new(false),
        };
        let mut from_upstream = Buffer::default();
        let outcome = {
            let mut both_ways =
                pin!(exchange.run(head, &mut self.client.inbox, &mut from_upstream, dispatch));
            let mut next_look = now + exchange.look_interval();
            loop {
                let deadline = || exchange.deadline().0.min(next_look);
                let outcome = self.watchdog.guard(deadline, both_ways.as_mut()).await;
                next_look += exchange.look_interval();
                if let Some(outcome) = outcome.or_else(|| exchange.time_out().map(Err)) {
                    break outcome;
                }
            }
        };
        let [responding, ends_by_close, spent_retry] =
            [exchange.responding, exchange.ends_by_close, exchange.spent_retry]
                .map(Cell::into_inner);
        let uploaded = exchange.upload.get() == Upload::Done;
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
            Err(Failure::Upstream(fault)) if !responding => Err(Setback { fault, spent_retry }),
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

    fn request_head(&self, Attempt { head, plan, peer, .. }: &Attempt<'_, '_>) -> Buffer {
        let mut edits = RequestEdits::default();
        edits.forwarded_for = self.listener.forwarded_for.then_some(&self.client.ip_text);
        match *peer {
            Peer::Cache(Choice { index, .. }) => {
                edits.url = Some(plan.url);
                edits.absolute_form = self.shared.config.caches[index].absolute_form;
                // Always, so that the cache's miss is known if it comes back here.
                edits.via = Some(&self.shared.via);
            }
            Peer::Origin => {
                edits.url = plan.rewrite_for_origin.then_some(plan.url);
                edits.via = self.listener.via.then_some(&self.shared.via);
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
        let (relay, body) = (self.relay(), BodyTracker::new(self.attempt.head.framing));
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
            (ending.client, ending.upstream_reusable) = (Persistence::Close, false);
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
        let (limits, progress) = (&config.limits, self.seat.progress.get());
        let for_origin = (progress + limits.origin_timeout, Some(Limit::OriginTimeout));
        match (self.attempt.peer, self.responding.get()) {
            (Peer::Cache(Choice { index, .. }), false) if !farm.is_live(index) => (progress, None),
            (Peer::Cache(Choice { index, .. }), true) if !farm.is_live(index) => {
                (progress + limits.cache_timeout, Some(Limit::CacheTimeout))
            }
            (Peer::Cache(Choice { index, .. }), false) if !self.out_of_retries.get() => {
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
        if matches!(self.attempt.peer, Peer::Cache(_)) { LIVENESS_RECHECK } else { CLIENT_RECHECK }
    }

    /// `None` if the wait is to go on.
    fn time_out(&self) -> Option<Failure> {
        // A write is seen through, so that its URL is invalidated.
        if (self.attempt.head.is_safe() || self.responding.get()) && self.client.has_failed() {
            return Some(Failure::ClientGone);
        }
        let (deadline, limit) = self.deadline();
        if Instant::now() < deadline {
            return None;
        }
        if matches!(limit, Some(Limit::CacheTimeout)) && !self.responding.get() {
            self.spent_retry.set(self.shared.spend_retry());
            self.out_of_retries.set(!self.spent_retry.get());
            self.spent_retry.get().then_some(())?;
        }
        limit.into_iter().for_each(|limit| self.shared.metrics.limits[limit].inc());
        Some(match limit {
            Some(Limit::StallTimeout) => Failure::Stalled,
            _ => Failure::Upstream(Fault::Timeout),
        })
    }
}
