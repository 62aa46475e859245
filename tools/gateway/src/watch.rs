//! The task that follows one subscribed page. It asks the origin as nobody in particular, so what
//! is pushed was never made for a client.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::{ACCEPT, HeaderValue, USER_AGENT};
use l5_gateway_protocol::Page;
use l5_origin_client::Name;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::Shared;
use crate::pages::{self, Fetched};

/// However often a page is said to change, the origin gets this rest between two fetches of it.
const MIN_REST: Duration = Duration::from_millis(20);

pub async fn run(shared: Arc<Shared>, name: Name, wake: Arc<Notify>) {
    let Shared { options, subscriptions, .. } = &*shared;
    loop {
        let is_in_doubt = {
            let mut subscriptions = subscriptions.lock();
            match subscriptions.begin_check(&name) {
                Some(is_in_doubt) => is_in_doubt,
                None => return subscriptions.end_watch(&name),
            }
        };
        // A page that cannot be checked goes back to being asked for.
        let page = timeout(options.lease, check(&shared, &name, is_in_doubt)).await.ok().flatten();
        {
            let mut subscriptions = subscriptions.lock();
            if page.is_none_or(|page| subscriptions.end_check(&name, page).is_err()) {
                return subscriptions.end_watch(&name);
            }
        }
        sleep(MIN_REST).await;
        match options.poll {
            Duration::ZERO => wake.notified().await,
            poll => _ = timeout(poll.saturating_sub(MIN_REST), wake.notified()).await,
        }
    }
}

async fn check(shared: &Shared, name: &Name, is_in_doubt: bool) -> Option<Arc<Page>> {
    let _turn = shared.checks.acquire().await;
    shared.metrics.checks.inc();
    let fields = [(USER_AGENT, "l5-gateway"), (ACCEPT, "*/*")];
    let request: HeaderMap =
        fields.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
    // What cast the doubt may be a change that its validator does not show.
    let fetched = match is_in_doubt {
        true => pages::fetch_anew(shared, name, request).await,
        false => pages::fetch(shared, name, request).await,
    };
    if let Ok(Fetched::Page(page)) = fetched { Some(page) } else { None }
}
