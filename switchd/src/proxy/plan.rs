//! What a request asks for, whether the client may have it, and whether a cache may answer.

use std::net::SocketAddr;
use std::time::Instant;

use l5_host::addresses::are_open_to_clients;
use lbl5::access::{Network, is_within, may_send_http_to};
use lbl5::cacheability::bypass_reason;
use lbl5::endpoint::Endpoint;
use lbl5::http::{MaxForwards, RequestHead, Target, Version, via_name};
use lbl5::route::Reason;
use lbl5::url::{Authority, Url};
use tracing::warn;

use super::{Client, Context, Intercepted};
use crate::config::{Interception, Mode};
use crate::generation::Generation;
use crate::outcome::Refusal;
use crate::upstream::Addresses;

pub(super) enum Task<'a> {
    Forward(Plan<'a>),
    Connect(Addresses),
    Purge(Url<'a>),
    /// `Max-Forwards` makes the switch the request's last hop.
    LastHop,
    PassThrough,
}

pub(super) struct Plan<'a> {
    pub url: Url<'a>,
    /// Why no cache may answer, if none may.
    pub bypass: Option<Reason>,
    pub origin: Server<'a>,
    /// Whether the origin needs [`Self::url`] in place of the client's own target and Host.
    pub rewrite_for_origin: bool,
    pub max_forwards: Option<u32>,
}

pub(super) enum Server<'a> {
    /// The name is resolved only when it is needed, so hits do not depend on the origin's DNS.
    Named(&'a Endpoint),
    /// The addresses that were checked, or the one that the client dialled.
    Known(Addresses),
}

/// `has_pinned_connection` says that the origin has tied a connection to this client.
pub(super) async fn plan<'a>(
    context: Context<'a>,
    now: Instant,
    head: &RequestHead<'a>,
    has_pinned_connection: bool,
) -> Result<Task<'a>, Refusal> {
    let Context { generation, listener, client, .. } = context;
    // A reload may have narrowed the list since the client connected.
    if !listener.serves(client.ip()) {
        return Err(Refusal::ClientDenied);
    }
    let has_looped = head.fields.list("via").any(|hop| via_name(hop) == generation.via.as_bytes());
    // An intercepted client has not chosen the switch as one of its hops.
    let hops = head.fields.get("max-forwards").filter(|_| client.intercepted.is_none());
    let max_forwards = match hops.and_then(|hops| MaxForwards::of(head.method, hops)) {
        Some(MaxForwards::Answer) => return Ok(Task::LastHop),
        Some(MaxForwards::Forward(hops)) => Some(hops),
        None => None,
    };
    let mut plan = match (&listener.mode, head.target_form()) {
        (Mode::Intercept(interception), _) => {
            match plan_intercepted(context, now, head, interception, has_looped).await? {
                Some(plan) => plan,
                None => return Ok(Task::PassThrough),
            }
        }
        _ if has_looped => return Err(Refusal::Loop),
        (Mode::Forward { allow_destinations, connect_ports, .. }, Target::Tunnel(authority)) => {
            if !connect_ports.contains(&authority.port()) {
                return Err(Refusal::PortDenied);
            }
            let addresses = permitted_addresses(generation, now, authority, allow_destinations);
            return addresses.await.map(Task::Connect);
        }
        (_, Target::Other | Target::Tunnel(_)) => return Err(Refusal::BadTarget),
        (Mode::Reverse { origin, host, .. }, _) => {
            plan_reverse(generation, head, origin, host.as_ref())?
        }
        (Mode::Forward { .. }, Target::Local) => return Err(Refusal::NotProxyRequest),
        (Mode::Forward { allow_destinations, allow_ports, .. }, Target::Absolute(url)) => {
            if !may_send_http_to(url.authority().port(), allow_ports) {
                return Err(Refusal::UnsafePort);
            }
            let addresses =
                permitted_addresses(generation, now, url.authority(), allow_destinations).await?;
            Plan::new(generation, head, url, Server::Known(addresses), true)
        }
    };
    plan.max_forwards = max_forwards;
    context.log.note(|it| it.note_url(plan.url));
    if head.method == "PURGE" {
        match may_purge(context, head) {
            true => return Ok(Task::Purge(plan.url)),
            // The client sent it to the origin, which may have a cache of its own.
            false if client.intercepted.is_some() => {}
            false => return Err(Refusal::PurgeDenied),
        }
    }
    // After NTLM has signed a connection in, its requests carry no credentials of their own.
    plan.bypass = plan.bypass.or(has_pinned_connection.then_some(Reason::Authorization));
    Ok(Task::Forward(plan))
}

impl<'a> Plan<'a> {
    fn new(
        generation: &Generation,
        head: &RequestHead<'_>,
        url: Url<'a>,
        origin: Server<'a>,
        rewrite_for_origin: bool,
    ) -> Self {
        let bypass = bypass_reason(head, &url, &generation.config.rules);
        Self { url, bypass, origin, rewrite_for_origin, max_forwards: None }
    }
}

fn plan_reverse<'a>(
    generation: &Generation,
    head: &RequestHead<'a>,
    origin: &'a Endpoint,
    host: Option<&'a Endpoint>,
) -> Result<Plan<'a>, Refusal> {
    let (url, rewrite) = match (head.target_form(), head.fields.get("host")) {
        (Target::Absolute(url), _) => (url, true),
        (_, None) if head.version == Version::Http10 => {
            (Url::new(origin.authority(), head.target), true)
        }
        (_, host) => {
            let host = host.and_then(Authority::parse).ok_or(Refusal::BadHost)?;
            (Url::new(host, head.target), false)
        }
    };
    let url = host.map_or(url, |host| url.at(host.authority()));
    Ok(Plan::new(generation, head, url, Server::Named(origin), rewrite || host.is_some()))
}

/// `None` if the connection is better passed through untouched.
async fn plan_intercepted<'a>(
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
    let mut plan = Plan::new(generation, head, url, origin, lacks_host);
    if has_looped {
        plan.bypass = Some(Reason::Loop);
    } else if plan.bypass.is_none() && !is_dialled(url).await {
        plan.bypass = Some(Reason::UnverifiedHost);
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

async fn permitted_addresses(
    generation: &Generation,
    now: Instant,
    host: Authority<'_>,
    allowed: &[Network],
) -> Result<Addresses, Refusal> {
    let resolved = generation.client_resolver.resolve(now, &host.into()).await;
    let addresses = resolved.map_err(|_| Refusal::OriginUnresolved)?;
    let is_permitted = are_open_to_clients(now, &addresses, allowed);
    is_permitted.then_some(addresses).ok_or(Refusal::DestinationDenied)
}

fn may_purge(Context { listener, client, .. }: Context<'_>, head: &RequestHead<'_>) -> bool {
    match &listener.purge_from {
        Some(networks) => is_within(client.ip(), networks),
        // Behind a TLS terminator on this host, the whole world comes from loopback.
        None => client.ip().is_loopback() && !head.came_through_a_proxy(),
    }
}
