//! The actions of rules, but for `cache` and `bypass`.

use harness::*;

use crate::https::Secure;

fn with_rules(origin: &Mock, rules: &str) -> SwitchConfig {
    SwitchConfig::reverse(origin.address).set(&format!("rule = [\n{rules}\n]"))
}

#[test]
fn plain_requests_are_redirected_to_https_on_the_same_connection() {
    let origin = Mock::named("origin");
    let plain = free_address();
    let secure = Secure::with(&origin, |it| {
        it.set("rule = [{ action = 'redirect', to = 'https' }]")
            .another_listener("reverse", plain)
            .site("site.test", &origin.address.to_string())
            .site("plain.test", &origin.address.to_string())
            .tables("tls = false")
    });
    assert_eq!(Wire::connect(plain).to_host("plain.test").get("/").text(), "origin");
    let answer = |response: Message| (response.status(), response.field("location"));
    let mut client = Wire::connect(plain);
    assert_eq!(answer(client.get("/a%20b?c")), (301, "https://site.test/a%20b?c".into()));
    assert_eq!(answer(client.ask("POST /", "").read()), (308, "https://site.test/".into()));
    let mut client = client.to_host(&format!("site.test:{}", plain.port()));
    assert_eq!(
        client.get("/").field("location"),
        format!("https://site.test:{}/", secure.switch.address.port())
    );
    // The body is not read, so it must not be taken for a request.
    assert_eq!(client.ask("POST /", "Content-Length: 5").read().field("connection"), "close");
    assert_eq!(secure.http1().get("/").text(), "origin");
    assert_eq!(secure.switch.metric("l5_redirects_total"), 4.0);
}

#[test]
fn a_redirect_fills_in_the_requests_parts_in_either_protocol() {
    let origin = Mock::named("origin");
    let secure = Secure::with(&origin, |it| {
        it.set("rule = [
            { action = 'redirect', path = '/old/*', to = '{scheme}://www.{host}{path}{query}', status = 302 },
            { action = 'headers', scheme = 'https', set_response = { Strict-Transport-Security = 'max-age=60' } },
        ]")
    });
    for response in [secure.http1().get("/old/x?y"), secure.http2().get("/old/x?y")] {
        assert_eq!(
            (response.status(), response.field("location")),
            (302, "https://www.site.test/old/x?y".into())
        );
        assert_eq!(response.field("strict-transport-security"), "max-age=60");
    }
    assert_eq!(secure.http2().get("/new").field("strict-transport-security"), "max-age=60");
    let explained = secure.switch.l5(&["explain", "site.test/old/x"]).unwrap();
    assert!(
        explained.contains("Rule 1 redirects it to https://www.site.test/old/x."),
        "{explained}"
    );
}

#[test]
fn a_deny_holds_against_any_spelling_and_after_any_other_rule_but_an_allow() {
    let origin = Mock::named("origin");
    let rules = "{ action = 'cache', path = '*.css' },
        { action = 'allow', path = '/admin/login*' },
        { action = 'allow', client = '127.0.0.77' },
        { action = 'deny', path = ['/admin', '/admin/*', '/caf%C3%A9'] },
        { action = 'deny', query = 'debug' },
        { action = 'deny', method = 'trace', status = 404 },";
    let switch = with_rules(&origin, rules).start();
    let mut client = switch.connect();
    let denied = "/admin /admin/a.css /%61dmin/x //admin/x /x/../admin/ /x/..;/admin /admin%2fx /admin#x /admin?x \
                  /admin/login/../users /admin/login%2F..%2Fusers /caf%c3%a9 /?%64ebug=1 /admin/login/a%2fb/../../x http://site.test/./admin";
    denied.split(' ').for_each(|path| assert_eq!(client.get(path).status(), 403, "{path}"));
    assert_eq!(client.ask("TRACE /", "").read().text(), "404 Not Found\n");
    assert_eq!(origin.requests().len(), 0);
    ["/admin/login", "/administrator", "/x?/admin", "/?a=%26debug"]
        .iter()
        .for_each(|path| assert_eq!(client.get(path).status(), 200));
    assert_eq!(Wire::connect_from("127.0.0.77", switch.address).get("/admin").status(), 200);
    let reason =
        |client| switch.json(&["explain", "site.test/admin", "--client", client])["reason"].clone();
    assert_eq!([reason("192.0.2.1"), reason("127.0.0.77")], ["denied", "no_cache"]);
}

#[test]
fn a_forward_proxy_denies_tunnels_too() {
    let switch =
        SwitchConfig::forward().tables("[[rule]]\naction = 'deny'\nhost = '*.ads.test'").start();
    assert_eq!(switch.connect().ask("CONNECT x.ads.test:443", "").read().status(), 403);
}

