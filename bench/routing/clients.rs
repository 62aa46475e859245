//! An open-loop load: each request leaves at its time, however many are unanswered, and its
//! response time counts from then.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::header::HOST;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use l5_sim::farm::Setup;
use l5_sim::load::{Request, SITE};
use l5_sim::outcome::{Served, Tally};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::caches::{BODY, FETCHED, SEED, SERVED_BY};

/// A request that finds this many in flight is not sent, and fails.
const MAX_IN_FLIGHT: usize = 1024;

/// Once `MAX_LATE` requests have left this late, the run is measuring the machine and not the
/// proxy.
const TOO_LATE: Duration = Duration::from_millis(50);
const MAX_LATE: u32 = 500;

/// A failed request also counts as taking this long, so that failing never improves a result.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

type Pool = Client<HttpConnector, Empty<Bytes>>;

pub async fn send(
    requests: impl Iterator<Item = Request>,
    setup: &Setup<'_>,
    start: Instant,
    proxies: &[SocketAddr],
) -> anyhow::Result<Tally> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    let pool: Pool = Client::builder(TokioExecutor::new()).build(connector);
    let tally = Arc::new(Mutex::new(Tally::new(setup.caches)));
    let mut in_flight = JoinSet::new();
    let mut late = 0;
    for request in requests {
        let due = start + request.at;
        tokio::time::sleep_until(due.into()).await;
        late += u32::from(due.elapsed() > TOO_LATE);
        ensure!(late < MAX_LATE, "the load fell behind, because the machine is busy");
        while in_flight.try_join_next().is_some() {}
        let tally = (request.at >= setup.warm_up).then(|| tally.clone());
        if in_flight.len() >= MAX_IN_FLIGHT {
            record(tally, due, None);
            continue;
        }
        let pool = pool.clone();
        let proxy = proxies[request.switch(proxies.len())];
        in_flight.spawn(async move {
            let answer = tokio::time::timeout(REQUEST_TIMEOUT, ask(&pool, proxy, &request)).await;
            record(tally, due, answer.ok().and_then(Result::ok));
        });
    }
    in_flight.join_all().await;

    Ok(Arc::into_inner(tally).expect("every request has ended").into_inner())
}

/// Which cache answered, and how.
async fn ask(pool: &Pool, proxy: SocketAddr, request: &Request) -> anyhow::Result<(usize, Served)> {
    let asking = http::Request::get(format!("http://{proxy}/{}", request.object.number));
    let asking = asking.header(HOST, SITE).header(SEED, request.luck).body(Empty::new())?;
    let (head, body) = pool.request(asking).await?.into_parts();
    ensure!(body.collect().await?.to_bytes() == BODY && head.status.is_success());
    let cache = head.headers.get(SERVED_BY).context("no cache answered")?.to_str()?.parse()?;
    Ok((cache, if head.headers.contains_key(FETCHED) { Served::Miss } else { Served::Hit }))
}

fn record(tally: Option<Arc<Mutex<Tally>>>, due: Instant, answer: Option<(usize, Served)>) {
    let Some(mut tally) = tally.as_ref().map(|tally| tally.lock()) else { return };
    match answer {
        Some((cache, served)) => {
            tally.count_visit(cache);
            tally.add(due.elapsed(), served);
        }
        None => tally.add(REQUEST_TIMEOUT, Served::Error),
    }
}
