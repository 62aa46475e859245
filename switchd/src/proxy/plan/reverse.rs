//! Which site a request to a reverse or parent listener is for. `l5 explain` runs this too.

use lbl5::http::{FORWARDED_PROTO_FIELD, RequestHead, Target, Version};
use lbl5::url::{Authority, Scheme, Url};

use crate::config::{Config, Listener, Mode, OriginRef, Site, SiteTls};
use crate::outcome::Refusal;
use crate::proxy::Context;

/// Where a URL leads on one listener.
pub struct Located<'a> {
    /// The URL as the caches know it.
    pub url: Url<'a>,
    pub site: Option<&'a Site>,
    pub origin: &'a OriginRef,
    /// The listener has replaced the host.
    pub is_renamed: bool,
}

impl<'a> Located<'a> {
    #[inline]
    pub fn find(config: &'a Config, listener: &'a Listener, url: Url<'a>) -> Result<Self, Refusal> {
        if let Some(site) = config.sites.find(url.authority().host()) {
            if listener.tls.is_some() && matches!(site.tls, SiteTls::Off) {
                return Err(Refusal::Misdirected);
            }
            return Ok(Self { url, site: Some(site), origin: &site.origin, is_renamed: false });
        }
        let origin = listener.origin().ok_or(Refusal::UnknownHost)?;
        Ok(match &listener.mode {
            Mode::Reverse { host: Some(host), .. } => {
                let url = url.at(host.authority().with_scheme(url.scheme()));
                Self { url, site: None, origin, is_renamed: true }
            }
            _ => Self { url, site: None, origin, is_renamed: false },
        })
    }
}

/// Also says whether the origin needs the URL in place of the client's own target and Host.
#[inline]
pub(super) fn locate<'a>(
    context: Context<'a>,
    head: &RequestHead<'a>,
    target: Target<'a>,
) -> Result<(Located<'a>, bool), Refusal> {
    let Context { generation, listener, client, .. } = context;
    let config = &generation.config;
    let (url, rewrite) = requested_url(context, head, target)?;
    let located = Located::find(config, listener, url)?;
    if let Some(name) = client.tls.as_ref().and_then(|tls| tls.server_name.as_deref())
        && config.sites.find(name).map(Site::name) != located.site.map(Site::name)
    {
        return Err(Refusal::Misdirected);
    }
    let rewrite = rewrite || located.is_renamed;
    Ok((located, rewrite))
}

/// Also says whether the URL is spelled otherwise than by a path and a Host.
#[inline]
pub(super) fn requested_url<'a>(
    context: Context<'a>,
    head: &RequestHead<'a>,
    target: Target<'a>,
) -> Result<(Url<'a>, bool), Refusal> {
    let Context { generation, listener, .. } = context;
    let absolute = match target {
        Target::Local => None,
        Target::Absolute(url) => Some(url),
        Target::Other => Some(Url::parse_any_scheme(head.target).ok_or(Refusal::BadTarget)?),
        Target::Tunnel(_) => return Err(Refusal::BadTarget),
    };
    let config = &generation.config;
    let scheme = if config.sends_keys { scheme(context, head, absolute) } else { Scheme::Http };
    Ok(match (absolute, head.fields.get("host"), listener.origin()) {
        (Some(url), ..) => (url.with_scheme(scheme), true),
        (_, None, Some(origin)) if head.version == Version::Http10 => {
            let own = match origin {
                OriginRef::Server(server) => Some(server),
                OriginRef::Pool(pool) => config.pools[*pool].origins[0].address.endpoint(),
            };
            let authority = own.ok_or(Refusal::BadHost)?.authority();
            (Url::new(authority.with_scheme(scheme), head.target), true)
        }
        (_, host, _) => {
            let host = host.and_then(|host| Authority::parse_for(scheme, host));
            (Url::new(host.ok_or(Refusal::BadHost)?, head.target), false)
        }
    })
}

/// The scheme of the client's own connection, which only a listed proxy or a cache can speak for.
fn scheme(context: Context<'_>, head: &RequestHead<'_>, absolute: Option<Url<'_>>) -> Scheme {
    let Context { listener, client, .. } = context;
    let own = if client.tls.is_some() { Scheme::Https } else { Scheme::Http };
    let named = absolute.map(|url| url.scheme());
    if listener.is_parent() || client.is_behind(&listener.forwarded_proto_from) {
        // The nearest proxy's word comes last.
        let stated = head.fields.list(FORWARDED_PROTO_FIELD).last();
        return stated
            .and_then(|it| str::from_utf8(it).ok()?.parse().ok())
            .or(named)
            .unwrap_or(own);
    }
    // A purge fetches nothing, so it may name either key.
    named.filter(|_| head.method == "PURGE").unwrap_or(own)
}
