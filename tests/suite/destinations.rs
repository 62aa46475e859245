//! Where a client can and cannot make the product connect.

use harness::*;

fn get_from(switch: &Switch, host: impl std::fmt::Display) -> Message {
    switch.connect().send(format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n")).read()
}

fn forwarding_cache() -> Cache {
    Cache::start("a", "--forward --allow-destination 127.0.0.0/8")
}

#[test]
fn a_reverse_listener_reaches_only_its_origin_through_a_cache_that_fetches_from_any_host() {
    let origin = Mock::named("origin");
    let stranger = Mock::named("stranger");
    let forward = format!("[[listener]]\nlisten = '{}'\nmode = 'forward'", free_address());
    let own = forwarding_cache();
    let stock = Mock::named("stock");
    for config in [
        SwitchConfig::reverse(origin.address).tables(&forward).cache("a", stock.address),
        SwitchConfig::reverse(origin.address).cache("a", own.address),
    ] {
        let mut switch = config.start();
        assert_eq!(get_from(&switch, stranger.address).text(), "origin");
        assert_eq!(switch.metric("l5_requests_total reason=unverified_host"), 1.0);
        switch.process.await_output("`hosts`");
        get_from(&switch, origin.address);
        assert_eq!(switch.metric("l5_cache_requests_total"), 1.0);
    }
    assert!(stranger.requests().is_empty());
}

#[test]
fn a_reverse_listeners_own_hosts_go_to_a_cache_that_it_shares() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let switch = SwitchConfig::reverse(origin.address)
        .listener("hosts = ['*.site.test']")
        .tables(&format!("[[listener]]\nlisten = '{}'\nmode = 'forward'", free_address()))
        .cache("a", cache.address)
        .start();
    let answers = ["www.site.test", "www.site.test:25", "other.test"];
    assert_eq!(answers.map(|host| get_from(&switch, host).text()), ["cache", "origin", "origin"]);
}

#[test]
fn another_protocols_port_is_refused_with_the_key_that_allows_it() {
    let mail = format!("POST http://{}:25/", free_address().ip());
    let post = |address| Wire::connect(address).ask(&mail, "Content-Length: 0").read();
    let switch = SwitchConfig::forward().start();
    let cache = forwarding_cache();
    let gateway = LinkGateway::start("--forward --allow-destination 127.0.0.0/8");
    for (address, key) in [
        (switch.address, "`allow_ports`"),
        (cache.address, "--allow-port"),
        (gateway.address, "--allow-port"),
    ] {
        let refusal = post(address);
        assert!(refusal.status() == 403 && refusal.text().contains(key), "{refusal:?}");
    }
}

#[test]
fn a_port_that_is_listed_is_reached() {
    // X11's, which needs no privilege to bind.
    let address = std::net::SocketAddr::new(free_address().ip(), 6000);
    let _server = Mock::serving_at(address, |_| ok("reached"));
    let url = format!("http://{address}/");
    assert_eq!(SwitchConfig::forward().start().get(&url).status(), 403);
    let switch = SwitchConfig::forward().listener("allow_ports = 6000").start();
    let cache = Cache::start("a", "--forward --allow-destination 127.0.0.0/8 --allow-port 6000");
    assert_eq!([switch.get(&url).text(), cache.get(&url).text()], ["reached"; 2]);
}
