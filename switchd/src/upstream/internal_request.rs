//! The switch's own requests: checks, purges, probes, Squid's digests and ACME.

use std::ops::ControlFlow;
use std::time::Duration;

use lbl5::http::{BodyTracker, Fields, HeadLimits, ResponseHead};
use tokio::time::{sleep, timeout};

use super::Upstream;
use crate::io::{Buffer, Transport};
use crate::outcome::Fault;

/// The status is all that is wanted. The rest is read only to leave the connection in order.
const BODY_TIMEOUT: Duration = Duration::from_millis(200);

/// A download pauses now and then, or it would keep a worker off the same core for milliseconds.
const BYTES_BETWEEN_PAUSES: usize = 128 << 10;
const PAUSE: Duration = Duration::from_millis(1);

/// The head of the response to one of these requests.
pub struct Answer {
    pub status: u16,
    head: Vec<u8>,
}

impl Answer {
    pub fn fields(&self) -> Option<Fields<'_>> {
        Some(ResponseHead::parse(&self.head, "GET", HeadLimits::default()).ok()??.fields)
    }

    pub fn field(&self, name: &str) -> Option<&[u8]> {
        self.fields()?.get(name)
    }
}

impl<S: Transport> Upstream<S> {
    /// Gives the response's head, and the connection back if it can be used again.
    pub async fn request(
        self,
        request: &[u8],
        time_limit: Duration,
    ) -> Result<(Answer, Option<Self>), Fault> {
        let mut inbox = Buffer::default();
        let head = timeout(time_limit, self.ask(request, &mut inbox)).await;
        let (answer, mut body, keep_alive) = head.unwrap_or(Err(Fault::Timeout))?;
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
        let reusable = matches!(timeout(BODY_TIMEOUT, rest).await, Ok(Some(())));
        Ok((answer, reusable.then_some(self)))
    }

    /// Hands the body to `on_data` until it ends, or `on_data` has had enough.
    pub async fn download(
        self,
        request: &[u8],
        mut on_data: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<Answer, Fault> {
        let mut inbox = Buffer::default();
        let (answer, mut body, _) = self.ask(request, &mut inbox).await?;
        let mut since_pause = 0;
        loop {
            let mut has_enough = false;
            let scanned = body.scan(&inbox, |data| has_enough |= on_data(data).is_break());
            let len = scanned.map_err(|_| Fault::Malformed)?;
            inbox.consume(len);
            if body.is_done() || has_enough {
                return Ok(answer);
            }
            since_pause += len;
            if since_pause >= BYTES_BETWEEN_PAUSES {
                since_pause = 0;
                sleep(PAUSE).await;
            }
            match self.stream.receive(&mut inbox).await {
                Ok(1..) => {}
                Ok(0) if body.ends_at_close() => return Ok(answer),
                _ => return Err(Fault::Cut),
            }
        }
    }

    async fn ask(
        &self,
        request: &[u8],
        inbox: &mut Buffer,
    ) -> Result<(Answer, BodyTracker, bool), Fault> {
        self.stream.send(request, &[]).await.map_err(|_| Fault::Closed)?;
        let method = if request.starts_with(b"HEAD ") { "HEAD" } else { "GET" };
        loop {
            let head = ResponseHead::parse(inbox, method, HeadLimits::default())
                .map_err(|_| Fault::Malformed)?;
            let facts = head.map(|head| (head.len, head.status, head.framing, head.keep_alive()));
            let Some((len, status, framing, keep_alive)) = facts else {
                let Ok(1..) = self.stream.receive(inbox).await else { return Err(Fault::Closed) };
                continue;
            };
            let head = inbox[..len].to_vec();
            inbox.consume(len);
            if status >= 200 {
                return Ok((Answer { status, head }, BodyTracker::new(framing), keep_alive));
            }
        }
    }
}
