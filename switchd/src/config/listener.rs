//! A `[[listener]]`, checked.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use lbl5::access::{Network, PRIVATE, is_within};
use lbl5::cacheability::Pattern;
use lbl5::endpoint::Endpoint;
use lbl5::route::CacheSet;
use lbl5::url::{Authority, Scheme};
use toml::Spanned;

use super::check::{Checked, host, host_pattern, patterns};
use super::error::unknown;
use super::origin::PoolBuilder;
use super::site::read_certificate;
use super::{Cache, Certificate, ConfigError, OriginRef, Sites, file};

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;
const MAX_INTERFACE_LEN: usize = 15;

#[derive(Clone, Debug)]
pub struct Listener {
    pub listen: Endpoint,
    pub mode: Mode,
    pub tls: Option<ListenerTls>,
    /// `None` serves everyone, or on a parent listener loopback and the caches.
    pub allow: Option<Vec<Network>>,
    /// `None` takes PURGE from a client on this host, unless that client is a proxy.
    pub purge_from: Option<Vec<Network>>,
    pub proxy_protocol_from: Vec<Network>,
    /// The peers whose word on the client's scheme is believed.
    pub forwarded_proto_from: Vec<Network>,
    /// The caches that are not for this listener.
    pub excluded: CacheSet,
    pub via: bool,
    pub forwarded_for: bool,
}

#[derive(Clone, Debug)]
pub struct ListenerTls {
    /// For the names that have no certificate of their own.
    pub certificate: Option<Arc<Certificate>>,
    pub http2: bool,
}

#[derive(Clone, Debug)]
pub enum Mode {
    /// `origin` and `host` are for the hosts that no site has. Requests for `hosts` may go to caches
    /// that have other origins too.
    Reverse {
        origin: Option<OriginRef>,
        host: Option<Endpoint>,
        hosts: Vec<Pattern>,
    },
    Forward {
        allow_destinations: Vec<Network>,
        allow_ports: Vec<u16>,
        connect_ports: Vec<u16>,
    },
    Intercept(Interception),
    /// Caches send their misses here. `origin` is for the hosts that no site has.
    Parent {
        origin: Option<OriginRef>,
        /// It fetches from any host, as a forward listener does.
        forwards: bool,
        destinations: Destinations,
    },
}

/// What a parent listener may dial, beyond what any client may.
#[derive(Clone, Debug, Default)]
pub struct Destinations {
    pub networks: Vec<Network>,
    pub ports: Vec<u16>,
}

/// How a transparent listener gets its connections, and treats them.
#[derive(Clone, Debug)]
pub struct Interception {
    pub diversion: Diversion,
    /// The origin sees the client's address, and not the switch's.
    pub keep_source: bool,
    /// These hosts go to the caches, whichever address the client dialled.
    pub hosts: Vec<Pattern>,
    pub ports: Vec<u16>,
    /// Empty means all. The names are safe in a command.
    pub interfaces: Vec<String>,
    pub exempt: Vec<Network>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Diversion {
    Redirect,
    Tproxy,
}

impl Listener {
    pub fn serves(&self, client: IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|networks| is_within(client, networks))
    }

    pub fn is_parent(&self) -> bool {
        matches!(self.mode, Mode::Parent { .. })
    }

    /// The scheme of its clients' URLs, unless a proxy in front says otherwise.
    pub fn scheme(&self) -> Scheme {
        let is_https = self.tls.is_some() && matches!(self.mode, Mode::Reverse { .. });
        if is_https { Scheme::Https } else { Scheme::Http }
    }

    /// The origin of the hosts that no site has.
    pub fn origin(&self) -> Option<&OriginRef> {
        match &self.mode {
            Mode::Reverse { origin, .. } | Mode::Parent { origin, .. } => origin.as_ref(),
            Mode::Forward { .. } | Mode::Intercept(_) => None,
        }
    }

    /// Whether clients may have whatever a cache would fetch from `wanted`. Listeners of the
    /// other modes have checked that before they choose a cache.
    pub fn vouches_for(&self, wanted: Authority<'_>, sites: &Sites) -> bool {
        let Mode::Reverse { origin, host, hosts } = &self.mode else { return true };
        let origin = match origin {
            Some(OriginRef::Server(origin)) => Some(origin.authority()),
            _ => None,
        };
        let has_origins_port = origin.is_some_and(|it| it.port() == wanted.port());
        let has_usual_port = wanted.has_default_port()
            || has_origins_port
            || wanted.port() == self.listen.authority().port();
        if sites.find(wanted.host()).is_some() {
            return has_usual_port;
        }
        host.is_some()
            || (has_origins_port
                && origin.is_some_and(|it| it.host().eq_ignore_ascii_case(wanted.host())))
            || (has_usual_port && hosts.iter().any(|it| it.matches_host(wanted)))
    }

