//! Each of Debian's caches fetches two HTTPS sites through the parent listener. Its sample config
//! names no site.

use harness::*;

use crate::https::caches::TwoSites;

fn check(kind: Kind) {
    let sites = TwoSites::default();
    // A cache counts as ready only once its origin answers, so the switch starts first.
    let switch = sites.config.start();
    let cache = Stock::start(kind, sites.parent);
    let _agent = cache.agent(&sites.config);
    let config = sites.config.clone().cache("a", cache.address);
    switch.reload(&config.tables(&format!("icp = '{}'", cache.agent_icp)));
    sites.check_keys_digests_and_purges(&switch);
}

#[test]
#[ignore = "needs nginx"]
fn nginx_holds_two_https_sites() {
    check(Kind::Nginx);
}

#[test]
#[ignore = "needs squid"]
fn squid_holds_two_https_sites() {
    check(Kind::Squid);
}

#[test]
#[ignore = "needs varnish"]
fn varnish_holds_two_https_sites() {
    check(Kind::Varnish);
}

#[test]
#[ignore = "needs trafficserver"]
fn traffic_server_holds_two_https_sites() {
    check(Kind::TrafficServer);
}
