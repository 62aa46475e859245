//! What the switch does with one request, against mocks.

use harness::*;
use rustix::process::Signal;

#[test]
fn each_request_on_a_connection_is_decided_anew() {
    let origin = Mock::named("origin");
    let a = Mock::named("a");
    let b = Mock::named("b");
    let switch =
        SwitchConfig::reverse(origin.address).cache("a", a.address).cache("b", b.address).start();
    let mut client = switch.connect();
    let mut servers: Vec<String> =
        (0..20).map(|number| client.get(&format!("/{number}")).text()).collect();
    servers.push(client.ask("POST /0", "Content-Length: 2").send("hi").read().text());
    servers.sort();
    servers.dedup();
    assert_eq!(servers, ["a", "b", "origin"]);
    assert_eq!(switch.metric("l5_upstream_connections_total"), 3.0);
}

#[test]
fn no_upstream_is_bound_before_the_head_is_whole_and_it_is_shared_afterwards() {
    let origin = Mock::named("origin");
    let switch = SwitchConfig::reverse(origin.address).start();
    let mut slow = switch.connect();
    slow.send("GET / HTTP/1.1\r\nHost: a");
    switch.await_metric("l5_client_connections", 1);
    assert_eq!(switch.metric("l5_upstream_connections_total"), 0.0);
    (0..5).for_each(|_| assert_eq!(switch.get("/").status(), 200));
    assert_eq!(slow.send("\r\n\r\n").read().status(), 200);
    assert_eq!(switch.metric("l5_upstream_connections_total"), 1.0);
}

#[test]
fn what_cannot_be_cached_goes_straight_to_the_origin() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let rules = "[[rule]]\naction = 'cache'\npath = '*.css'\n[[rule]]\naction = 'bypass'\ncookie = 'session'";
    let switch =
        SwitchConfig::reverse(origin.address).cache("a", cache.address).tables(rules).start();
    let mut client = switch.connect();
    for (start, field, reason) in [
        ("DELETE /a", "", "method"),
        ("GET /a.css", "Authorization: Basic eA==", "authorization"),
        ("GET /a", "Upgrade: h2c", "upgrade"),
        ("GET /a", "Cache-Control: no-store", "no_store"),
        ("GET /a", "Cookie: session=1", "rule"),
    ] {
        assert_eq!(client.ask(start, field).read().text(), "origin", "{reason}");
        assert_eq!(switch.metric(&format!("l5_requests_total route=origin reason={reason}")), 1.0);
    }
    assert_eq!(client.get_with("/a.css", "Cookie: session=1").text(), "cache");
}

#[test]
fn caches_get_the_canonical_url_and_origins_what_the_client_sent() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let config = SwitchConfig::reverse(origin.address).cache("a", cache.address);
    let switch = config.start();
    let send = |switch: &Switch, method| {
        switch
            .connect()
            .send(format!("{method} /%7e?Q HTTP/1.1\r\nHost: A.test.:80\r\n\r\n"))
            .read()
    };
    assert!(send(&switch, "GET").field("via").starts_with("1.1 lbl5-"));
    send(&switch, "OPTIONS");
    drop(switch);
    send(&config.tables("target_form = 'origin'").start(), "GET");

    let seen = |request: &Message| format!("{} {}", request.target(), request.field("host"));
    assert_eq!(
        cache.requests().iter().map(seen).collect::<Vec<_>>(),
        ["http://a.test/%7e?Q a.test", "/%7e?Q a.test"]
    );
    assert_eq!(seen(&origin.requests()[0]), "/%7e?Q A.test.:80");
    assert_eq!(origin.requests()[0].field("x-forwarded-for"), "127.0.0.1");
}

#[test]
fn a_listener_can_fix_the_host_and_add_nothing() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let listener = "host = 'shop.test'\nvia = false\nforwarded_for = false\ncaches = []";
    let switch =
        SwitchConfig::reverse(origin.address).listener(listener).cache("a", cache.address).start();
    assert_eq!(switch.get("/a").field("via"), "");
    assert_eq!(origin.requests()[0].head, "GET /a HTTP/1.1\r\nHost: shop.test\r\n\r\n");
}

