use std::cell::Cell;
use std::pin::pin;
use std::time::Instant;

use lbl5::http::{BodyTracker, Framing};

use super::Session;
use crate::io::{Buffer, Chunks, Relay, RelayError, Transport};
use crate::metrics::Limit;
use crate::switch::Shared;
use crate::upstream::Upstream;

impl<C: Transport> Session<'_, C> {
    /// Relays both ways until both have ended. What either end sent early goes first.
    pub(super) async fn tunnel(&mut self, upstream: Upstream, mut early: Buffer) {
        let Shared { pipes, metrics, config, .. } = self.shared;
        let progress = Cell::new(Instant::now());
        let relay = Relay { pipes, metrics, progress: &progress };
        let both_ways = pin!(async {
            tokio::try_join!(
                one_way(&relay, &self.client, &mut self.inbox, &upstream.stream),
                one_way(&relay, &upstream.stream, &mut early, &self.client),
            )
        });
        let outcome =
            self.watchdog.guard(|| progress.get() + config.limits.tunnel_idle, both_ways).await;
        if outcome.is_none() {
            metrics.limits[Limit::TunnelIdle].inc();
        }
        if !matches!(outcome, Some(Ok(_))) {
            self.client.abort();
            upstream.stream.abort();
        }
    }
}

async fn one_way(
    relay: &Relay<'_>,
    source: &impl Transport,
    inbox: &mut Buffer,
    sink: &impl Transport,
) -> Result<(), RelayError> {
    let stream = BodyTracker::new(Framing::UntilClose);
    relay.run(Buffer::default(), (source, inbox), sink, stream, Chunks::Keep).await?;
    sink.finish();
    Ok(())
}
