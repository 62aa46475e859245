//! The two requests of a cache that wants pushes: to subscribe, and to poll for changes.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use l5_gateway_protocol::{Digest, Fields, PageChange, Patch, Poll, PushBatch};
use l5_origin_client::{CacheKey, ProxyErrorType, Refusal};
use tokio::time::timeout_at;

use crate::subscriptions::{LimitReached, Subscriber, Update};
use crate::{GatewayState, watch};

/// A lease must last from the sending of one poll until the answer to the next, which is two waits.
const WAITS_IN_A_LEASE: u32 = 3;

const SESSION_ENDED: Refusal =
    Refusal(StatusCode::GONE, ProxyErrorType::HttpRequestError, "The session has ended.");

pub fn subscribe(
    state: &Arc<GatewayState>,
    key: CacheKey,
    subscriber: Subscriber,
    held: Digest,
) -> Result<(), Refusal> {
    if !key.as_url().is_some_and(|url| state.options.is_page_path(url)) {
        return Err(Refusal(
            StatusCode::FORBIDDEN,
            ProxyErrorType::HttpRequestDenied,
            "The path is not given to --pages.",
        ));
    }
    let subscribed = state.subscriptions.lock().subscribe(Instant::now(), &key, subscriber, held);
    let new_watch = subscribed.map_err(|LimitReached| {
        Refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            ProxyErrorType::ConnectionLimitReached,
            "There is no room for another subscription.",
        )
    })?;
    if let Some(wake) = new_watch {
        tokio::spawn(watch::run(state.clone(), key, wake));
    }
    Ok(())
}

/// Returns when a page has changed, or else in time to renew the lease.
pub async fn await_pushes(state: &Arc<GatewayState>, poll: Poll) -> Result<PushBatch, Refusal> {
    let now = Instant::now();
    let lease = state.options.lease;
    let wake = state.subscriptions.lock().begin_poll(now, &poll).ok_or(SESSION_ENDED)?;
    let deadline = now + (lease / WAITS_IN_A_LEASE).min(poll.timeout / 2);
    let updates = loop {
        let updates = state.subscriptions.lock().take_updates(poll.session);
        let updates = updates.ok_or(SESSION_ENDED)?;
        if !updates.is_empty() || Instant::now() >= deadline {
            break updates;
        }
        let _ = timeout_at(deadline.into(), wake.notified()).await;
    };
    let state = state.clone();
    let work = move || updates.into_iter().map(|(id, it)| (id, change(&state, it))).collect();
    let changes = tokio::task::spawn_blocking(work).await.map_err(|_| SESSION_ENDED)?;
    Ok(PushBatch { lease, changes })
}

fn change(state: &GatewayState, update: Update) -> PageChange {
    match update {
        Update::Invalidated => PageChange::Invalidated,
        Update::Ended => PageChange::Ended,
        Update::Current { page, held } => {
            state.metrics.pushes.inc();
            let base = match held == page.body.digest() {
                true => Some(page.body.clone()),
                false => {
                    state.metrics.savings.content.inc_by(page.body.size() as u64);
                    state.pages.version(held)
                }
            };
            let patch = Patch::new(base.as_ref(), &page.body);
            patch
                .map_or(PageChange::Ended, |it| PageChange::Current(Fields::new(&page.headers), it))
        }
    }
}
