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

use super::connect::Place;
use super::connection::Intercepted;
use super::{Refusal, Session};
use crate::config::{Interception, Mode};
use crate::io::Transport;
use crate::upstream::Addresses;

pub(super) enum Task<'a> {
    Forward(Plan<'a>),
    Connect(Addresses),
    Purge(Url<'a>),
    /// `Max-Forwards` makes the switch the request's last hop.
    Answer,
    /// An intercepted request that is for another proxy, or has a target that is no URL.
    PassThrough,
}

pub(super) struct Plan<'a> {
    pub url: Url<'a>,
    /// Why no cache may answer, if none may.
    pub bypass: Option<Reason>,
    pub origin: Place<'a>,
    /// Whether the origin needs [`Self::url`] in place of the client's own target and Host.
    pub rewrite_for_origin: bool,
    pub max_forwards: Option<u32>,
}

impl<'w, C: Transport> Session<'w, C> {
    pub(super) async fn plan<'a>(
        &self,
        now: Instant,
        head: &RequestHead<'a>,
    ) -> Result<Task<'a>, Refusal>
    where
        'w: 'a,
    {
        // A reload may have narrowed the list since the client connected.
        if !self.listener.serves(self.client.ip) {
            return Err(Refusal::ClientDenied);
        }
        let been_here =
            head.fields.list("via").any(|hop| via_name(hop) == self.shared.via.as_bytes());
        // An intercepted client has not chosen the switch as one of its hops.
        let hops = head.fields.get("max-forwards").filter(|_| self.intercepted.is_none());
        let max_forwards = match hops.and_then(|hops| MaxForwards::of(head.method, hops)) {
            Some(MaxForwards::Answer) => return Ok(Task::Answer),
            Some(MaxForwards::Forward(hops)) => Some(hops),
            None => None,
        };
        let mut plan = match (&self.listener.mode, head.target_form()) {
            (Mode::Intercept(interception), _) => {
                match self.plan_intercepted(now, head, interception, been_here).await? {
                    Some(plan) => plan,
                    None => return Ok(Task::PassThrough),
                }
            }
            _ if been_here => return Err(Refusal::Loop),
            (
                Mode::Forward { allow_destinations, connect_ports, .. },
                Target::Tunnel(authority),
            ) => {
                if !connect_ports.contains(&authority.port()) {
                    return Err(Refusal::PortDenied);
                }
                return self
                    .permitted_addresses(now, authority, allow_destinations)
                    .await
                    .map(Task::Connect);
            }
            (_, Target::Other | Target::Tunnel(_)) => return Err(Refusal::BadTarget),
            (Mode::Reverse { origin, host, .. }, _) => {
                self.plan_reverse(head, origin, host.as_ref())?
            }
            (Mode::Forward { .. }, Target::Local) => return Err(Refusal::NotProxyRequest),
            (Mode::Forward { allow_destinations, allow_ports, .. }, Target::Absolute(url)) => {
                if !may_send_http_to(url.authority().port(), allow_ports) {
                    return Err(Refusal::UnsafePort);
                }
                let addresses =
                    self.permitted_addresses(now, url.authority(), allow_destinations).await?;
                self.plan_for(head, url, Place::Known(addresses), true)
            }
        };
        plan.max_forwards = max_forwards;
        self.log(|it| it.note_url(plan.url));
        if head.method == "PURGE" {
            match self.may_purge(head) {
                true => return Ok(Task::Purge(plan.url)),
                // It was sent to the origin, which may have a cache of its own.
                false if self.intercepted.is_some() => {}
                false => return Err(Refusal::PurgeDenied),
            }
        }
        // After NTLM has signed a connection in, its requests carry no credentials of their own.
        plan.bypass =
            plan.bypass.or(self.client.private.is_some().then_some(Reason::Authorization));
        Ok(Task::Forward(plan))
    }

    fn plan_for<'a>(
        &self,
        head: &RequestHead<'_>,
        url: Url<'a>,
        origin: Place<'a>,
        rewrite_for_origin: bool,
    ) -> Plan<'a> {
        Plan {
            url,
            bypass: bypass_reason(head, &url, &self.shared.config.rules),
            origin,
            rewrite_for_origin,
            max_forwards: None,
        }
    }

    fn plan_reverse<'a>(
        &self,
        head: &RequestHead<'a>,
        origin: &'a Endpoint,
        host: Option<&'a Endpoint>,
    ) -> Result<Plan<'a>, Refusal> {
        let (url, rewrite) = match (head.target_form(), head.fields.get("host")) {
            (Target::Absolute(url), _) => (url, true),
            (_, None) if head.version == Version::Http10 => {
                (Url::new(origin.authority(), head.target), true)
            }
            (_, host) => (
                Url::new(host.and_then(Authority::parse).ok_or(Refusal::BadHost)?, head.target),
                false,
            ),
        };
        let url = host.map_or(url, |host| url.at(host.authority()));
        Ok(self.plan_for(head, url, Place::Named(origin), rewrite || host.is_some()))
    }

    /// `None` if the connection is better left alone.
    async fn plan_intercepted<'a>(
        &self,
        now: Instant,
        head: &RequestHead<'a>,
        interception: &Interception,
        been_here: bool,
    ) -> Result<Option<Plan<'a>>, Refusal>
    where
        'w: 'a,
    {
        self.check_not_own()?;
        let Some(&Intercepted { dialled, ref dialled_host, .. }) = self.intercepted else {
            return Ok(None);
        };
        let (url, lacks_host) =
            match (head.target_form(), head.fields.get("host").map(Authority::parse)) {
                (Target::Local, Some(Some(host))) => (Url::new(host, head.target), false),
                (Target::Local, None) if head.version == Version::Http10 => {
                    (Url::new(dialled_host.authority(), head.target), true)
                }
                (Target::Absolute(url), _)
                    if self.is_at(now, url.authority(), dialled, interception).await =>
                {
                    (url, false)
                }
                _ => return Ok(None),
            };
        let mut plan = self.plan_for(head, url, Place::Known(Addresses::One(dialled)), lacks_host);
        if been_here {
            plan.bypass = Some(Reason::Loop);
        } else if plan.bypass.is_none()
            && !self.is_at(now, url.authority(), dialled, interception).await
        {
            plan.bypass = Some(Reason::UnverifiedHost);
        }
        Ok(Some(plan))
    }

    /// Whether a cache that fetches from `host` would reach the site that the client dialled.
    async fn is_at(
        &self,
        now: Instant,
        host: Authority<'_>,
        dialled: SocketAddr,
        interception: &Interception,
    ) -> bool {
        host.port() == dialled.port()
            && (host.ip() == Some(dialled.ip())
                || interception.hosts.iter().any(|pattern| pattern.matches_host(host))
                || self
                    .shared
                    .client_resolver
                    .has_lately_resolved(now, &host.into(), dialled)
                    .await)
    }

    async fn permitted_addresses(
        &self,
        now: Instant,
        host: Authority<'_>,
        allowed: &[Network],
    ) -> Result<Addresses, Refusal> {
        let addresses = self
            .shared
            .client_resolver
            .resolve(now, &host.into())
            .await
            .map_err(|_| Refusal::OriginUnresolved)?;
        let permitted = are_open_to_clients(now, &addresses, allowed);
        permitted.then_some(addresses).ok_or(Refusal::DestinationDenied)
    }

    fn may_purge(&self, head: &RequestHead<'_>) -> bool {
        match &self.listener.purge_from {
            Some(networks) => is_within(self.client.ip, networks),
            // Behind a terminator on this host, the whole world comes from loopback.
            None => self.client.ip.is_loopback() && !head.came_through_a_proxy(),
        }
    }
}
