//! Bytes relayed both ways, unread.

use std::pin::pin;
use std::time::Instant;

use lbl5::http::{BodyTracker, Framing};

use crate::generation::Generation;
use crate::io::{Activity, Buffer, Chunks, Phase, Relay, RelayError, Transport, Watchdog};
use crate::proxy::TunnelStart;
use crate::telemetry::{Limit, RequestLog};
use crate::upstream::Stream;

pub struct Tunnel {
    pub start: TunnelStart<Stream>,
    /// The line is written when the tunnel ends.
    pub log: RequestLog,
}

impl Tunnel {
    /// Relays until both directions have ended. `inbox` is what the client has sent already.
    pub async fn run(
        self,
        generation: &Generation,
        (client, inbox): (&impl Transport, &mut Buffer),
        activity: &Activity,
        watchdog: &mut Watchdog<'_>,
    ) {
        let TunnelStart { upstream, mut early, reason } = self.start;
        let Generation { metrics, config, .. } = generation;
        metrics.tunnels[reason].inc();
        activity.enter(Phase::Tunnelling, Instant::now());
        let out = generation.relay(activity);
        let back = Relay { sent: self.log.entry().map(|it| &it.bytes), ..out };
        let both_ways = pin!(async {
            tokio::try_join!(
                one_way(&out, client, inbox, &upstream.stream),
                one_way(&back, &upstream.stream, &mut early, client),
            )
        });
        let deadline = || activity.progress.get() + config.limits.tunnel_idle;
        let outcome = watchdog.guard(deadline, both_ways).await;
        if outcome.is_none() {
            metrics.limits[Limit::TunnelIdle].inc();
        }
        if !matches!(outcome, Some(Ok((true, true)))) {
            client.reset_on_close();
            upstream.stream.reset_on_close();
        }
    }
}

/// Whether the sink took everything. A sink that stops reading is no error, because it may still
/// have bytes to send the other way.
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
    Ok(sink.flush().await.is_ok())
}
