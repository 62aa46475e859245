//! Fetches the Cache Digest that Squid makes by itself.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lbl5::digest::Digest;
use tracing::{info, warn};

use crate::generation::{CacheHandle, Generation};
use crate::outcome::Fault;
use crate::telemetry::Limit;
use crate::upstream::{Destination, Dial};

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Below this, over 2% of absent objects read as present.
const MIN_BITS_PER_OBJECT: u8 = 8;
const BITS_PER_OBJECT_AT: usize = 20;
const MAX_PERIOD: Duration = Duration::from_secs(120);

pub async fn fetch_squid_digests(handle: CacheHandle) {
    let name = handle.cache.member.name();
    let mut last_said = None;
    while let Some((generation, index)) = handle.locate() {
        let interval = generation.config.digest_interval;
        let (digest, problem) = match fetch(&generation, index).await {
            Ok((digest, weakness)) => (Some(Arc::new(digest)), weakness.map(str::to_owned)),
            Err(problem) => (None, Some(format!("has no digest to use: {problem}"))),
        };
        if last_said.as_ref() != Some(&problem) {
            match &problem {
                Some(problem) => warn!("cache {name} {problem}"),
                None => info!("cache {name} has given its digest"),
            }
            last_said = Some(problem);
        }
        let pause = if digest.is_some() { interval } else { interval.min(RETRY_INTERVAL) };
        handle.cache.counters.digest_updates.inc_by(digest.is_some().into());
        generation.farm.change(index, |state| {
            state.has_no_digest_to_give = digest.is_none();
            state.set_digest(digest);
        });
        drop(generation);
        tokio::time::sleep(pause).await;
    }
}

/// The digest, and any setting that makes it a poor one.
async fn fetch(
    generation: &Generation,
    index: usize,
) -> Result<(Digest, Option<&'static str>), String> {
    let server = &generation.config.caches[index].http;
    let limit = generation.config.limits.digest_size as usize;
    // Origin form: an absolute URL with any name but Squid's own would be forwarded.
    let request = format!(
        "GET /squid-internal-periodic/store_digest HTTP/1.1\r\nHost: {server}\r\nConnection: close\r\n\r\n"
    );
    let mut body = Vec::new();
    let keep = |data: &[u8]| {
        body.extend_from_slice(data);
        if body.len() <= limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let download = async {
        let addresses = generation.resolver.resolve(Instant::now(), server).await?;
        let upstream = generation.dialer.dial(&Destination::plain(addresses), TIMEOUT).await?;
        tokio::time::timeout(TIMEOUT, upstream.download(request.as_bytes(), keep))
            .await
            .unwrap_or(Err(Fault::Timeout))
    };
    let head = download.await.map_err(|fault| fault.to_string())?;
    if body.len() > limit {
        generation.metrics.limits[Limit::DigestSize].inc();
        return Err("it is past `digest_size` under [limits]".into());
    }
    let digest = match head.status {
        200 => Digest::from_squid(&body)
            .map_err(|_| "its answer is no Cache Digest; is it a Squid?")?,
        404 => {
            return Err(
                "Squid makes one only with a ufs or aufs `cache_dir`, and soon after it starts"
                    .into(),
            );
        }
        status => return Err(format!("it answers {status}; let the switch in by `http_access`")),
    };
    let date = |name| httpdate::parse_http_date(str::from_utf8(head.field(name)?).ok()?).ok();
    let period = date("expires")
        .zip(date("last-modified"))
        .and_then(|(expires, made)| expires.duration_since(made).ok());
    let weakness = if period > Some(MAX_PERIOD) {
        Some(
            "renews its digest seldom; set `digest_rebuild_period` and `digest_rewrite_period` to 10 seconds",
        )
    } else if body.get(BITS_PER_OBJECT_AT) < Some(&MIN_BITS_PER_OBJECT) {
        Some("has a digest that is often wrong; set `digest_bits_per_entry 16`")
    } else {
        None
    };
    Ok((digest, weakness))
}
