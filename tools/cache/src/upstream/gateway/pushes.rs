//! Subscribes to eager pages, and runs the long poll that brings their pushes and renews their
//! lease.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_gateway_protocol::{Poll, ProtocolError, PushBatch, RequestKind};
use l5_origin_client::CacheKey;

use super::pages::Subscription;
use super::{GatewayClient, control_key};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

pub fn subscribe(gateway: &Arc<GatewayClient>, key: CacheKey, subscription: Subscription) {
    let gateway = gateway.clone();
    let Subscription { session, id, held } = subscription;
    gateway.has_subscribed.notify_one();
    tokio::spawn(async move {
        match gateway.control_request(&key, RequestKind::Subscription { session, id, held }).await {
            Ok((frames, _)) => frames.finish().await,
            Err(_) => gateway.pages.lock().end_subscription(Instant::now(), id),
        }
    });
}

/// Polls the gateway for pushes, but only while some page is eager.
pub async fn receive_pushes(gateway: &GatewayClient) -> Infallible {
    loop {
        let poll = gateway.pages.lock().next_poll(gateway.origin.timeout());
        let Some(poll) = poll else {
            gateway.has_subscribed.notified().await;
            continue;
        };
        let sent = Instant::now();
        match await_pushes(gateway, poll).await {
            Ok(batch) => {
                let append_via = |headers: &mut _| gateway.origin.append_via(headers);
                let pushed =
                    gateway.pages.lock().apply_pushes(sent, Instant::now(), batch, append_via);
                gateway.metrics.pushes.inc_by(pushed.pages);
                gateway.metrics.savings.content.inc_by(pushed.new_bytes);
            }
            // The lost answer may have held a push, so no page is known to be current.
            Err(error) => {
                gateway.pages.lock().end_session();
                gateway.metrics.sessions_lost.inc();
                if gateway.warnings.allows() {
                    tracing::warn!("pushes have stopped, so pages are validated for now: {error}");
                }
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}

async fn await_pushes(gateway: &GatewayClient, poll: Poll) -> Result<PushBatch, ProtocolError> {
    let (mut frames, request_tag) =
        gateway.control_request(&control_key()?, RequestKind::Poll(poll)).await?;
    let batch = PushBatch::open(&frames.next().await?, &gateway.signing_key, request_tag)?;
    frames.finish().await;
    Ok(batch)
}
