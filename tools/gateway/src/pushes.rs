//! The two requests of a cache that wants pushes: to subscribe, and to wait for news.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use l5_gateway_protocol::{Change, Digest, Fields, News, Patch, Poll};
use l5_origin_client::{Cause, Name, Refusal};
use tokio::time::timeout_at;

use crate::subscriptions::{Full, Subscriber, Update};
use crate::{Shared, watch};

/// A lease runs from one poll's sending until the answer to the next, which is two waits.
const WAITS_IN_A_LEASE: u32 = 3;

const SESSION_ENDED: Refusal =
    Refusal(StatusCode::GONE, Cause::HttpRequestError, "The session has ended.");

pub fn subscribe(
    shared: &Arc<Shared>,
    name: Name,
    subscriber: Subscriber,
    held: Digest,
) -> Result<(), Refusal> {
    if !name.as_url().is_some_and(|url| shared.options.names(url)) {
        return Err(Refusal(
            StatusCode::FORBIDDEN,
            Cause::HttpRequestDenied,
            "The path is not given to --pages.",
        ));
    }
    let subscribed = shared.subscriptions.lock().subscribe(Instant::now(), &name, subscriber, held);
    let new_watch = subscribed.map_err(|Full| {
        Refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            Cause::ConnectionLimitReached,
            "There is no room for another subscription.",
        )
    })?;
    if let Some(wake) = new_watch {
        tokio::spawn(watch::run(shared.clone(), name, wake));
    }
    Ok(())
}

/// Returns when there is any, or else in time to renew the lease.
pub async fn await_news(shared: &Arc<Shared>, poll: Poll) -> Result<News, Refusal> {
    let now = Instant::now();
    let lease = shared.options.lease;
    let wake = shared.subscriptions.lock().begin_poll(now, &poll).ok_or(SESSION_ENDED)?;
    let deadline = now + (lease / WAITS_IN_A_LEASE).min(poll.patience / 2);
    let updates = loop {
        let updates = shared.subscriptions.lock().take_updates(poll.session);
        let updates = updates.ok_or(SESSION_ENDED)?;
        if !updates.is_empty() || Instant::now() >= deadline {
            break updates;
        }
        let _ = timeout_at(deadline.into(), wake.notified()).await;
    };
    let shared = shared.clone();
    let work = move || updates.into_iter().map(|(id, it)| (id, change(&shared, it))).collect();
    let changes = tokio::task::spawn_blocking(work).await.map_err(|_| SESSION_ENDED)?;
    Ok(News { lease, changes })
}

fn change(shared: &Shared, update: Update) -> Change {
    match update {
        Update::InDoubt => Change::InDoubt,
        Update::Ended => Change::Ended,
        Update::Current { page, held } => {
            shared.metrics.pushes.inc();
            let base = match held == page.body.digest() {
                true => Some(page.body.clone()),
                false => {
                    shared.metrics.savings.content.inc_by(page.body.size() as u64);
                    shared.pages.version(held)
                }
            };
            let patch = Patch::new(base.as_ref(), &page.body);
            patch.map_or(Change::Ended, |it| Change::Current(Fields::new(&page.headers), it))
        }
    }
}
