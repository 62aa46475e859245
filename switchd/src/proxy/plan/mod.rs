//! What a request asks for, whether the client may have it, and whether a cache may answer.

mod answers;
mod intercepted;
mod keyed;
mod parent;
mod reverse;

use std::time::Instant;

pub use answers::location;
pub use intercepted::check_not_own;
pub use keyed::Keyed;
use l5_host::addresses::are_open_to_clients;
use lbl5::access::{Network, is_within, may_send_http_to};
use lbl5::cacheability::bypass_reason;
use lbl5::endpoint::Endpoint;
use lbl5::http::{MaxForwards, RequestHead, Target, via_name};
use lbl5::route::Reason;
use lbl5::transfer::Slicing;
use lbl5::url::{Authority, Scheme, Url};
pub(super) use parent::checked_addresses;
pub use reverse::Located;

use super::{Context, OwnResponse};
use crate::config::{self, Mode, OriginRef};
use crate::generation::Generation;
use crate::origins::OriginPool;
use crate::outcome::Refusal;
use crate::rules::{Decision, HeaderEdits, Subject};
use crate::upstream::Addresses;

pub(super) enum Task<'a> {
    Forward(Plan<'a>),
    Connect(Addresses),
    Purge(Url<'a>),
    Answer(Box<OwnResponse>),
    /// `Max-Forwards` makes the switch the request's last hop.
    LastHop,
    PassThrough,
}

pub(super) struct Plan<'a> {
    pub url: Url<'a>,
    /// Why no cache may answer, if none may.
    pub bypass: Option<Reason>,
    pub origin: Origin<'a>,
    /// Whether the origin needs [`Self::url`] in place of the client's own target and Host.
    pub rewrite_for_origin: bool,
    pub max_forwards: Option<u32>,
    pub edits: Option<Box<HeaderEdits<'a>>>,
    pub keyed: Option<Box<Keyed<'a>>>,
}

