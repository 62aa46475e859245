//! Active checks: whether each cache answers HTTP, and how far away a cache with no reporter is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lbl5::http::{HeadLimits, ResponseHead};

use crate::io::{Buffer, Transport};
use crate::switch::Shared;
use crate::upstream::{Fault, dial};

const INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(1);

/// One slow check may be a busy moment.
const FAILURES_TO_GO_DOWN: u32 = 2;

/// Every cache answers this by itself, if only to complain that it has no Host. So an origin
/// that fails cannot fail the check.
const REQUEST: &[u8] = b"OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n";

pub async fn keep_checking(shared: Arc<Shared>, index: usize) {
    let (farm, mut failures) = (&shared.farm, 0u32);
    loop {
        match check(&shared, index).await {
            Ok(handshake) => {
                failures = 0;
                farm.mark_up(index);
                if farm.change(index, |state| state.workload.is_none()) {
                    let member = farm.member(index);
                    // One handshake that was slow, or sent twice, must not move the cache far away.
                    let known = member.costs().rtt;
                    member.set_rtt(handshake.min(2 * known + Duration::from_millis(5)));
                }
            }
            Err(Fault::LocalShortage) => {}
            Err(fault) => {
                failures = failures.saturating_add(1);
                if failures >= FAILURES_TO_GO_DOWN || fault == Fault::Unreachable {
                    farm.mark_down(index, fault);
                }
            }
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Gives the time that the TCP handshake took.
async fn check(shared: &Shared, index: usize) -> Result<Duration, Fault> {
    let addresses =
        shared.resolver.resolve(Instant::now(), &shared.config.caches[index].http).await?;
    let start = Instant::now();
    let stream = dial(&addresses, TIMEOUT).await?.stream;
    let handshake = start.elapsed();
    let exchange = async {
        stream.send(REQUEST, &[]).await.map_err(|_| Fault::Closed)?;
        let mut inbox = Buffer::default();
        while let Ok(1..) = stream.receive(&mut inbox).await {
            match ResponseHead::parse(&inbox, "OPTIONS", HeadLimits::default()) {
                Ok(None) => {}
                Ok(Some(_)) => return Ok(handshake),
                Err(_) => return Err(Fault::Malformed),
            }
        }
        Err(Fault::Closed)
    };
    tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or(Err(Fault::Timeout))
}
