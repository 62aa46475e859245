//! What is compared with what.

use crate::backend::Body;
use crate::flood::Flood;
use crate::loads::Work;
use crate::proxies::{Protocol, Proxy};
use crate::reporters::Reports;

pub struct Comparison {
    pub name: &'static str,
    /// The most that the first contestant may cost, over the second.
    pub target: &'static str,
    pub contestants: Vec<Contestant>,
}

pub struct Contestant {
    pub name: &'static str,
    pub proxy: Proxy,
    pub work: Work,
}

impl Comparison {
    /// Gives another build of `switchd` the same work as ours.
    pub fn add_build(&mut self, name: &'static str) {
        if let Contestant { proxy: Proxy::Switchd, work, .. } = self.contestants[0] {
            self.contestants.push(Contestant {
                name,
                proxy: Proxy::OtherBuild(name.as_ref()),
                work,
            });
        }
    }
}

pub fn all() -> Vec<Comparison> {
    let small = Flood::SMALL;
    let of = |body| Work::Flood(Flood { body, ..small });
    let secure = |protocol, body| Work::Flood(Flood { protocol, body, ..small });
    let over_digests = |objects| Work::Flood(Flood { objects: Some(objects), ..small });
    let over = |connections| Work::Flood(Flood { connections, ..small });
    let beside_digests = |changing| Work::Paced(Some(Reports::Large { changing }));
    vec![
        against_proxies("1-kib", "0.90", of(Body::KIB)),
        against_proxies("16-digests", "1.00", over_digests(1_000_000)),
        against_proxies("12-kib", "", of(Body::KIB_12)),
        against_proxies("64-kib", "0.80", of(Body::KIB_64)),
        against_proxies("1-mib", "1.00", of(Body::MIB)),
        against_proxies("tunnel", "1.00", Work::Tunnel),
        against_proxies(
            "new-connections",
            "0.95",
            Work::Flood(Flood { keep_alive: false, ..small }),
        ),
        against_proxies("tls-1-kib", "", secure(Protocol::Tls, Body::KIB)),
        against_proxies("tls-1-mib", "", secure(Protocol::Tls, Body::MIB)),
        against_proxies("h2-1-kib", "", secure(Protocol::Http2, Body::KIB)),
        against_proxies("h2-64-kib", "", secure(Protocol::Http2, Body::KIB_64)),
        against_proxies("1-connection", "", over(1)),
        against_proxies("20-connections", "", over(20)),
        against_proxies("p99", "1.00", Work::Paced(None)),
        against_proxies("idle-memory", "1.00", Work::Idle(8000)),
        against_itself(
            "p99-with-digests",
            "1.00",
            [("taking them in", beside_digests(true)), ("at rest", beside_digests(false))],
        ),
        against_itself("10x-connections", "10", [("640", over(640)), ("64", over(64))]),
        against_itself("10x-idle", "10", [("8,000", Work::Idle(8000)), ("800", Work::Idle(800))]),
        against_itself(
            "10x-objects",
            "10",
            [("1,000,000", over_digests(1_000_000)), ("100,000", over_digests(100_000))],
        ),
        against_itself("10x-body", "10", [("10 MiB", of(Body::MIB_10)), ("1 MiB", of(Body::MIB))]),
        against_varnish("cache-1-kib", of(Body::KIB)),
        against_varnish("cache-64-kib", of(Body::KIB_64)),
    ]
}

fn against_proxies(name: &'static str, target: &'static str, work: Work) -> Comparison {
    let proxies =
        [("switchd", Proxy::Switchd), ("HAProxy", Proxy::Haproxy), ("nginx", Proxy::Nginx)];
    Comparison {
        name,
        target,
        contestants: proxies.map(|(name, proxy)| Contestant { name, proxy, work }).into(),
    }
}

fn against_itself(
    name: &'static str,
    target: &'static str,
    works: [(&'static str, Work); 2],
) -> Comparison {
    let contestants = works.map(|(name, work)| Contestant { name, proxy: Proxy::Switchd, work });
    Comparison { name, target, contestants: contestants.into() }
}

fn against_varnish(name: &'static str, work: Work) -> Comparison {
    let caches = [("l5 cache", Proxy::L5Cache), ("Varnish", Proxy::Varnish)];
    Comparison {
        name,
        target: "1.00",
        contestants: caches.map(|(name, proxy)| Contestant { name, proxy, work }).into(),
    }
}
