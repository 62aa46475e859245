//! A `[[listener]]`, checked.

use std::net::IpAddr;

use lbl5::access::{Network, PRIVATE, is_within};
use lbl5::cacheability::Pattern;
use lbl5::endpoint::Endpoint;
use lbl5::route::CacheSet;
use lbl5::url::Authority;
use toml::Spanned;

use super::check::{Checked, host_pattern, patterns};
use super::error::unknown;
use super::{Cache, ConfigError, file};

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;
const MAX_INTERFACE_LEN: usize = 15;

#[derive(Clone, Debug)]
pub struct Listener {
    pub listen: Endpoint,
    pub mode: Mode,
    /// `None` serves everyone.
    pub allow: Option<Vec<Network>>,
    /// `None` takes PURGE from a client on this host, unless that client is a proxy.
    pub purge_from: Option<Vec<Network>>,
    pub proxy_protocol_from: Vec<Network>,
    /// The caches that are not for this listener.
    pub excluded: CacheSet,
    pub via: bool,
    pub forwarded_for: bool,
}

#[derive(Clone, Debug)]
pub enum Mode {
    /// Requests for `hosts` may go to caches that have other origins too.
    Reverse {
        origin: Endpoint,
        host: Option<Endpoint>,
        hosts: Vec<Pattern>,
    },
    Forward {
        allow_destinations: Vec<Network>,
        allow_ports: Vec<u16>,
        connect_ports: Vec<u16>,
    },
    Intercept(Interception),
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

    /// The one server that a reverse listener's clients may reach.
    pub fn sole_origin(&self) -> Option<&Endpoint> {
        if let Mode::Reverse { origin, .. } = &self.mode { Some(origin) } else { None }
    }

    /// Whether clients may have whatever a cache would fetch from `site`. Listeners of the
    /// other modes have checked that before they choose a cache.
    pub fn vouches_for(&self, site: Authority<'_>) -> bool {
        let Mode::Reverse { origin, host: None, hosts } = &self.mode else { return true };
        let origin = origin.authority();
        let is_origin =
            site.port() == origin.port() && site.host().eq_ignore_ascii_case(origin.host());
        let usual_ports = [HTTP_PORT, origin.port(), self.listen.authority().port()];
        is_origin
            || (usual_ports.contains(&site.port()) && hosts.iter().any(|it| it.matches_host(site)))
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
            (_, Some(Diversion::Tproxy)) => file::Mode::Tproxy,
            (Mode::Intercept(_), _) => file::Mode::Redirect,
        }
        .into()
    }

    pub(super) fn check(table: Spanned<file::Listener>, caches: &[Cache]) -> Checked<Self> {
        let no_origin =
            ConfigError::at(&table, "a reverse listener needs `origin = \"host:port\"`");
        let written = table.into_inner();
        check_keys_suit_mode(&written)?;
        let mode = match written.mode {
            file::Mode::Reverse => Mode::Reverse {
                origin: written.origin.ok_or(no_origin)?.into_inner().0,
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
        let is_public = written.mode == file::Mode::Reverse;
        let is_visible = !matches!(mode, Mode::Intercept(_));
        Ok(Self {
            listen: written.listen.into_inner().0,
            mode,
            allow: networks(written.allow).or((!is_public).then(|| PRIVATE.into())),
            purge_from: networks(written.purge_from),
            proxy_protocol_from: networks(written.proxy_protocol_from).unwrap_or_default(),
            excluded: written
                .caches
                .map(|names| all_but(&names, caches))
                .transpose()?
                .unwrap_or_default(),
            via: written.via.unwrap_or(is_visible),
            forwarded_for: written.forwarded_for.unwrap_or(is_visible),
        })
    }
}

fn check_keys_suit_mode(written: &file::Listener) -> Checked<()> {
    use file::Mode::*;
    fn only<T>(mode: file::Mode, modes: &[file::Mode], key: &Option<Spanned<T>>) -> Checked<()> {
        let Some(key) = key.as_ref().filter(|_| !modes.contains(&mode)) else { return Ok(()) };
        let names = modes.iter().map(<&str>::from).collect::<Vec<_>>().join(" and ");
        Err(ConfigError::at(
            key,
            format!("this key is for {names} listeners; remove it, or change `mode`"),
        ))
    }
    let mode = written.mode;
    only(mode, &[Reverse], &written.origin)?;
    only(mode, &[Reverse], &written.host)?;
    only(mode, &[Forward], &written.allow_destinations)?;
    only(mode, &[Forward], &written.allow_ports)?;
    only(mode, &[Forward], &written.connect_ports)?;
    only(mode, &[Reverse, Forward], &written.proxy_protocol_from)?;
    only(mode, &[Redirect, Tproxy], &written.keep_source)?;
    only(mode, &[Reverse, Redirect, Tproxy], &written.hosts)?;
    only(mode, &[Redirect, Tproxy], &written.ports)?;
    only(mode, &[Redirect, Tproxy], &written.interfaces)?;
    only(mode, &[Redirect, Tproxy], &written.exempt)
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

fn host(text: &Spanned<String>) -> Checked<Endpoint> {
    let authority = Authority::parse(text.get_ref().as_bytes());
    let error =
        || ConfigError::at(text, "write a host as a Host field has it, like \"example.com\"");
    authority.map(Endpoint::from).ok_or_else(error)
}

fn all_but(names: &file::Texts, caches: &[Cache]) -> Checked<CacheSet> {
    let known: Vec<&str> = caches.iter().map(|cache| cache.name.as_str()).collect();
    let wanted = &names.get_ref().0;
    if let Some(stranger) = wanted.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(ConfigError::at(names, unknown("cache", stranger, &known)));
    }
    Ok((0..caches.len()).filter(|&index| !wanted.contains(&caches[index].name)).collect())
}
