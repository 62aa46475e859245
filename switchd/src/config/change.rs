//! How one config leads to the next: by a reload, or as the names in it resolve anew.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use lbl5::endpoint::Endpoint;
use tracing::warn;

use super::{Cache, Config, Reports};

/// The addresses of each host that a cache with `each_address` names.
pub type Members = BTreeMap<String, BTreeSet<IpAddr>>;

impl Config {
    /// The first thing that `next` changes, and that only a new process can.
    pub(crate) fn fixed_change(&self, next: &Self) -> Option<&'static str> {
        let is_rediverted = |listener: &super::Listener| {
            let mut same_port = self.listeners.iter().filter(|old| old.listen == listener.listen);
            same_port.any(|old| old.diversion() != listener.diversion())
        };
        let changes = [
            (self.workers != next.workers, "`workers`"),
            (self.admin != next.admin, "`listen` under [admin]"),
            (self.icp != next.icp, "`listen` under [icp]"),
            (self.limits.connections != next.limits.connections, "`connections` under [limits]"),
            (self.limits.streams != next.limits.streams, "`streams` under [limits]"),
            (
                self.limits.parent_connections != next.limits.parent_connections,
                "`parent_connections` under [limits]",
            ),
            (self.limits.pipes != next.limits.pipes, "`pipes` under [limits]"),
            (
                next.listeners.iter().any(is_rediverted),
                "a listener's `mode`, to or from a transparent one,",
            ),
        ];
        changes.into_iter().find(|(changed, _)| *changed).map(|(_, what)| what)
    }

    /// The hosts whose every address is a cache.
    pub(crate) fn group_hosts(&self) -> BTreeSet<String> {
        let groups = self.caches.iter().filter(|cache| cache.each_address);
        groups.map(|cache| cache.http.authority().host().to_owned()).collect()
    }

    /// This config, with a cache named `name@address` for each address of those hosts.
    pub(crate) fn with_members(&self, members: &Members) -> Self {
        let singles = self.caches.iter().filter(|cache| !cache.each_address).count();
        let mut room = self.limits.caches.0.saturating_sub(singles);
        let mut caches: Vec<(usize, Cache)> = Vec::new();
        for (written, cache) in self.caches.iter().enumerate() {
            if !cache.each_address {
                caches.push((written, cache.clone()));
                continue;
            }
            for &ip in members.get(cache.http.authority().host()).into_iter().flatten() {
                let member = cache.member_at(ip);
                if caches
                    .iter()
                    .map(|it| &it.1)
                    .chain(&self.caches)
                    .any(|other| other.http == member.http)
                {
                    continue;
                }
                let Some(less) = room.checked_sub(1) else {
                    warn!(
                        "{} and those after it are left out: `caches` under [limits] is reached",
                        member.name
                    );
                    break;
                };
                room = less;
                caches.push((written, member));
            }
        }
        let mut config = self.clone();
        for listener in &mut config.listeners {
            let is_excluded = |&index: &usize| listener.excluded.contains(caches[index].0);
            listener.excluded = (0..caches.len()).filter(is_excluded).collect();
        }
        config.caches = caches.into_iter().map(|(_, cache)| cache).collect();
        config
    }
}

impl Cache {
    fn member_at(&self, ip: IpAddr) -> Self {
        let moved = |endpoint: &Endpoint| SocketAddr::new(ip, endpoint.authority().port()).into();
        let reports = match &self.reports {
            Reports::LbL5 { icp } => Reports::LbL5 { icp: moved(icp) },
            Reports::IcpQuery { icp } => Reports::IcpQuery { icp: moved(icp) },
            other => other.clone(),
        };
        let name = format!("{}@{ip}", self.name);
        Self { name, http: moved(&self.http), reports, each_address: false, ..self.clone() }
    }

    /// Whether what was learned of `self` holds for `next`.
    pub fn is_same_server(&self, next: &Self) -> bool {
        (&self.name, &self.http, &self.reports, self.purge)
            == (&next.name, &next.http, &next.reports, next.purge)
    }
}