#[derive(Clone)]
pub(super) enum Origin<'a> {
    Lone(Server<'a>),
    Pool(&'a OriginPool),
}

impl<'a> Origin<'a> {
    #[inline]
    fn of(generation: &'a Generation, origin: &'a OriginRef) -> Self {
        match origin {
            OriginRef::Server(server) => Self::Lone(Server::Named(server)),
            OriginRef::Pool(position) => Self::Pool(generation.pools.get(*position)),
        }
    }
}

#[derive(Clone)]
pub(super) enum Server<'a> {
    /// The name is resolved only when it is needed, so hits do not depend on the origin's DNS.
    Named(&'a Endpoint),
    /// The addresses that were checked, or the one that the client dialled.
    Known(Addresses),
    /// Addresses that were checked, of an HTTPS server.
    Secure(Addresses, &'a config::Origin),
    InPool(&'a config::Origin),
}

impl Server<'_> {
    pub fn name(&self) -> Option<&Endpoint> {
        match self {
            Self::Named(name) => Some(name),
            Self::Known(_) | Self::Secure(..) => None,
            Self::InPool(origin) => origin.address.endpoint(),
        }
    }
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
    if !generation.serves(listener, client.ip()) {
        return Err(Refusal::ClientDenied);
    }
    // A miss has been through the switch once, on its way to the cache.
    let mut own_hops =
        head.fields.list("via").filter(|hop| via_name(hop) == generation.via.as_bytes());
    let has_looped = own_hops.nth(listener.is_parent().into()).is_some();
    // An intercepted client has not chosen the switch as one of its hops.
    let hops = head.fields.get("max-forwards").filter(|_| client.intercepted.is_none());
    let max_forwards = match hops.and_then(|hops| MaxForwards::of(head.method, hops)) {
        Some(MaxForwards::Answer) => return Ok(Task::LastHop),
        Some(MaxForwards::Forward(hops)) => Some(hops),
        None => None,
    };
    let mut plan = match (&listener.mode, head.target_form()) {
        (Mode::Intercept(interception), _) => {
            match intercepted::plan(context, now, head, interception, has_looped).await? {
                Some(plan) => plan,
                None => return Ok(Task::PassThrough),
            }
        }
        _ if has_looped => return Err(Refusal::Loop),
        (Mode::Reverse { .. }, target) => {
            let (Located { url, origin, .. }, rewrite) = reverse::locate(context, head, target)?;
            Plan::new(head, url, Origin::of(generation, origin), rewrite)
        }
        (Mode::Parent { .. }, target) => Box::pin(parent::plan(context, now, head, target)).await?,
        (Mode::Forward { allow_destinations, connect_ports, .. }, Target::Tunnel(authority)) => {
            if !connect_ports.contains(&authority.port()) {
                return Err(Refusal::PortDenied);
            }
            let url = Url::new(authority.with_scheme(Scheme::Https), b"");
            if let Err(response) = apply_rules(context, head, url) {
                return Ok(Task::Answer(response));
            }
            let addresses = permitted_addresses(generation, now, authority, allow_destinations);
            return addresses.await.map(Task::Connect);
        }
        (Mode::Forward { .. }, Target::Other) => return Err(Refusal::BadTarget),
        (Mode::Forward { .. }, Target::Local) => return Err(Refusal::NotProxyRequest),
        (Mode::Forward { allow_destinations, allow_ports, .. }, Target::Absolute(url)) => {
            if !may_send_http_to(url.authority().port(), allow_ports) {
                return Err(Refusal::UnsafePort);
            }
            let addresses =
                permitted_addresses(generation, now, url.authority(), allow_destinations).await?;
            Plan::new(head, url, Origin::Lone(Server::Known(addresses)), true)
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
    if generation.config.acme.is_some()
        && let Some(response) = answers::to_challenge(context, plan.url)
    {
        return Ok(Task::Answer(response.into()));
    }
    if listener.is_parent() {
        return Ok(Task::Forward(plan));
    }
    if !generation.config.rules.is_empty() {
        let decision = match apply_rules(context, head, plan.url) {
            Ok(decision) => decision,
            Err(response) => return Ok(Task::Answer(response)),
        };
        if generation.config.has_key_rules && !has_looped {
            let keyed = Keyed::for_client(&generation.config, listener, head, plan.url, &decision);
            plan.bypass = keyed.as_ref().err().copied();
            plan.keyed = keyed.ok().flatten().map(Box::new);
        }
        plan.bypass = plan.bypass.or(decision.bypass.then_some(Reason::Rule));
        plan.edits = decision.edits;
        if let Some(position) = decision.pool {
            plan.origin = Origin::Pool(generation.pools.get(position));
        }
    }
    if plan.bypass.is_none()
        && client.intercepted.is_some()
        && !intercepted::is_verified(context, now, plan.url).await
    {
        plan.bypass = Some(Reason::UnverifiedHost);
    }
    // After NTLM has signed a connection in, its requests carry no credentials of their own.
    plan.bypass = plan.bypass.or(has_pinned_connection.then_some(Reason::Authorization));
    if plan.bypass.is_some() {
        plan.keyed = None;
    }
    Ok(Task::Forward(plan))
}

impl<'a> Plan<'a> {
    fn new(
        head: &RequestHead<'_>,
        url: Url<'a>,
        origin: Origin<'a>,
        rewrite_for_origin: bool,
    ) -> Self {
        let bypass = bypass_reason(head, &url, &[]);
        Self {
            url,
            bypass,
            origin,
            rewrite_for_origin,
            max_forwards: None,
            edits: None,
            keyed: None,
        }
    }

    /// The URL as the caches know it.
    #[inline]
    pub fn key_url(&self) -> Url<'_> {
        self.keyed.as_ref().map_or(self.url, |it| it.key_url(self.url))
    }

    /// How the file is cut, if the switch is to join it for a client.
    #[inline]
    pub fn slicing(&self) -> Option<Slicing> {
        self.keyed.as_ref()?.rule.slicing.filter(|_| self.bypass.is_none())
    }
}

/// Fails with the response, if a rule has the switch answer by itself.
fn apply_rules<'a>(
    context: Context<'a>,
    head: &RequestHead<'_>,
    url: Url<'_>,
) -> Result<Decision<'a>, Box<OwnResponse>> {
    let Context { generation, listener, client, .. } = context;
    let subject = Subject { listener, client: client.ip(), head, url, is_real: true };
    let mut decision = generation.rules.decide(&generation.config, subject);
    match decision.answer.take() {
        Some((_, answer)) => {
            Err(answers::by_rule(context, head.method, url, answer, decision.edits.as_deref())
                .into())
        }
        None => Ok(decision),
    }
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
        // A cache that passes a PURGE on would have it sent to all caches again, for ever.
        _ if listener.is_parent() => false,
        Some(networks) => is_within(client.ip(), networks),
        // Behind a TLS terminator on this host, the whole world comes from loopback.
        None => client.ip().is_loopback() && !head.came_through_a_proxy(),
    }
}
