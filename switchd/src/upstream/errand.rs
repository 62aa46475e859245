//! The switch's own requests: checks and purges.

use std::time::Duration;

use lbl5::http::{BodyTracker, HeadLimits, ResponseHead};
use tokio::time::timeout;

use super::{Fault, Upstream};
use crate::io::{Buffer, Transport};

/// The status is all that is wanted. The rest is read only to leave the connection in order.
const PATIENCE_WITH_THE_REST: Duration = Duration::from_millis(200);

impl Upstream {
    /// Gives the response's status, and the connection back if it can be used again.
    pub async fn run_errand(
        self,
        request: &[u8],
        patience: Duration,
    ) -> Result<(u16, Option<Self>), Fault> {
        let mut inbox = Buffer::default();
        let head = timeout(patience, self.ask(request, &mut inbox)).await;
        let (status, mut body, keep_alive) = head.unwrap_or(Err(Fault::Timeout))?;
        let rest = async {
            loop {
                inbox.consume(body.scan(&inbox, |_| {}).ok()?);
                // The peer closes first, so that no port of ours is left waiting.
                if body.is_done() && (keep_alive || !inbox.is_empty()) {
                    return inbox.is_empty().then_some(());
                }
                self.stream.receive(&mut inbox).await.ok().filter(|&len| len > 0)?;
            }
        };
        let reusable = matches!(timeout(PATIENCE_WITH_THE_REST, rest).await, Ok(Some(())));
        Ok((status, reusable.then_some(self)))
    }

    async fn ask(
        &self,
        request: &[u8],
        inbox: &mut Buffer,
    ) -> Result<(u16, BodyTracker, bool), Fault> {
        self.stream.send(request, &[]).await.map_err(|_| Fault::Closed)?;
        loop {
            let head = ResponseHead::parse(inbox, "GET", HeadLimits::default())
                .map_err(|_| Fault::Malformed)?;
            let facts = head.map(|head| (head.len, head.status, head.framing, head.keep_alive()));
            let Some((len, status, framing, keep_alive)) = facts else {
                let Ok(1..) = self.stream.receive(inbox).await else { return Err(Fault::Closed) };
                continue;
            };
            inbox.consume(len);
            if status >= 200 {
                return Ok((status, BodyTracker::new(framing), keep_alive));
            }
        }
    }
}
