//! The listener that fetches for the caches. A scripted cache lets the test be the cache.

use std::net::SocketAddr;

use harness::*;
use rustix::process::Signal;

struct Farm {
    origin: Mock,
    cache: Mock,
    parent: SocketAddr,
    switch: Switch,
}

impl Farm {
    fn start(settings: &str) -> Self {
        let origin = Mock::named("origin");
        let cache = Mock::scripted();
        let parent = free_address();
        let config = SwitchConfig::new("reverse").set(settings).another_listener("parent", parent);
        let switch =
            config.site("site.test", &origin.address.to_string()).cache("a", cache.address).start();
        Self { origin, cache, parent, switch }
    }

    /// Passes the request that the cache has been sent to the parent, and its response back.
    fn miss(&self, at_cache: &mut Wire) {
        let response = Wire::connect(self.parent).send(at_cache.read().head).read();
        at_cache.send(response.head).send(response.body);
    }
}

#[test]
fn a_miss_is_no_loop_and_goes_to_the_origin_as_the_clients_own_request_would() {
    let farm = Farm::start("");
    let mut client = Wire::connect_from("127.0.0.77", farm.switch.address);
    client.ask("GET /page", "");
    farm.miss(&mut farm.cache.accept());
    assert_eq!(client.read().text(), "origin");
    let request = &farm.origin.requests()[0];
    assert_eq!(request.target(), "/page");
    let fields =
        ["host", "l5-key", "x-forwarded-proto", "x-forwarded-for"].map(|it| request.field(it));
    assert_eq!(fields, ["site.test", "", "http", "127.0.0.77"]);
    assert_eq!(farm.switch.metric("l5_requests_total reason=parent"), 1.0);
    assert_eq!(farm.switch.metric("l5_responses_total"), 1.0);

    // If the origin were the cache, the request would come round once more.
    assert_eq!(Wire::connect(farm.parent).send(&request.head).read().status(), 508);
}

#[test]
fn the_parent_believes_a_caches_scheme_and_serves_only_its_sites() {
    let farm = Farm::start("");
    let ask = |start, fields| Wire::connect(farm.parent).ask(start, fields).read().status();
    assert_eq!(
        [ask("GET /", "X-Forwarded-Proto: https"), ask("GET https://site.test/", "")],
        [200; 2]
    );
    assert!(farm.origin.requests().iter().all(|it| it.field("x-forwarded-proto") == "https"));
    assert_eq!(
        [ask("GET http://other.test/", ""), ask("CONNECT site.test:443", ""), ask("PURGE /", "")],
        [421, 400, 403]
    );
    assert!(!farm.cache.has_pending_connection());
}

#[test]
fn the_parent_takes_the_origin_of_the_other_listeners_if_they_agree() {
    let [first, second] = ["first", "second"].map(Mock::named);
    let parent = free_address();
    let one = SwitchConfig::reverse(first.address).another_listener("parent", parent);
    let switch = one.start();
    assert_eq!(get(parent, "/").text(), "first");
    switch.reload(
        &one.another_listener("reverse", free_address())
            .tables(&format!("origin = '{}'", second.address)),
    );
    assert_eq!(get(parent, "/").status(), 421);
}

#[test]
fn clients_that_fill_the_switch_do_not_starve_their_own_misses() {
    let farm = Farm::start("limits.connections = 2\nlimits.connections_per_client = 2");
    let mut clients = [(); 2].map(|()| farm.switch.connect());
    let mut at_cache = [0, 1].map(|index| {
        clients[index].ask(&format!("GET /{index}"), "");
        farm.cache.accept()
    });
    let _waiting = farm.switch.connect();
    farm.switch.await_metric("l5_limits_met_total limit=connections", 1);
    at_cache.iter_mut().for_each(|wire| farm.miss(wire));
    assert_eq!(clients.map(|mut client| client.read().text()), ["origin"; 2]);
}

#[test]
fn a_switch_that_is_stopping_fetches_for_the_requests_in_flight() {
    let mut farm = Farm::start("");
    let mut client = farm.switch.connect();
    client.ask("GET /", "");
    let mut at_cache = farm.cache.accept();
    farm.switch.process.signal(Signal::TERM);
    eventually("the listener closed", || {
        std::net::TcpStream::connect(farm.switch.address).is_err()
    });
    farm.miss(&mut at_cache);
    assert_eq!(client.read().text(), "origin");
    drop(client);
    assert!(farm.switch.process.wait().success());
}
