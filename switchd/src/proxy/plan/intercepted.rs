//! Requests that the firewall has diverted to the switch.

use std::net::SocketAddr;
use std::time::Instant;

use lbl5::http::{RequestHead, Target, Version};
use lbl5::route::Reason;
use lbl5::url::{Authority, Url};
use tracing::warn;

use super::{Origin, Plan, Server};
use crate::config::Interception;
use crate::generation::Generation;
use crate::outcome::Refusal;
use crate::proxy::{Client, Context, Intercepted};
use crate::upstream::Addresses;

/// `None` if the connection is better passed through untouched.
pub(super) async fn plan<'a>(
    Context { generation, client, .. }: Context<'a>,
    now: Instant,
    head: &RequestHead<'a>,
    interception: &Interception,
    has_looped: bool,
) -> Result<Option<Plan<'a>>, Refusal> {
    check_not_own(generation, client)?;
    let Some(&Intercepted { dialled, ref dialled_host, .. }) = client.intercepted.as_deref() else {
        return Ok(None);
    };
    let is_dialled = |url: Url<'a>| is_at(generation, now, url.authority(), dialled, interception);
    let host = head.fields.get("host").map(Authority::parse);
    let (url, lacks_host) = match (head.target_form(), host) {
        (Target::Local, Some(Some(host))) => (Url::new(host, head.target), false),
        (Target::Local, None) if head.version == Version::Http10 => {
            (Url::new(dialled_host.authority(), head.target), true)
        }
        (Target::Absolute(url), _) if is_dialled(url).await => (url, false),
        _ => return Ok(None),
    };
    let origin = Server::Known(Addresses::One(dialled));
    let mut plan = Plan::new(head, url, Origin::Lone(origin), lacks_host);
    if has_looped {
        plan.bypass = Some(Reason::Loop);
    }
    Ok(Some(plan))
}

/// Refuses a connection that this switch made, and that the firewall has handed back to it.
pub fn check_not_own(generation: &Generation, client: &Client) -> Result<(), Refusal> {
    if !client.intercepted.as_ref().is_some_and(|ends| ends.was_made_by(generation)) {
        return Ok(());
    }
    if generation.warnings.loops.allows() {
        warn!(
            "the switch's own connections are intercepted; exempt them, as the rules of `l5 rules` do"
        );
    }
    Err(Refusal::Loop)
}

/// Whether a cache may be asked for the URL. False if it would fetch it from another server than the
/// one that the client dialled.
pub(super) async fn is_verified(context: Context<'_>, now: Instant, url: Url<'_>) -> bool {
    let Some((ends, interception)) =
        context.client.intercepted.as_ref().zip(context.listener.interception())
    else {
        return true;
    };
    is_at(context.generation, now, url.authority(), ends.dialled, interception).await
}

/// Whether a cache that fetches from `host` would reach the site that the client dialled.
async fn is_at(
    generation: &Generation,
    now: Instant,
    host: Authority<'_>,
    dialled: SocketAddr,
    interception: &Interception,
) -> bool {
    host.port() == dialled.port()
        && (host.ip() == Some(dialled.ip())
            || interception.hosts.iter().any(|pattern| pattern.matches_host(host))
            || generation.client_resolver.has_lately_resolved(now, &host.into(), dialled).await)
}