#[test]
fn headers_are_set_and_removed_both_ways_and_a_later_rule_wins() {
    let respond = |_: &Message| {
        Message::response("200 OK\r\nServer: a\r\nServer: b\r\nX-Frame-Options: x", "")
    };
    let [origin, cache] = [(); 2].map(|()| Mock::serving(respond));
    let rules = "{ action = 'headers', set_request = { X-Real-IP = '{client}', X-Tier = 'all' }, remove_request = 'Cookie' },
        { action = 'headers', remove_response = 'server', set_response = { X-Frame-Options = 'DENY' } },
        { action = 'headers', path = '/api/*', set_request = { x-tier = 'api', X-Forwarded-For = '{client}' } },";
    let switch = with_rules(&origin, rules).cache("a", cache.address).start();
    let forged =
        "X-Real-IP: 1\nX_Real_IP: 2\nCookie: a\nCookie: b\nX-Forwarded-For: 3\nConnection: X-Tier";
    for (start, server, tier, chain) in
        [("GET /", &cache, "all", "3, 127.0.0.77"), ("POST /api/x", &origin, "api", "127.0.0.77")]
    {
        let response = Wire::connect_from("127.0.0.77", switch.address).ask(start, forged).read();
        assert_eq!([response.field("server"), response.field("x-frame-options")], ["", "DENY"]);
        let request = &server.requests()[0];
        let fields = ["x-real-ip", "x_real_ip", "cookie", "x-tier", "x-forwarded-for"]
            .map(|it| request.field(it));
        assert_eq!(fields, ["127.0.0.77", "", "", tier, chain]);
    }
}

#[test]
fn a_path_goes_to_another_pool_and_is_cached_only_if_the_url_alone_decides_that() {
    let [site, api, cache] = ["site", "api", "cache"].map(Mock::named);
    let rules = "{ action = 'pool', pool = 'api', path = '/api/*' }, { action = 'pool', pool = 'api', cookie = 'beta' }";
    let config = with_rules(&site, rules)
        .tables(&format!("[[pool]]\nname = 'api'\norigins = '{}'", api.address))
        .cache("a", cache.address);
    let switch = config.start();
    assert_eq!(
        switch.get("/api/x").text(),
        "api",
        "with no parent listener, no cache can reach the pool"
    );
    assert_eq!(switch.connect().ask("POST /api/../x", "").read().text(), "site");

    let parent = free_address();
    switch.reload(&config.another_listener("parent", parent));
    assert_eq!([switch.get("/api/x").text(), get(parent, "/api/x").text()], ["cache", "api"]);
    let with_cookie = |address| Wire::connect(address).get_with("/", "Cookie: beta=1").text();
    assert_eq!([with_cookie(switch.address), with_cookie(parent)], ["api", "site"]);
    assert_eq!(switch.json(&["explain", "site.test/api/x"])["pool"]["name"], "api");
}

#[test]
fn a_rate_is_limited_for_each_client_over_all_workers_and_through_a_reload() {
    let origin = Mock::named("origin");
    let parent = free_address();
    let config =
        with_rules(&origin, "{ action = 'rate-limit', path = '/login', rate = '1/h', burst = 5 }")
            .another_listener("parent", parent)
            .workers(4);
    let switch = config.start();
    let explained = switch.l5(&["explain", "site.test/login"]).unwrap();
    assert!(explained.contains("Rule 1 limits its rate."), "{explained}");
    let statuses: Vec<_> = (0..8).map(|_| switch.get("/login").status()).collect();
    assert_eq!(statuses, [200, 200, 200, 200, 200, 429, 429, 429]);
    switch.reload(&config);
    let wait: u32 = switch.get("/%6cogin").field("retry-after").parse().unwrap();
    assert!((3500..=3601).contains(&wait), "{wait}");
    let other_client = Wire::connect_from("127.0.0.77", switch.address).get("/login");
    assert_eq!(
        [switch.get("/"), other_client, get(parent, "/login")].map(|it| it.status()),
        [200; 3]
    );
    assert_eq!(switch.metric("l5_refusals_total reason=rate_limited"), 4.0);
}

#[test]
fn a_limited_client_is_served_again_in_time() {
    let origin = Mock::named("origin");
    let switch = with_rules(&origin, "{ action = 'rate-limit', rate = '5/s', burst = 1 }").start();
    let mut client = switch.connect();
    for status in [429, 200] {
        eventually("the status changed", || client.get("/").status() == status);
    }
}
