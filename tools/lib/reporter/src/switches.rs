//! The switches that a cache reports to. Their names are followed as their addresses change.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::ensure;
use arc_swap::ArcSwap;
use l5_host::log::Throttle;
use l5_host::resolver::Resolver;
use lbl5::digest::Digest;
use lbl5::endpoint::Endpoint;
use lbl5::icp::{Reporter, SharedKey};
use tracing::warn;

/// The most addresses of one name that are reported to.
const MAX_PER_NAME: usize = 64;

/// The switches' current addresses. Clones see each change.
#[derive(Clone, Default)]
pub struct SwitchHosts(Arc<ArcSwap<Vec<IpAddr>>>);

impl SwitchHosts {
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.0.load().contains(&ip.to_canonical())
    }

    /// As [`Self::contains`], but a switch at any IPv4 loopback address connects from 127.0.0.1.
    pub fn may_connect_from(&self, ip: IpAddr) -> bool {
        let is_local = |it: &IpAddr| it.is_ipv4() && it.is_loopback();
        self.contains(ip)
            || (ip.to_canonical() == Ipv4Addr::LOCALHOST && self.0.load().iter().any(is_local))
    }
}

pub struct Switches {
    pub hosts: SwitchHosts,
    pub reporters: Vec<(SocketAddr, Reporter)>,
    names: Vec<Endpoint>,
    /// Where reports are sent from.
    local: SocketAddr,
    key: Option<SharedKey>,
    resolver: Resolver,
    warnings: Throttle,
}

impl Switches {
    pub fn new(local: SocketAddr, key: Option<SharedKey>) -> Self {
        Self {
            hosts: SwitchHosts::default(),
            reporters: Vec::new(),
            names: Vec::new(),
            local,
            key,
            resolver: Resolver::for_operator(),
            warnings: Throttle::default(),
        }
    }

    /// Fails if the switch's address can never be served. A name that does not resolve yet is
    /// accepted.
    pub async fn add(&mut self, name: Endpoint) -> anyhow::Result<()> {
        match self.resolver.resolve(Instant::now(), &name).await {
            Ok(addresses) if addresses.iter().any(|&it| self.check(it).is_ok()) => {}
            Ok(addresses) => self.check(addresses.lowest()?)?,
            Err(_) => warn!("--switch {name} does not resolve; it gets no reports until it does"),
        }
        self.names.push(name);
        self.refresh_addresses(None);
        Ok(())
    }

    /// Starts reporting to the addresses that the names have gained, and stops for those that they
    /// have lost.
    pub fn refresh_addresses(&mut self, digest: Option<&Arc<Digest>>) {
        let now = Instant::now();
        let mut wanted: Vec<SocketAddr> = Vec::new();
        for name in &self.names {
            let Some(addresses) = self.resolver.resolve_now(now, name) else { continue };
            let usable = addresses.iter().filter(|&&address| self.check(address).is_ok());
            let before = wanted.len();
            wanted.extend(usable.take(MAX_PER_NAME));
            if wanted.len() == before
                && let Some(Err(error)) = addresses.first().map(|&address| self.check(address))
                && self.warnings.allows()
            {
                warn!("{error}");
            }
        }
        self.reporters.retain(|(address, _)| wanted.contains(address));
        for address in wanted {
            if self.reporters.iter().all(|(known, _)| *known != address)
                && let Ok(seed) = getrandom::u64()
            {
                let mut reporter = Reporter::new(self.key.clone(), seed);
                digest.into_iter().for_each(|digest| reporter.publish(digest.clone()));
                self.reporters.push((address, reporter));
            }
        }
        let hosts = self.reporters.iter().map(|(address, _)| address.ip());
        self.hosts.0.store(Arc::new(hosts.collect()));
    }

    fn check(&self, address: SocketAddr) -> anyhow::Result<()> {
        let local = self.local;
        let on_loopback = address.ip().is_loopback();
        ensure!(
            on_loopback || self.key.is_some(),
            "the switch {address} is off loopback; add --key-file"
        );
        let dual_stack = local.is_ipv6() && local.ip().is_unspecified();
        ensure!(
            (on_loopback || !local.ip().is_loopback())
                && (dual_stack || local.is_ipv6() == address.is_ipv6()),
            "--icp {local} cannot reach --switch {address}; give --icp an address that can"
        );
        Ok(())
    }
}
