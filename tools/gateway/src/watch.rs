//! The task that checks one subscribed page. It fetches anonymously, so a pushed page is never
//! personal.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::{ACCEPT, HeaderValue, USER_AGENT};
use l5_gateway_protocol::Page;
use l5_origin_client::CacheKey;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::GatewayState;
use crate::pages::{self, Fetched};

/// However often a page is purged, two fetches of it are at least this far apart.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(20);

pub async fn run(state: Arc<GatewayState>, key: CacheKey, wake: Arc<Notify>) {
    let GatewayState { options, subscriptions, .. } = &*state;
    loop {
        let is_invalidated = {
            let mut subscriptions = subscriptions.lock();
            match subscriptions.begin_check(&key) {
                Some(is_invalidated) => is_invalidated,
                None => return subscriptions.end_watch(&key),
            }
        };
        // If the check fails, the subscriptions end and the caches go back to validating the page.
        let page = timeout(options.lease, check(&state, &key, is_invalidated)).await.ok().flatten();
        {
            let mut subscriptions = subscriptions.lock();
            if page.is_none_or(|page| subscriptions.end_check(&key, page).is_err()) {
                return subscriptions.end_watch(&key);
            }
        }
        sleep(MIN_CHECK_INTERVAL).await;
        match options.poll {
            Duration::ZERO => wake.notified().await,
            poll => _ = timeout(poll.saturating_sub(MIN_CHECK_INTERVAL), wake.notified()).await,
        }
    }
}

async fn check(state: &GatewayState, key: &CacheKey, is_invalidated: bool) -> Option<Arc<Page>> {
    let _permit = state.checks.acquire().await;
    state.metrics.checks.inc();
    let fields = [(USER_AGENT, "l5-gateway"), (ACCEPT, "*/*")];
    let request: HeaderMap =
        fields.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
    // The change that invalidated the page may not show in its validator.
    let fetched = match is_invalidated {
        true => pages::fetch_unconditionally(state, key, request).await,
        false => pages::fetch(state, key, request).await,
    };
    if let Ok(Fetched::Page(page)) = fetched { Some(page) } else { None }
}
