//! The switch's own requests: checks, purges and Squid's digests.

use std::time::Duration;

use lbl5::http::{BodyTracker, HeadLimits, ResponseHead};
use tokio::time::{sleep, timeout};

use super::{Fault, Upstream};
use crate::io::{Buffer, Transport};

/// The status is all that is wanted. The rest is read only to leave the connection in order.
const PATIENCE_WITH_THE_REST: Duration = Duration::from_millis(200);

/// A download rests after each stretch, or it would keep a worker off their core for milliseconds.
const STRETCH: usize = 128 << 10;
const REST: Duration = Duration::from_millis(1);

impl Upstream {
    /// Gives the response's status, and the connection back if it can be used again.
    pub async fn run_errand(
        self,
        request: &[u8],
        patience: Duration,
    ) -> Result<(u16, Option<Self>), Fault> {
        let mut inbox = Buffer::default();
        let head = timeout(patience, self.ask(request, &mut inbox)).await;
        let (_, status, mut body, keep_alive) = head.unwrap_or(Err(Fault::Timeout))?;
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

    /// Gives the response's head, and its body unless that is over `limit`.
    pub async fn download(
        self,
        request: &[u8],
        limit: usize,
    ) -> Result<(Vec<u8>, Option<Vec<u8>>), Fault> {
        let (mut inbox, mut content) = (Buffer::default(), Vec::new());
        let (head, _, mut body, _) = self.ask(request, &mut inbox).await?;
        loop {
            let stretches = content.len() / STRETCH;
            inbox.consume(
                body.scan(&inbox, |data| content.extend_from_slice(data))
                    .map_err(|_| Fault::Malformed)?,
            );
            if body.is_done() || content.len() > limit {
                return Ok((head, Some(content).filter(|content| content.len() <= limit)));
            }
            if content.len() / STRETCH > stretches {
                sleep(REST).await;
            }
            match self.stream.receive(&mut inbox).await {
                Ok(1..) => {}
                Ok(0) if body.ends_at_close() => return Ok((head, Some(content))),
                _ => return Err(Fault::Cut),
            }
        }
    }

    async fn ask(
        &self,
        request: &[u8],
        inbox: &mut Buffer,
    ) -> Result<(Vec<u8>, u16, BodyTracker, bool), Fault> {
        self.stream.send(request, &[]).await.map_err(|_| Fault::Closed)?;
        loop {
            let head = ResponseHead::parse(inbox, "GET", HeadLimits::default())
                .map_err(|_| Fault::Malformed)?;
            let facts = head.map(|head| (head.len, head.status, head.framing, head.keep_alive()));
            let Some((len, status, framing, keep_alive)) = facts else {
                let Ok(1..) = self.stream.receive(inbox).await else { return Err(Fault::Closed) };
                continue;
            };
            let head = inbox[..len].to_vec();
            inbox.consume(len);
            if status >= 200 {
                return Ok((head, status, BodyTracker::new(framing), keep_alive));
            }
        }
    }
}
