//! Subscribing to eager pages, and the poll that brings their pushes and renews their lease.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_gateway_protocol::{LinkError, News, Poll, Want};
use l5_origin_client::Name;

use super::pages::Subscription;
use super::{Link, control_name};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

impl Link {
    pub(super) fn subscribe(self: &Arc<Self>, name: Name, subscription: Subscription) {
        let link = self.clone();
        let Subscription { session, id, held } = subscription;
        self.has_subscribed.notify_one();
        tokio::spawn(async move {
            match link.ask_gateway(&name, Want::Subscription { session, id, held }).await {
                Ok((frames, _)) => frames.finish().await,
                Err(_) => link.pages.lock().end_subscription(Instant::now(), id),
            }
        });
    }

    /// While no page is eager it sends nothing.
    pub async fn take_pushes(&self) -> Infallible {
        loop {
            let poll = self.pages.lock().next_poll(self.gateway.timeout());
            let Some(poll) = poll else {
                self.has_subscribed.notified().await;
                continue;
            };
            let sent = Instant::now();
            match self.await_news(poll).await {
                Ok(news) => {
                    let sign = |headers: &mut _| self.gateway.sign(headers);
                    let pushed = self.pages.lock().take_news(sent, Instant::now(), news, sign);
                    self.metrics.pushes.inc_by(pushed.pages);
                    self.metrics.savings.content.inc_by(pushed.new_bytes);
                }
                // The answer may have held a push, so no page is current any more.
                Err(error) => {
                    self.pages.lock().end_session();
                    self.metrics.sessions_lost.inc();
                    if self.warnings.allows() {
                        tracing::warn!(
                            "pushes have stopped, so pages are validated for now: {error}"
                        );
                    }
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    async fn await_news(&self, poll: Poll) -> Result<News, LinkError> {
        let (mut frames, receipt) = self.ask_gateway(&control_name()?, Want::News(poll)).await?;
        let news = News::open(&frames.next().await?, &self.secret, receipt)?;
        frames.finish().await;
        Ok(news)
    }
}
