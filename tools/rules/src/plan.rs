//! What is to be diverted, whichever firewall does it.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, ensure};
use lbl5::access::Network;
use switchd::{Config, Diversion, Interception};

use crate::Backend;
use crate::routes::Marking;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// Returns `v4` or `v6`, whichever is for this family.
    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    /// Link-local services trust hosts on their link, so the switch must not fetch from them for
    /// others.
    pub fn link_local(self) -> &'static str {
        self.pick("169.254.0.0/16", "fe80::/10")
    }

    fn is_enabled(self) -> bool {
        let setting = || std::fs::read_to_string("/proc/sys/net/ipv6/conf/lo/disable_ipv6");
        self == Self::V4 || setting().is_ok_and(|disabled| disabled.trim() == "0")
    }

    fn select(self, networks: &[Network]) -> Vec<Network> {
        networks.iter().filter(|network| network.is_ipv6() == (self == Self::V6)).copied().collect()
    }
}

/// One listener's traffic in one family.
pub struct Capture {
    pub family: Family,
    pub settings: Interception,
    pub clients: Vec<Network>,
    /// Traffic from or to these networks is not diverted.
    pub exempt: Vec<Network>,
    /// `None` if the listener is bound to every address.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Capture {
    /// The listener, as `address:port` or `:port`.
    pub fn target(&self) -> String {
        self.address
            .map_or(format!(":{}", self.port), |ip| SocketAddr::new(ip, self.port).to_string())
    }
}

pub struct Plan {
    pub backend: Backend,
    pub marking: Marking,
    pub captures: Vec<Capture>,
}

impl Plan {
    pub async fn new(config: &Config, backend: Backend, marking: Marking) -> anyhow::Result<Self> {
        let mut caches = Vec::new();
        for cache in config.cache_addresses() {
            let found = l5_http::resolve_all(cache).await;
            let found = found.with_context(|| {
                format!("the cache {cache} must be exempt, and its name does not resolve")
            })?;
            caches.extend(found.iter().map(|address| Network::from(address.ip())));
        }
        let mut captures = Vec::new();
        for listener in config.listeners() {
            let Some(settings) = listener.interception() else { continue };
            let bound = l5_http::resolve(&listener.listen).await?;
            ensure!(bound.port() != 0, "a transparent listener needs a fixed port");
            ensure!(
                settings.diversion == Diversion::Tproxy || !bound.ip().is_loopback(),
                "the kernel cannot redirect other hosts to {bound}; listen on \"[::]:{}\", or use tproxy",
                bound.port()
            );
            let address = Some(bound.ip()).filter(|ip| !ip.is_unspecified());
            let is_bound = |family: &Family| {
                family.pick(bound.is_ipv4() || address.is_none(), bound.is_ipv6())
            };
            for family in
                Family::BOTH.into_iter().filter(is_bound).filter(|family| family.is_enabled())
            {
                let clients = family.select(listener.allow.as_deref().unwrap_or_default());
                let exempt = family.select(&[caches.as_slice(), &settings.exempt].concat());
                captures.push(Capture {
                    family,
                    settings: settings.clone(),
                    clients,
                    exempt,
                    address,
                    port: bound.port(),
                });
            }
        }
        captures
            .retain(|capture| !capture.clients.is_empty() && !capture.settings.ports.is_empty());
        ensure!(
            !captures.is_empty(),
            "it has no listener in `redirect` or `tproxy` mode with clients and ports to divert"
        );
        Ok(Self { backend, marking, captures })
    }

    /// Warnings about settings of this host that would keep the firewall rules from working.
    pub fn warnings(&self) -> Vec<String> {
        let setting = |interface: &str| {
            std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{interface}/src_valid_mark"))
        };
        let named: BTreeSet<&String> =
            self.captures.iter().flat_map(|capture| &capture.settings.interfaces).collect();
        let mut warnings: Vec<String> = named
            .iter()
            .filter(|name| setting(name).is_err())
            .map(|name| format!("there is no interface {name} now"))
            .collect();
        if self.needs_route(Family::V4) && setting("all").is_ok_and(|value| value.trim() == "1") {
            warnings.push("with net.ipv4.conf.all.src_valid_mark=1 the kernel drops marked packets; unset it, or use `redirect`".into());
        }
        warnings
    }

    pub fn uses(&self, diversion: Diversion) -> bool {
        self.captures.iter().any(|capture| capture.settings.diversion == diversion)
    }

    /// Whether packets for addresses that are not this host's must be delivered to it.
    pub fn needs_route(&self, family: Family) -> bool {
        let needs = |settings: &Interception| {
            settings.diversion == Diversion::Tproxy || settings.keep_source
        };
        self.captures.iter().any(|capture| capture.family == family && needs(&capture.settings))
    }
}

pub fn join<T: ToString>(items: &[T], separator: &str) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(separator)
}
