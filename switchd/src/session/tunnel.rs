//! Bytes both ways, with no look at them.

use std::pin::pin;
use std::time::Instant;

use lbl5::http::{BodyTracker, Framing};

use super::{Next, Refusal, Session};
use crate::access_log::Entry;
use crate::io::{Buffer, Chunks, Relay, RelayError, Transport};
use crate::metrics::{Limit, Side};
use crate::seats::Phase;
use crate::shared::Shared;
use crate::upstream::{Addresses, Upstream};

#[derive(Clone, Copy, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum TunnelReason {
    Connect,
    Upgrade,
    NotHttp,
    /// The client said nothing.
    ServerFirst,
    /// HTTP that only the two ends need to understand.
    UnusualHttp,
}

pub(super) struct Tunnel {
    upstream: Upstream,
    /// What the client is sent first.
    early: Buffer,
    reason: TunnelReason,
    entry: Option<Box<Entry>>,
}

impl<C: Transport> Session<'_, C> {
    pub(super) fn open_tunnel(
        &mut self,
        upstream: Upstream,
        early: Buffer,
        reason: TunnelReason,
    ) -> Next {
        self.begin_entry(Instant::now());
        self.log(|it| {
            it.route = "tunnel";
            it.reason = reason.into();
            it.note_destination(upstream.address);
        });
        Next::Tunnel(Box::new(Tunnel { upstream, early, reason, entry: self.entry.take() }))
    }

    pub(super) async fn connect_tunnel(&mut self, addresses: Addresses) -> Result<Next, Refusal> {
        let upstream = Box::pin(self.connect(&addresses, Side::Origin, None))
            .await
            .map_err(Refusal::of_origin)?;
        let established = Buffer::copy_of(b"HTTP/1.1 200 Connection established\r\n\r\n");
        self.record_own_answer("200", 0);
        Ok(self.open_tunnel(upstream, established, TunnelReason::Connect))
    }

    /// Lets an intercepted connection go where it was going, starting with the bytes `read`.
    pub(super) async fn pass_through(&mut self, read: &[u8], reason: TunnelReason) -> Next {
        self.client.inbox = Buffer::copy_of(read);
        self.seat.enter(Phase::AwaitingUpstream, Instant::now());
        let upstream = match self.client.private.take() {
            Some(upstream) => Ok(*upstream),
            None => self.dial_original_destination().await,
        };
        // The client would not understand an HTTP error. A reset is the nearest to a refusal.
        upstream
            .map_or(Next::Abort, |upstream| self.open_tunnel(upstream, Buffer::default(), reason))
    }

    pub(super) async fn dial_original_destination(&self) -> Result<Upstream, Refusal> {
        let dial = async {
            self.check_not_own()?;
            let dialled = Addresses::One(self.intercepted.ok_or(Refusal::NotIntercepted)?.dialled);
            self.connect(&dialled, Side::Origin, None).await.map_err(Refusal::of_origin)
        };
        Box::pin(dial).await.inspect_err(|&refusal| self.shared.metrics.refusals[refusal].inc())
    }

    /// Relays both ways until both have ended. What either end sent early goes first.
    pub(super) async fn tunnel(&mut self, Tunnel { upstream, mut early, reason, entry }: Tunnel) {
        let Shared { pipes, metrics, config, .. } = &**self.shared;
        metrics.tunnels[reason].inc();
        self.seat.enter(Phase::Tunnelling, Instant::now());
        let progress = &self.seat.progress;
        let relay = Relay { pipes, metrics, progress, closes_after: false, sent: None };
        let back = Relay { sent: entry.as_ref().map(|it| &it.bytes), ..relay };
        let both_ways = pin!(async {
            tokio::try_join!(
                one_way(&relay, &self.client.stream, &mut self.client.inbox, &upstream.stream),
                one_way(&back, &upstream.stream, &mut early, &self.client.stream),
            )
        });
        let outcome =
            self.watchdog.guard(|| progress.get() + config.limits.tunnel_idle, both_ways).await;
        if outcome.is_none() {
            metrics.limits[Limit::TunnelIdle].inc();
        }
        if !matches!(outcome, Some(Ok((true, true)))) {
            self.client.stream.abort();
            upstream.stream.abort();
        }
    }
}

/// Whether the sink took everything. If not, it may still have left last words to pass back.
async fn one_way(
    relay: &Relay<'_>,
    source: &impl Transport,
    inbox: &mut Buffer,
    sink: &impl Transport,
) -> Result<bool, RelayError> {
    let stream = BodyTracker::new(Framing::UntilClose);
    match relay.run(Buffer::default(), (source, inbox), sink, stream, Chunks::Keep).await {
        Ok(()) => sink.finish(),
        Err(RelayError::Sink) => return Ok(false),
        Err(error) => return Err(error),
    }
    Ok(true)
}
