//! Active checks: whether each cache answers HTTP, and how far away a cache with no reporter is.

use std::time::{Duration, Instant};

use lbl5::http::FORWARDS_FIELD;

use crate::generation::{CacheHandle, Generation};
use crate::outcome::Fault;
use crate::upstream::{Destination, Dial};

/// Every cache answers this request by itself, if only to complain of no Host. So an origin
/// that fails cannot fail the check.
const DEFAULT_REQUEST: &str = "OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n";

pub async fn run_health_checks(handle: CacheHandle) {
    while let Some((generation, index)) = handle.locate() {
        let farm = &generation.farm;
        match check(&generation, index).await {
            Ok(handshake) => {
                farm.note_check(index, Ok(()));
                if farm.change(index, |state| state.workload.is_none()) {
                    let member = farm.member(index);
                    // One slow or repeated handshake must not make the cache look far away.
                    let known = member.costs().rtt;
                    member.set_rtt(handshake.min(2 * known + Duration::from_millis(3)));
                }
            }
            Err(Fault::LocalShortage) => {}
            Err(fault @ Fault::Unreachable) => farm.note_unreachable(index, fault),
            Err(fault) => farm.note_check(index, Err(fault)),
        }
        farm.change(index, |state| state.is_checked = true);
        let pause = generation.config.health.check_interval;
        drop(generation);
        tokio::time::sleep(pause).await;
    }
}

/// Gives the time that the TCP handshake took.
async fn check(generation: &Generation, index: usize) -> Result<Duration, Fault> {
    let cache = &generation.config.caches[index];
    let timeout = generation.config.health.check_timeout;
    let addresses = generation.resolver.resolve(Instant::now(), &cache.http).await?;
    let start = Instant::now();
    let dialled = generation.dialer.dial(&Destination::plain(addresses), timeout).await;
    let upstream =
        dialled.inspect_err(|_| generation.resolver.note_unreachable(start, &cache.http))?;
    let handshake = start.elapsed();
    let chosen = (cache.check.as_ref()).map(|path| {
        format!("GET {path} HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n", cache.http)
    });
    let (answer, _) =
        upstream.request(chosen.as_deref().unwrap_or(DEFAULT_REQUEST).as_bytes(), timeout).await?;
    generation.farm.note_forwarding(index, answer.field(FORWARDS_FIELD).is_some());
    if chosen.is_some() && answer.status >= 400 { Err(Fault::ErrorStatus) } else { Ok(handshake) }
}