    /// Whether this is a reverse listener whose config says that `wanted` is its own origin's.
    pub fn names(&self, wanted: Authority<'_>) -> bool {
        match &self.mode {
            Mode::Reverse { origin: Some(_), host: Some(host), .. } => {
                host.authority().host().eq_ignore_ascii_case(wanted.host())
            }
            Mode::Reverse { origin: Some(_), .. } => self.vouches_for(wanted, &Sites::default()),
            _ => false,
        }
    }

    pub fn interception(&self) -> Option<&Interception> {
        if let Mode::Intercept(interception) = &self.mode { Some(interception) } else { None }
    }

    pub fn diversion(&self) -> Option<Diversion> {
        self.interception().map(|interception| interception.diversion)
    }

    pub fn mode_name(&self) -> &'static str {
        match (&self.mode, self.diversion()) {
            (Mode::Reverse { .. }, _) => file::Mode::Reverse,
            (Mode::Forward { .. }, _) => file::Mode::Forward,
            (Mode::Parent { .. }, _) => file::Mode::Parent,
            (_, Some(Diversion::Tproxy)) => file::Mode::Tproxy,
            (Mode::Intercept(_), _) => file::Mode::Redirect,
        }
        .into()
    }

    pub(super) fn check(
        table: Spanned<file::Listener>,
        caches: &[Cache],
        sites: &Sites,
        pools: &mut PoolBuilder<'_>,
        folder: &Path,
    ) -> Checked<Self> {
        let place = Spanned::new(table.span(), ());
        let written = table.into_inner();
        check_keys_suit_mode(&written)?;
        let tls = tls(&written, sites, folder)?;
        let origin = match (written.origin, written.origin_ca) {
            (Some(origin), origin_ca) => Some(
                pools.add_lone(Spanned::new(origin.span(), origin.into_inner().0), origin_ca)?,
            ),
            (None, Some(origin_ca)) => {
                return Err(ConfigError::at(
                    &origin_ca,
                    "this is for the listener's own `origin`; move it to the [[site]]",
                ));
            }
            (None, None) => None,
        };
        let mode = match written.mode {
            file::Mode::Reverse if origin.is_none() && sites.is_empty() => {
                let message = "a reverse listener needs `origin = \"host:port\"`, or a [[site]]";
                return Err(ConfigError::at(&place, message));
            }
            file::Mode::Parent => Mode::Parent {
                origin,
                forwards: false,
                destinations: Destinations {
                    networks: networks(written.allow_destinations).unwrap_or_default(),
                    ports: ports(written.allow_ports, &[]),
                },
            },
            file::Mode::Reverse => Mode::Reverse {
                origin,
                host: written.host.as_ref().map(host).transpose()?,
                hosts: patterns(written.hosts, host_pattern)?,
            },
            file::Mode::Forward => Mode::Forward {
                allow_destinations: networks(written.allow_destinations).unwrap_or_default(),
                allow_ports: ports(written.allow_ports, &[]),
                connect_ports: ports(written.connect_ports, &[HTTPS_PORT]),
            },
            file::Mode::Redirect | file::Mode::Tproxy => Mode::Intercept(Interception {
                diversion: if written.mode == file::Mode::Tproxy {
                    Diversion::Tproxy
                } else {
                    Diversion::Redirect
                },
                keep_source: written.keep_source.is_some_and(Spanned::into_inner),
                hosts: patterns(written.hosts, host_pattern)?,
                ports: ports(written.ports, &[HTTP_PORT]),
                interfaces: patterns(written.interfaces, interface)?,
                exempt: networks(written.exempt).unwrap_or_default(),
            }),
        };
        let is_parent = written.mode == file::Mode::Parent;
        let is_public = written.mode == file::Mode::Reverse;
        let is_visible = !matches!(mode, Mode::Intercept(_));
        let proxy_protocol_from = networks(written.proxy_protocol_from).unwrap_or_default();
        // A proxy that passes TLS through has not seen the request, so it cannot have set the field.
        let terminators = || if tls.is_none() { proxy_protocol_from.clone() } else { Vec::new() };
        Ok(Self {
            listen: written.listen.into_inner().0,
            mode,
            allow: networks(written.allow).or((!is_public && !is_parent).then(|| PRIVATE.into())),
            purge_from: networks(written.purge_from),
            forwarded_proto_from: networks(written.forwarded_proto_from)
                .unwrap_or_else(terminators),
            proxy_protocol_from,
            excluded: match written.caches {
                _ if is_parent => CacheSet::default().complement(),
                Some(names) => all_but(&names, caches)?,
                None => CacheSet::default(),
            },
            via: written.via.unwrap_or(is_visible),
            // The origin should see the same client last, whether or not a cache was on the way.
            forwarded_for: written.forwarded_for.unwrap_or(is_visible && !is_parent),
            tls,
        })
    }
}

