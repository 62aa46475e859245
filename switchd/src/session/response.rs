//! An exchange's way back: interim responses, the final head and what follows from it, the body.

use std::time::Instant;

use lbl5::failover;
use lbl5::http::{
    BodyTracker, CacheStatus, Framing, HeadError, Persistence, ResponseEdits, ResponseHead,
    Version, may_leave_body_unread,
};
use lbl5::route::Dispatch;

use super::exchange::{Attempt, Ending, Exchange, Failure, Peer, Upload};
use super::invalidate::after_write;
use super::{TunnelReason, count_head_limit, receive_line};
use crate::io::{Buffer, Chunks, Relay, RelayError, Transport};
use crate::purge::invalidate;
use crate::seats::Phase;
use crate::upstream::Fault;

/// Less than the ten packets that TCP sends before any answer.
const FIRST_FLIGHT: u64 = 12 * 1024;

/// A response head, ready for the client.
struct Translated {
    head: Buffer,
    received_len: usize,
    /// `None` if it is interim.
    rest: Option<(Framing, Ending)>,
}

impl<C: Transport> Exchange<'_, '_, C> {
    pub(super) async fn download(
        &self,
        inbox: &mut Buffer,
        mut dispatch: Option<&mut Dispatch>,
    ) -> Result<Ending, Failure> {
        let request = self.attempt.head;
        let max_head = self.shared.config.limits.head().bytes;
        let mut heard = false;
        let (head, (framing, ending)) = loop {
            let Some(Translated { head, received_len, rest }) =
                self.translate(inbox, dispatch.as_deref_mut())?
            else {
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
            inbox.consume(received_len);
            if let Some(rest) = rest {
                break (head, rest);
            }
            if request.version == Version::Http11 {
                // Were this send given up halfway, no other response could follow it.
                self.responding.set(true);
                self.client.send(&head, &[]).await.map_err(|_| Failure::ClientGone)?;
                self.responding.set(false);
            }
        };
        self.responding.set(true);
        self.seat.phase.set(Phase::Transferring);
        let chunks = if request.version == Version::Http10 { Chunks::Decode } else { Chunks::Keep };
        let source = (&self.upstream.stream, inbox);
        let closes_after = ending.client == Persistence::Close
            && ending.tunnel.is_none()
            && self.upload.get() == Upload::Done;
        let relay = Relay { closes_after, sent: Some(self.body_bytes), ..self.relay() };
        match relay.run(head, source, self.client, BodyTracker::new(framing), chunks).await {
            Ok(()) => Ok(ending),
            Err(RelayError::Cut) => Err(Failure::Upstream(Fault::Cut)),
            Err(RelayError::Malformed) => Err(Failure::Upstream(Fault::Malformed)),
            Err(RelayError::Sink) => Err(Failure::ClientGone),
        }
    }

    /// Reads the response head at the start of `inbox`, if all of it is there.
    fn translate(
        &self,
        inbox: &[u8],
        dispatch: Option<&mut Dispatch>,
    ) -> Result<Option<Translated>, Failure> {
        if inbox.is_empty() {
            return Ok(None);
        }
        let request = self.attempt.head;
        let response =
            match ResponseHead::parse(inbox, request.method, self.shared.config.limits.head()) {
                Ok(Some(response)) => response,
                Ok(None) => return Ok(None),
                Err(error) => return self.handle_unreadable(error).map(Some),
            };
        let now = Instant::now();
        self.seat.progress.set(now);
        let mut rest = None;
        if !response.is_interim() {
            self.vet(&response, &inbox[response.len..]).map_err(Failure::Upstream)?;
            self.take_note(now, &response, dispatch);
            rest = Some((response.framing, self.ending(&response)));
        }
        let persistence = rest.as_ref().map_or(Persistence::KeepAlive, |(_, ending)| ending.client);
        let mut edits = ResponseEdits::new(request.version, persistence);
        edits.via = self.listener.via.then_some(&self.shared.via);
        let mut head = Buffer::default();
        response.forward(&edits, head.tail());
        Ok(Some(Translated { head, received_len: response.len, rest }))
    }

    /// An intercepted client may understand its origin where we do not, as with Shoutcast.
    fn handle_unreadable(&self, error: HeadError) -> Result<Translated, Failure> {
        count_head_limit(self.shared, error);
        match (self.listener.interception(), self.attempt.peer) {
            // The limit is the switch's own.
            (_, Peer::Cache(_))
                if matches!(error, HeadError::TooLarge | HeadError::TooManyFields) =>
            {
                self.gives_up(failover::Failure::Declined);
                Err(Failure::Upstream(Fault::Malformed))
            }
            (None, _) | (_, Peer::Cache(_)) => Err(Failure::Upstream(Fault::Malformed)),
            // The bytes may be the tail of another client's response.
            _ if self.upstream.reused && !self.private => Err(Failure::Upstream(Fault::ClosedIdle)),
            _ => {
                if !self.attempt.head.is_safe() {
                    after_write(self.shared, Instant::now(), self.attempt.plan.url, None);
                }
                let tunnel = Some(TunnelReason::UnusualHttp);
                let ending = Ending {
                    client: Persistence::Close,
                    upstream_reusable: false,
                    is_brief: false,
                    tunnel,
                };
                Ok(Translated {
                    head: Buffer::default(),
                    received_len: 0,
                    rest: Some((Framing::NONE, ending)),
                })
            }
        }
    }

    /// The last chance to try elsewhere: none of this response has gone to the client yet.
    fn vet(&self, response: &ResponseHead<'_>, body_so_far: &[u8]) -> Result<(), Fault> {
        let request = self.attempt.head;
        if (response.status == 101 && !request.offers_upgrade())
            || (response.framing == Framing::Chunked
                && BodyTracker::new(Framing::Chunked).scan(body_so_far, |_| {}).is_err())
        {
            return Err(Fault::Malformed);
        }
        let Peer::Cache(cache) = self.attempt.peer else { return Ok(()) };
        let mark = self.shared.config.caches[cache.choice.index].hit_mark;
        match failover::Failure::of_response(request, response, mark)
            .filter(|&it| self.gives_up(it))
        {
            Some(failover::Failure::Declined) => Err(Fault::Declined),
            Some(_) => Err(Fault::ErrorStatus),
            None => Ok(()),
        }
    }

    /// All that the switch learns or owes from a response is settled before the client sees it.
    fn take_note(
        &self,
        now: Instant,
        response: &ResponseHead<'_>,
        dispatch: Option<&mut Dispatch>,
    ) {
        let Attempt { head: request, plan, history, peer, .. } = *self.attempt;
        let was_hit = self.record_response(now, response) == Some(true);
        history.conclude(self.shared, now, self.attempt, response);
        if let Peer::Cache(cache) = peer {
            if was_hit {
                cache.read.note_hit()
            } else {
                cache.read.look_for_write()
            }
            if failover::must_be_purged(request, &response.fields) {
                invalidate(self.shared, now, plan.url);
            }
        }
        match (peer, dispatch) {
            (Peer::Cache(_), Some(dispatch)) if response.status >= 500 && !was_hit => {
                self.shared.farm.note_failure(now, dispatch);
            }
            (Peer::Cache(cache), Some(dispatch)) if response.status < 500 => {
                let index = cache.choice.index;
                self.shared.farm.note_answer(now, index, dispatch);
                self.is_good.set(true);
                let detail = CacheStatus::last(&response.fields).and_then(|it| it.value("detail"));
                self.is_assembled.set(matches!(detail, Some(b"assembled" | b"placeholder")));
                // The cache's digest will show that key, but not for a while.
                if let Some(key) =
                    self.shared.classes.learn(self.shared, now, plan.url, &response.fields)
                {
                    self.shared.farm.note_holder(now, key, index);
                }
            }
            (Peer::Origin, _) if !request.is_safe() && response.status < 400 => {
                after_write(self.shared, now, plan.url, Some(&response.fields));
            }
            _ => {}
        }
    }

    fn ending(&self, response: &ResponseHead<'_>) -> Ending {
        let request = self.attempt.head;
        // After a refusal the rest of an upload may never come, or never be read. NTLM is the
        // exception: its 401 is a step in signing in this very connection.
        let upload_abandoned = match self.upload.get() {
            Upload::Running => response.status >= 300 && !self.private,
            upload => upload == Upload::Refused,
        };
        let body_may_be_unread = request.framing != Framing::NONE
            && may_leave_body_unread(request.method, response.status);
        let upstream_reusable =
            response.keep_alive() && !upload_abandoned && (self.private || !body_may_be_unread);
        let decoded = response.framing == Framing::Chunked && request.version == Version::Http10;
        self.ends_by_close.set(decoded || response.framing == Framing::UntilClose);
        let needs_upstream = self.private || self.upload.get() != Upload::Done;
        let keep_client = request.keep_alive()
            && !self.ends_by_close.get()
            && (upstream_reusable || !needs_upstream)
            && !self.door.is_closed();
        let client = if keep_client { Persistence::KeepAlive } else { Persistence::Close };
        Ending {
            client,
            upstream_reusable,
            is_brief: matches!(response.framing, Framing::Length(len) if len.saturating_add(response.len as u64) <= FIRST_FLIGHT),
            tunnel: (response.status == 101).then_some(TunnelReason::Upgrade),
        }
    }
}
