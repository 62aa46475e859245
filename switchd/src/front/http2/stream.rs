//! One stream's task: it hands the request to the proxy, and does what the outcome calls for.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::Request;
use lbl5::http::{HeadError, RequestHead};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep_until;

use super::downstream::Http2Downstream;
use super::send_queue::Chunk;
use super::{Shared, head};
use crate::front::connection_table::ConnectionState;
use crate::front::{Accepted, ListenerConfig};
use crate::io::{Buffer, Phase, Watchdog};
use crate::outcome::Refusal;
use crate::proxy::{Context, Outcome, OwnResponse};
use crate::telemetry::{Limit, RequestLog};
use crate::upstream::Stream;

/// A stream counts against the limits for as long as this lives.
struct OpenStream {
    shared: Rc<Shared>,
    state: Rc<ConnectionState>,
    /// `None` if `streams` under [limits] is reached.
    slot: Option<OwnedSemaphorePermit>,
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.shared.accepted.worker.streams.table.remove(&self.state);
        self.shared.note_stream_ended();
    }
}

pub(super) fn spawn(
    shared: Rc<Shared>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Chunk>,
) {
    let Accepted { worker, listener, .. } = &shared.accepted;
    let config = listener.config();
    // The h2 crate stops counting a stream when it is reset, but a write goes on after that.
    if shared.open_streams.get() >= 2 * config.generation.config.limits.streams_per_connection.0 {
        config.generation.metrics.limits[Limit::Streams].inc();
        return respond.send_reset(Reason::REFUSED_STREAM);
    }
    let now = Instant::now();
    shared.note_stream_begun(now);
    let state = worker.streams.table.insert(now);
    let slot = worker.streams.admission.try_slot();
    let stream = OpenStream { shared, state, slot };
    tokio::task::spawn_local(async move { stream.serve(&config, request, respond, now).await });
}

impl OpenStream {
    async fn serve(
        &self,
        ListenerConfig { generation, listener, .. }: &ListenerConfig,
        request: Request<RecvStream>,
        respond: SendResponse<Chunk>,
        now: Instant,
    ) {
        let Shared { client, wire, .. } = &*self.shared;
        let activity = &self.state.activity;
        let limits = &generation.config.limits;
        let (parts, body) = request.into_parts();
        let is_head = parts.method == "HEAD";
        let mut bytes = Buffer::default();
        let written = head::write_request(&parts, !body.is_end_stream(), bytes.tail());
        drop(parts);
        let downstream = Http2Downstream::new(wire, body, respond);
        if poll_fn(|cx| Poll::Ready(downstream.poll_failed(cx))).await {
            return;
        }
        generation.metrics.http2_requests.inc();
        activity.enter(Phase::AwaitingUpstream, now);
        let mut log = RequestLog::default();
        generation.begin_log(&mut log, now, client.ip());
        let context = Context { generation, listener, client, activity, log: &log };
        let timer = pin!(sleep_until((now + limits.stall_timeout).into()));
        let mut watchdog = Watchdog(timer);

        let outcome = match written.and_then(|()| self.admit(context, &bytes)) {
            Ok(head) => self.proxy(context, &head, &downstream, watchdog.reborrow(), now).await,
            Err(refusal) => Outcome::Refused(refusal),
        };
        let answer = |response: &OwnResponse| {
            let body: &[u8] = if is_head { &[] } else { &response.body };
            context.record_own_response(response.code(), body.len());
            downstream.send_own(response, body);
        };
        let is_cut = matches!(outcome, Outcome::Cut);
        match outcome {
            Outcome::Sent | Outcome::Cut => {}
            Outcome::Refused(refusal) => answer(&context.refuse(refusal)),
            Outcome::Answered(response) => answer(&response),
            Outcome::Aborted | Outcome::Tunnel(_) | Outcome::PassThrough => {
                return downstream.reset(Reason::INTERNAL_ERROR);
            }
        }

        // The stream goes on counting while its last bytes wait for the client.
        activity.phase.set(Phase::Transferring);
        let deadline = activity.progress.get() + limits.stall_timeout;
        let sent = pin!(downstream.queue.until_at_most(0));
        let sent = self.state.unless_shed(pin!(watchdog.guard(|| deadline, sent))).await;
        if sent == Some(None) {
            generation.metrics.limits[Limit::StallTimeout].inc();
        }
        if is_cut || sent != Some(Some(())) {
            downstream.reset(Reason::INTERNAL_ERROR);
        }
    }

    fn admit<'a>(&self, context: Context<'_>, bytes: &'a [u8]) -> Result<RequestHead<'a>, Refusal> {
        let generation = context.generation;
        let head = match RequestHead::parse(bytes, generation.config.limits.head()) {
            Ok(Some(head)) if head.len == bytes.len() => head,
            Err(error @ (HeadError::TooLarge | HeadError::TooManyFields)) => {
                generation.metrics.count_head_limit(error);
                return Err(Refusal::HeadTooLarge);
            }
            _ => return Err(Refusal::BadHead),
        };
        context.log.note(|it| it.note_request(&head, true));
        if self.slot.is_none() {
            generation.metrics.limits[Limit::Streams].inc();
            self.shared.accepted.worker.is_short_of_streams.set(true);
            return Err(Refusal::TooManyStreams);
        }
        Ok(head)
    }

    async fn proxy(
        &self,
        context: Context<'_>,
        head: &RequestHead<'_>,
        downstream: &Http2Downstream<'_>,
        watchdog: Watchdog<'_>,
        now: Instant,
    ) -> Outcome<Stream> {
        downstream.framing.set(head.framing);
        // Streams share no upstream connection, so one that an origin signs in serves only this request.
        let mut pinned = None;
        let mut proxy =
            self.shared.accepted.worker.proxy(context, downstream, &mut pinned, watchdog);
        let mut serve = pin!(proxy.serve(now, head));
        poll_fn(|cx| {
            if let Poll::Ready(outcome) = serve.as_mut().poll(cx) {
                return Poll::Ready(outcome);
            }
            // A write is left to the proxy, which sees it through so that its URL is invalidated.
            let has_gone = downstream.poll_failed(cx) && head.is_safe();
            if has_gone || self.state.poll_shed(cx).is_ready() {
                context
                    .log
                    .note(|it| it.error = Some(if has_gone { "client_gone" } else { "stalled" }));
                return Poll::Ready(Outcome::Aborted);
            }
            Poll::Pending
        })
        .await
    }
}
