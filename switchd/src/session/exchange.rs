//! One request and its response, over one upstream connection.
//!
//! The two directions run at once, as they would on a wire: that is all that `100 Continue` and
//! an early refusal of an upload need.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, Instant};

use lbl5::http::{
    BodyTracker, Framing, Persistence, RequestEdits, RequestHead, ResponseEdits, ResponseHead,
    Version,
};
use lbl5::route::Dispatch;
use lbl5::url::Url;

use super::{Next, Refusal, Session, count_head_limit, receive_line};
use crate::io::{Buffer, Chunks, Relay, RelayError, Transport};
use crate::metrics::{Limit, Side};
use crate::switch::Shared;
use crate::upstream::{Fault, Upstream};

/// How often a request that waits on a cache looks whether the cache has been found dead.
const LIVENESS_RECHECK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(super) enum Peer {
    Cache(usize),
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
    /// Replaces the client's target and Host.
    pub url: Option<Url<'a>>,
    pub peer: Peer,
    /// The connection is this client's alone.
    pub private: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Upload {
    Running,
    Done,
    /// The upstream stopped reading. Its response may say why.
    Refused,
}

enum Failure {
    Upstream(Fault),
    ClientGone,
    ClientMalformed,
}

/// What a finished response leaves behind.
struct Ending {
    client: Persistence,
    upstream_reusable: bool,
    upgraded: bool,
}

/// A response head, ready for the client.
struct Translated {
    head: Buffer,
    received_len: usize,
    status: u16,
    is_interim: bool,
    framing: Framing,
    ending: Ending,
}

/// The state that the two directions and the watchdog share.
struct Exchange<'a, 'h, C> {
    shared: &'a Shared,
    attempt: &'a Attempt<'a, 'h>,
    client: &'a C,
    upstream: &'a Upstream,
    via: Option<&'a str>,
    upload: Cell<Upload>,
    /// Whether the client may have had any of the final response.
    responding: Cell<bool>,
    /// Whether only the close will tell the client where that response ends.
    ends_by_close: Cell<bool>,
    progress: Cell<Instant>,
}

impl<C: Transport> Session<'_, C> {
    /// An error means that the client has been sent nothing that rules out another attempt.
    pub(super) async fn exchange(
        &mut self,
        now: Instant,
        upstream: Upstream,
        attempt: &Attempt<'_, '_>,
        dispatch: Option<&mut Dispatch>,
    ) -> Result<Next, Fault> {
        let shared = self.shared;
        let mut edits = RequestEdits::default();
        edits.url = attempt.url;
        edits.absolute_form =
            matches!(attempt.peer, Peer::Cache(index) if shared.config.caches[index].absolute_form);
        edits.via = self.listener.via.then_some(&shared.via);
        edits.forwarded_for = self.peer_text.as_deref();
        let mut head = Buffer::default();
        attempt.head.forward(&edits, head.tail());

        let exchange = Exchange {
            shared,
            attempt,
            client: &self.client,
            upstream: &upstream,
            via: edits.via,
            upload: Cell::new(Upload::Running),
            responding: Cell::new(false),
            ends_by_close: Cell::new(false),
            progress: Cell::new(now),
        };
        let mut from_upstream = Buffer::default();
        let outcome = {
            let both_ways = pin!(exchange.run(head, &mut self.inbox, &mut from_upstream, dispatch));
            self.watchdog.guard(|| exchange.deadline(), both_ways).await
        };
        let (responding, last_progress) = (exchange.responding.get(), exchange.progress.get());
        let ends_by_close = exchange.ends_by_close.get();
        match outcome.unwrap_or_else(|| Err(exchange.time_out())) {
            Ok(Ending { upgraded: true, .. }) => Ok(Next::Tunnel(upstream, from_upstream)),
            Ok(Ending { client, upstream_reusable, .. }) => {
                let upstream = Upstream { reused: true, ..upstream };
                // Bytes after the response would be taken for the next request's.
                match (upstream_reusable && from_upstream.is_empty(), attempt.private) {
                    (true, true) => self.private = Some(upstream),
                    (true, false) => self.worker.pool.put(last_progress, upstream),
                    (false, _) => {}
                }
                Ok(if client == Persistence::KeepAlive { Next::Request } else { Next::Close })
            }
            Err(Failure::Upstream(fault)) if !responding => Err(fault),
            Err(Failure::ClientMalformed) if !responding => {
                Ok(self.refuse(Refusal::BadBody, None).await)
            }
            Err(Failure::Upstream(fault)) => {
                shared.metrics.faults[attempt.peer.side()][fault].inc();
                // Where the framing shows the cut, the client may keep all that did arrive.
                Ok(if ends_by_close { Next::Abort } else { Next::Close })
            }
            Err(_) => Ok(Next::Abort),
        }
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
        if self.upload.get() == Upload::Running && (ending.upstream_reusable || ending.upgraded) {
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
        Ok(())
    }

    async fn download(
        &self,
        inbox: &mut Buffer,
        dispatch: Option<&mut Dispatch>,
    ) -> Result<Ending, Failure> {
        let (request, max_head) = (self.attempt.head, self.shared.config.limits.head().bytes);
        let mut heard = false;
        let Translated { head, framing, ending, .. } = loop {
            let Some(response) = self.translate(inbox)? else {
                if !receive_line(&self.upstream.stream, inbox, max_head).await {
                    let was_idle = self.upstream.reused && !heard && inbox.is_empty();
                    return Err(Failure::Upstream(if was_idle {
                        Fault::ClosedIdle
                    } else {
                        Fault::Closed
                    }));
                }
                heard = true;
                continue;
            };
            inbox.consume(response.received_len);
            self.progress.set(Instant::now());
            if !response.is_interim {
                if let Some(dispatch) = dispatch.filter(|_| response.status < 500) {
                    self.shared.farm.router.learn(self.progress.get(), dispatch);
                }
                break response;
            }
            if request.version == Version::Http11 {
                // Were this send given up halfway, no other response could follow it.
                self.responding.set(true);
                self.client.send(&response.head, &[]).await.map_err(|_| Failure::ClientGone)?;
                self.responding.set(false);
            }
        };
        self.responding.set(true);
        let chunks = if request.version == Version::Http10 { Chunks::Decode } else { Chunks::Keep };
        let source = (&self.upstream.stream, inbox);
        match self.relay().run(head, source, self.client, BodyTracker::new(framing), chunks).await {
            Ok(()) => Ok(ending),
            Err(RelayError::Cut) => Err(Failure::Upstream(Fault::Cut)),
            Err(RelayError::Malformed) => Err(Failure::Upstream(Fault::Malformed)),
            Err(RelayError::Sink) => Err(Failure::ClientGone),
        }
    }

    /// Reads the response head at the start of `inbox`, if all of it is there.
    fn translate(&self, inbox: &[u8]) -> Result<Option<Translated>, Failure> {
        let request = self.attempt.head;
        let parsed = ResponseHead::parse(inbox, request.method, self.shared.config.limits.head());
        let parsed = parsed.inspect_err(|&error| count_head_limit(self.shared, error));
        let Some(response) = parsed.map_err(|_| Failure::Upstream(Fault::Malformed))? else {
            return Ok(None);
        };
        let ending = self.ending(&response)?;
        let mut edits = ResponseEdits::new(request.version, ending.client);
        edits.via = self.via;
        let mut head = Buffer::default();
        response.forward(&edits, head.tail());
        let ResponseHead { status, framing, len: received_len, .. } = response;
        Ok(Some(Translated {
            head,
            received_len,
            status,
            is_interim: response.is_interim(),
            framing,
            ending,
        }))
    }

    fn ending(&self, response: &ResponseHead<'_>) -> Result<Ending, Failure> {
        let Attempt { head: request, private, .. } = *self.attempt;
        let upgraded = response.status == 101;
        if upgraded && !request.offers_upgrade() {
            return Err(Failure::Upstream(Fault::Malformed));
        }
        // After a refusal the rest of an upload may never come, or never be read. NTLM is the
        // exception: its 401 is a step in signing in this very connection.
        let upload_abandoned = match self.upload.get() {
            Upload::Running => response.status >= 300 && !private,
            upload => upload == Upload::Refused,
        };
        let upstream_reusable = response.keep_alive() && !upload_abandoned;
        let decoded = response.framing == Framing::Chunked && request.version == Version::Http10;
        self.ends_by_close.set(decoded || response.framing == Framing::UntilClose);
        let needs_upstream = private || self.upload.get() != Upload::Done;
        let keep_client = request.keep_alive()
            && !self.ends_by_close.get()
            && (upstream_reusable || !needs_upstream)
            && !self.shared.is_draining();
        let client = if keep_client { Persistence::KeepAlive } else { Persistence::Close };
        Ok(Ending { client, upstream_reusable, upgraded })
    }

    fn relay(&self) -> Relay<'_> {
        Relay { pipes: &self.shared.pipes, metrics: &self.shared.metrics, progress: &self.progress }
    }

    /// How long nothing may move, and the limit that says so.
    fn patience(&self) -> (Duration, Option<Limit>) {
        let limits = &self.shared.config.limits;
        match (self.attempt.peer, self.responding.get()) {
            (Peer::Cache(index), false) if !self.shared.farm.is_live(index) => {
                (Duration::ZERO, None)
            }
            (Peer::Cache(index), true) if self.shared.farm.is_live(index) => {
                (limits.stall_timeout, Some(Limit::StallTimeout))
            }
            (Peer::Cache(_), _) => (limits.cache_timeout, Some(Limit::CacheTimeout)),
            (Peer::Origin, false) if self.upload.get() != Upload::Running => {
                (limits.origin_timeout, Some(Limit::OriginTimeout))
            }
            (Peer::Origin, _) => (limits.stall_timeout, Some(Limit::StallTimeout)),
        }
    }

    fn deadline(&self) -> Instant {
        let deadline = self.progress.get() + self.patience().0;
        match self.attempt.peer {
            Peer::Cache(_) => deadline.min(Instant::now() + LIVENESS_RECHECK),
            Peer::Origin => deadline,
        }
    }

    fn time_out(&self) -> Failure {
        let (_, limit) = self.patience();
        limit.into_iter().for_each(|limit| self.shared.metrics.limits[limit].inc());
        match limit {
            // Either end may be the one that stalled, so neither is blamed.
            Some(Limit::StallTimeout) => Failure::ClientGone,
            _ => Failure::Upstream(Fault::Timeout),
        }
    }
}