fn check_keys_suit_mode(written: &file::Listener) -> Checked<()> {
    use file::Mode::*;
    use file::span;
    let only = |modes: &[file::Mode], key| {
        ConfigError::unless_among(written.mode, modes, key, "listeners", "mode")
    };
    only(&[Reverse, Forward], span(&written.tls))?;
    only(&[Reverse], span(&written.http2))?;
    only(&[Reverse, Parent], span(&written.origin))?;
    only(&[Reverse, Parent], span(&written.origin_ca))?;
    only(&[Reverse], span(&written.host))?;
    only(&[Reverse], span(&written.forwarded_proto_from))?;
    only(&[Forward, Parent], span(&written.allow_destinations))?;
    only(&[Forward, Parent], span(&written.allow_ports))?;
    only(&[Forward], span(&written.connect_ports))?;
    only(&[Reverse, Forward], span(&written.proxy_protocol_from))?;
    only(&[Reverse, Forward, Redirect, Tproxy], span(&written.caches))?;
    only(&[Reverse, Forward, Redirect, Tproxy], span(&written.purge_from))?;
    only(&[Redirect, Tproxy], span(&written.keep_source))?;
    only(&[Reverse, Redirect, Tproxy], span(&written.hosts))?;
    only(&[Redirect, Tproxy], span(&written.ports))?;
    only(&[Redirect, Tproxy], span(&written.interfaces))?;
    only(&[Redirect, Tproxy], span(&written.exempt))
}

fn tls(written: &file::Listener, sites: &Sites, folder: &Path) -> Checked<Option<ListenerTls>> {
    let Some(setting) = written.tls.as_ref().filter(|it| *it.get_ref()) else {
        let spans = [
            file::span(&written.certificate),
            file::span(&written.key),
            file::span(&written.http2),
        ];
        return match spans.into_iter().flatten().next() {
            Some(span) => Err(ConfigError::at(&Spanned::new(span, ()), "this needs `tls = true`")),
            None => Ok(None),
        };
    };
    let is_reverse = written.mode == file::Mode::Reverse;
    let certificate = read_certificate(&written.certificate, &written.key, folder)?;
    if certificate.is_none() && (!is_reverse || sites.is_empty()) {
        return Err(ConfigError::at(setting, "this listener needs a `certificate`, and its `key`"));
    }
    // A forward proxy's tunnels each need a connection of their own.
    let http2 = written.http2.as_ref().map_or(is_reverse, |it| *it.get_ref());
    Ok(Some(ListenerTls { certificate, http2 }))
}

fn networks(written: Option<file::Networks>) -> Option<Vec<Network>> {
    written.map(|list| list.into_inner().into_values())
}

fn ports(written: Option<file::Ports>, default: &[u16]) -> Vec<u16> {
    written.map_or(default.to_vec(), |list| {
        list.into_inner().0.iter().map(|port| port.0 as u16).collect()
    })
}

fn interface(name: &str) -> Result<String, &'static str> {
    let valid = name.len() <= MAX_INTERFACE_LEN
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    valid
        .then(|| name.to_owned())
        .ok_or("write an interface's name as `ip link` shows it, like \"eth1\"")
}

fn all_but(names: &file::Texts, caches: &[Cache]) -> Checked<CacheSet> {
    let known: Vec<&str> = caches.iter().map(|cache| cache.name.as_str()).collect();
    let wanted = &names.get_ref().0;
    if let Some(stranger) = wanted.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(ConfigError::at(names, unknown("cache", stranger, &known)));
    }
    Ok((0..caches.len()).filter(|&index| !wanted.contains(&caches[index].name)).collect())
}
