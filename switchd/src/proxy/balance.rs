//! One request's tries at the origins of a pool.

use std::time::Instant;

use super::attempt::Attempt;
use super::forward::Forwarder;
use super::plan::Server;
use super::{Downstream, Outcome};
use crate::config::Check;
use crate::origins::{OriginPool, OriginState};
use crate::outcome::Fault;
use crate::upstream::{Dial, Partition};

/// Bounds the wait when origins swallow packets, and no check has shown that yet.
const MAX_TRIES: usize = 4;

/// A request that two origins have taken and failed may be what fails them.
const MAX_ORIGINS_REACHED: usize = 2;

pub(super) async fn try_pool<C: Downstream, D: Dial>(
    forwarder: &mut Forwarder<'_, '_, C, D>,
    pool: &OriginPool,
    mut now: Instant,
) -> Result<Outcome<D::Stream>, Fault> {
    let request = forwarder.request;
    let pinned = forwarder.proxy.pinned.as_ref().and_then(|upstream| {
        pool.origins()
            .position(|(origin, _)| upstream.partition == Partition::Origin(origin.serial))
    });
    let mut next = pinned.map_or_else(|| pool.lease(&[]), |index| pool.lease_at(index));
    let mut tried = Vec::new();
    let mut suspects: Vec<(&OriginState, Instant, Fault)> = Vec::new();
    let mut fault = Fault::Unreachable;
    while let Some(lease) = next.take() {
        request.context.log.note(|it| it.note_origin(&lease.origin.address));
        let attempt = Attempt::new(request, None, now);
        fault = match forwarder.try_server(&Server::InPool(lease.origin), &attempt).await {
            Ok(outcome @ (Outcome::Sent | Outcome::Tunnel(_))) => {
                lease.state.note_response(!matches!(pool.settings.check, Check::None));
                for (state, sent, fault) in suspects {
                    state.blame(request.plan.url.key(), sent, fault);
                }
                return Ok(outcome);
            }
            Ok(outcome) => {
                matches!(outcome, Outcome::Cut).then(|| lease.state.note_failure(Fault::Cut));
                return Ok(outcome);
            }
            Err(error) => error.fault,
        };
        if matches!(fault, Fault::LocalShortage | Fault::Slow) {
            break;
        }
        lease.state.note_failure(fault);
        tried.push(lease.index);
        if !fault.is_at_connect() {
            suspects.push((lease.state, now, fault));
        }
        // After a timeout the origin may still be at work, and the client has waited long enough.
        let is_safe = fault.is_at_connect() || (request.is_repeatable() && fault != Fault::Timeout);
        if is_safe && tried.len() < MAX_TRIES && suspects.len() < MAX_ORIGINS_REACHED {
            next = pool.lease(&tried).inspect(|_| forwarder.count_retry());
        }
        now = Instant::now();
    }
    // If some origin has had the request, the caller must know that a write may have been done.
    Err(suspects.last().map_or(fault, |&(_, _, fault)| fault))
}
