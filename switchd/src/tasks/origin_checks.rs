//! Active checks of the pools' origins.

use std::sync::Arc;
use std::time::Instant;

use tokio::task::JoinSet;

use crate::config::{Check, Origin};
use crate::generation::{Current, Generation};
use crate::origins::OriginState;
use crate::outcome::Fault;
use crate::upstream::{Destination, Dial};

/// Each origin has a loop of its own, so one that hangs delays no other's check.
pub async fn run_origin_checks(mut current: Current) {
    loop {
        let generation = current.borrow_and_update().clone();
        let mut loops = JoinSet::new();
        for pool in generation.pools.iter().filter(|it| !matches!(it.settings.check, Check::None)) {
            for (origin, state) in pool.origins() {
                let check = pool.settings.check.clone();
                loops.spawn(keep_checking(
                    generation.clone(),
                    origin.clone(),
                    state.clone(),
                    check,
                ));
            }
        }
        if current.changed().await.is_err() {
            return;
        }
    }
}

async fn keep_checking(
    generation: Arc<Generation>,
    origin: Origin,
    state: Arc<OriginState>,
    kind: Check,
) {
    loop {
        state.note_check(check(&generation, &origin, &kind).await);
        tokio::time::sleep(generation.config.health.origin_check_interval).await;
    }
}

async fn check(generation: &Generation, origin: &Origin, kind: &Check) -> Result<(), Fault> {
    let Generation { config, resolver, dialer, .. } = generation;
    let timeout = config.health.check_timeout;
    let destination = Destination::of_origin(origin, resolver, Instant::now()).await?;
    // A handshake of TLS takes up to two more round trips.
    let round_trips = if origin.tls.is_some() { 3 } else { 1 };
    let upstream = dialer.dial(&destination, timeout * round_trips).await?;
    let Check::Get { path, host } = kind else { return Ok(()) };
    let host = host.clone().unwrap_or_else(|| origin.address.host());
    let request = format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
    let (answer, _) = upstream.request(request.as_bytes(), timeout).await?;
    if answer.status >= 400 { Err(Fault::ErrorStatus) } else { Ok(()) }
}
