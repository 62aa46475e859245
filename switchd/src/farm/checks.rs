//! Active checks: whether each cache answers HTTP, and how far away a cache with no reporter is.

use std::time::{Duration, Instant};

use lbl5::http::FORWARDS_FIELD;

use super::Post;
use crate::shared::Shared;
use crate::upstream::Fault;

/// Every cache answers this by itself, if only to complain that it has no Host. So an origin
/// that fails cannot fail the check.
const DEFAULT_REQUEST: &str = "OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n";

pub async fn keep_checking(post: Post) {
    while let Some((shared, index)) = post.look() {
        let farm = &shared.farm;
        match check(&shared, index).await {
            Ok(handshake) => {
                farm.note_check(index, Ok(()));
                if farm.change(index, |state| state.workload.is_none()) {
                    let member = farm.member(index);
                    // One handshake that was slow, or sent twice, must not move it to another site.
                    let known = member.costs().rtt;
                    member.set_rtt(handshake.min(2 * known + Duration::from_millis(3)));
                }
            }
            Err(Fault::LocalShortage) => {}
            Err(fault @ Fault::Unreachable) => farm.note_unreachable(index, fault),
            Err(fault) => farm.note_check(index, Err(fault)),
        }
        farm.change(index, |state| state.is_checked = true);
        let pause = shared.config.health.check_interval;
        drop(shared);
        tokio::time::sleep(pause).await;
    }
}

/// Gives the time that the TCP handshake took.
async fn check(shared: &Shared, index: usize) -> Result<Duration, Fault> {
    let cache = &shared.config.caches[index];
    let timeout = shared.config.health.check_timeout;
    let addresses = shared.resolver.resolve(Instant::now(), &cache.http).await?;
    let start = Instant::now();
    let dialled = shared.dialer.dial(&addresses, None, timeout).await;
    let upstream = dialled.inspect_err(|_| shared.resolver.note_unreachable(start, &cache.http))?;
    let handshake = start.elapsed();
    let chosen = (cache.check.as_ref()).map(|path| {
        format!("GET {path} HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n", cache.http)
    });
    let (answer, _) = upstream
        .run_errand(chosen.as_deref().unwrap_or(DEFAULT_REQUEST).as_bytes(), timeout)
        .await?;
    shared.farm.note_forwarding(index, answer.field(FORWARDS_FIELD).is_some());
    if chosen.is_some() && answer.status >= 400 { Err(Fault::ErrorStatus) } else { Ok(handshake) }
}