#[test]
fn a_forward_proxy_serves_any_host_through_the_caches() {
    let one = Mock::named("one");
    let two = Mock::serving_at("127.0.0.1:0".parse().unwrap(), |_| ok("two"));
    let config = SwitchConfig::forward();
    let caches = config
        .start_caches("a", "--forward --allow-destination 127.0.0.0/8 --allow-destination ::1");
    let switch = config.reporting(&caches).start();
    let mut client = switch.connect();
    for (host, body) in
        [(one.address.to_string(), "one"), (format!("localhost:{}", two.address.port()), "two")]
    {
        let url = format!("http://{host}/page");
        let [first, second] = [(); 2].map(|()| client.get(&url));
        assert_eq!(
            (first.text(), first.is_hit(), second.text(), second.is_hit()),
            (body.into(), false, body.into(), true)
        );
        assert_eq!(
            client.ask(&format!("POST {url}"), "Proxy-Authorization: x").read().text(),
            body
        );
    }
    let post = &one.requests()[1];
    assert_eq!((post.target(), post.field("host")), ("/page", one.address.to_string()));
    assert_eq!(post.field("proxy-authorization"), "");
    assert!(client.get("/page").text().contains("forward proxy"));
}

#[test]
fn a_forward_proxy_does_not_reach_its_own_host_unless_told() {
    let origin = Mock::serving_at("127.0.0.1:0".parse().unwrap(), |_| ok("secret"));
    let switch = SwitchConfig::new("forward").start();
    let cache = Cache::start("a", "--forward");
    for host in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "2130706433"] {
        for proxy in [switch.address, cache.address] {
            assert_eq!(
                get(proxy, &format!("http://{host}:{}/", origin.address.port())).status(),
                403,
                "{host}"
            );
        }
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn only_listed_clients_are_served() {
    let origin = Mock::named("origin");
    let switch = SwitchConfig::reverse(origin.address).listener("allow = ['192.0.2.0/24']").start();
    assert_eq!(switch.get("/").status(), 403);
    assert!(origin.requests().is_empty());
}

#[test]
fn ipv6_and_names_work_wherever_an_address_does() {
    let origin = Mock::serving_at("[::1]:0".parse().unwrap(), |_| ok("origin"));
    let cache = Mock::serving_at("127.0.0.1:0".parse().unwrap(), |_| ok("cache"));
    let named_cache =
        format!("[[cache]]\nname = 'a'\nhttp = 'http://localhost:{}/'", cache.address.port());
    let switch = SwitchConfig::reverse(origin.address).tables(&named_cache).start();
    assert_eq!(switch.get("/").text(), "cache");
    assert_eq!(switch.connect().ask("POST /", "").read().text(), "origin");
}

#[test]
fn large_bodies_are_spliced_both_ways() {
    let origin = Mock::serving(|request| ok(&request.body));
    let switch = SwitchConfig::reverse(origin.address).start();
    let body = noise(1, 8 << 20);
    let mut client = switch.connect();
    assert!(
        client.ask("PUT /", &format!("Content-Length: {}", body.len())).send(&body).read().body
            == body
    );
    switch.await_metric("l5_body_bytes_total", 16 << 20);
    assert!(switch.metric("l5_body_bytes_total path=copied") <= 64.0 * 1024.0);
}

#[test]
fn an_ambiguous_head_gets_400_and_a_close() {
    let origin = Mock::named("origin");
    let switch = SwitchConfig::reverse(origin.address).start();
    let mut client = switch.connect();
    client
        .ask("POST /", "Content-Length: 5\nTransfer-Encoding: chunked")
        .send("0\r\n\r\nGET /hidden HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(client.read().status(), 400);
    assert!(client.is_closed() && origin.requests().is_empty());
    assert_eq!(switch.metric("l5_refusals_total reason=ambiguous_framing"), 1.0);
}

#[test]
fn bytes_after_a_response_never_reach_the_next_request() {
    let origin = Mock::serving(|request| [ok(request.target()), ok("stray")].concat());
    let switch = SwitchConfig::reverse(origin.address).start();
    assert_eq!([switch.get("/a").text(), switch.get("/b").text()], ["/a", "/b"]);
}

#[test]
fn a_dead_origin_gets_a_502_that_says_so() {
    let response = SwitchConfig::reverse(free_address()).start().get("/");
    assert_eq!(response.status(), 502);
    assert!(response.text().contains("refuses connections"));
}

#[test]
fn sigterm_lets_a_request_in_flight_finish() {
    let origin = Mock::scripted();
    let mut switch = SwitchConfig::reverse(origin.address).workers(2).start();
    let _idle = switch.connect();
    let mut client = switch.connect();
    client.ask("GET /", "");
    let mut upstream = origin.accept();
    upstream.read();
    switch.process.signal(Signal::TERM);
    eventually("health failed", || get(switch.admin, "/health").status() == 503);
    upstream.send(ok("late"));
    let response = client.read();
    assert_eq!((response.text(), response.field("connection")), ("late".into(), "close".into()));
    drop(client);
    assert!(switch.process.wait().success());
}
