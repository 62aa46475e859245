//! Where a cache's miss is fetched from, and under which rule.

use std::time::Instant;

use lbl5::access::may_send_http_to;
use lbl5::cacheability::bypass_reason;
use lbl5::http::{RequestHead, Target};
use lbl5::route::Reason;
use lbl5::transfer::Slicing;
use lbl5::url::{Authority, Scheme, Url};

use super::{Keyed, Origin, Plan, Server, permitted_addresses, reverse};
use crate::config::{Destinations, Mode};
use crate::generation::Generation;
use crate::outcome::Refusal;
use crate::proxy::Context;
use crate::rules::Subject;
use crate::upstream::Addresses;

pub(super) async fn plan<'a>(
    context: Context<'a>,
    now: Instant,
    head: &RequestHead<'a>,
    target: Target<'a>,
) -> Result<Plan<'a>, Refusal> {
    let Context { generation, listener, .. } = context;
    let config = &generation.config;
    let (url, rewrite) = reverse::requested_url(context, head, target)?;
    let forwards = matches!(listener.mode, Mode::Parent { forwards: true, .. });
    let site = config.sites.find(url.authority().host());
    let of_listener = || config.listeners.iter().find(|it| it.names(url.authority()))?.origin();
    let known = site
        .map(|it| &it.origin)
        .or(listener.origin())
        .or_else(|| of_listener().filter(|_| forwards));
    let origin = match known {
        Some(origin) => Origin::of(generation, origin),
        None if forwards && url.scheme() == Scheme::Http => {
            Origin::Lone(Server::Known(checked_addresses(generation, now, url.authority()).await?))
        }
        None => return Err(Refusal::UnknownHost),
    };
    let mut plan = Plan::new(head, url, origin, rewrite);
    if !config.rules.is_empty() {
        apply_rules(context, head, &mut plan);
    }
    plan.bypass = Some(Reason::Parent);
    Ok(plan)
}

fn apply_rules<'a>(context: Context<'a>, head: &RequestHead<'_>, plan: &mut Plan<'a>) {
    let Context { generation, listener, client, .. } = context;
    let decide = |url: Url<'_>| {
        let subject = Subject { listener, client: client.ip(), head, url, is_real: true };
        generation.rules.decide(&generation.config, subject)
    };
    let may_store = matches!(bypass_reason(head, &plan.url, &[]), None | Some(Reason::NoStore));
    let of_slice =
        Slicing::read(plan.url).filter(|_| may_store).and_then(|(file, slicing, index)| {
            let decision = decide(file);
            decision.key_rule?.slicing?;
            (plan.url, plan.rewrite_for_origin) = (file, true);
            Some((decision, Some((slicing, index))))
        });
    let (decision, slice) = of_slice.unwrap_or_else(|| (decide(plan.url), None));
    let rule = decision.key_rule.filter(|_| may_store);
    plan.keyed = rule.map(|rule| Keyed::for_miss(rule, slice).into());
    if let Some(position) = decision.pool {
        plan.origin = Origin::Pool(generation.pools.get(position));
    }
}

/// The addresses of a host that the config does not name, if a client could have dialled it.
pub async fn checked_addresses(
    generation: &Generation,
    now: Instant,
    host: Authority<'_>,
) -> Result<Addresses, Refusal> {
    let Destinations { networks, ports } = &generation.config.destinations;
    if !host.has_default_port() && !may_send_http_to(host.port(), ports) {
        return Err(Refusal::UnsafePort);
    }
    permitted_addresses(generation, now, host, networks).await
}
