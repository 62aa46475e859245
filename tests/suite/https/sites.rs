//! Which site a request is for, and what its scheme does to its key.

use harness::*;

use super::Secure;

#[test]
fn a_site_is_chosen_by_host_and_an_unknown_host_needs_the_listeners_origin() {
    let [shop, blog, fallback] = ["shop", "blog", "fallback"].map(Mock::named);
    let strict = free_address();
    let switch = SwitchConfig::reverse(fallback.address)
        .another_listener("reverse", strict)
        .site("shop.test shop.blog.test", &shop.address.to_string())
        .site("*.blog.test", &format!("http://{}/", blog.address))
        .start();
    for (host, expected) in [
        ("shop.test", "shop"),
        ("SHOP.test.:8080", "shop"),
        ("shop.blog.test", "shop"),
        ("a.b.blog.test", "blog"),
        ("blog.test", "fallback"),
        ("xshop.test", "fallback"),
    ] {
        assert_eq!(switch.connect().to_host(host).get("/").text(), expected, "{host}");
        let status = Wire::connect(strict).to_host(host).get("/").status();
        assert_eq!(status, if expected == "fallback" { 421 } else { 200 });
    }
    assert_eq!(switch.connect().to_host("a.blog.test").get("http://shop.test/").text(), "shop");
    assert_eq!(shop.requests().pop().unwrap().field("host"), "shop.test");
}

#[test]
fn a_name_in_tls_reaches_only_its_own_site() {
    let [a, b, fallback] = ["a", "b", "fallback"].map(Mock::named);
    let authority = Authority::default();
    let switch = SwitchConfig::tls()
        .listener(
            &authority.issue("a.test www.a.test b.test c.test plain.test 127.0.0.1").settings(),
        )
        .listener(&format!("origin = '{}'", fallback.address))
        .site("a.test www.a.test", &a.address.to_string())
        .site("b.test", &b.address.to_string())
        .site("plain.test", &b.address.to_string())
        .tables("tls = false")
        .start();
    for (name, host, expected) in [
        ("a.test", "www.a.test", Some("a")),
        ("a.test", "b.test", None),
        ("a.test", "c.test", None),
        ("c.test", "b.test", None),
        ("c.test", "d.test", Some("fallback")),
        ("127.0.0.1", "b.test", Some("b")),
        ("plain.test", "plain.test", None),
    ] {
        let connect = || authority.client().connect(switch.address, name);
        let mut http2 = Http2::connect(&authority.client(), switch.address, name);
        let fields =
            [(":method", "GET"), (":scheme", "https"), (":authority", host), (":path", "/")];
        let stream = http2.open_raw(&fields, true).unwrap();
        for response in [
            connect().to_host(host).get("/"),
            connect().get(&format!("https://{host}/")),
            http2.response(stream),
        ] {
            let outcome = if response.status() == 421 { None } else { Some(response.text()) };
            assert_eq!(outcome.as_deref(), expected, "{name} {host}");
        }
    }
}

const FORGED: &str = "L5-Key: http://forged/\nl5_key: http://forged/\nX-Forwarded-Proto: https\nX_Forwarded_Proto: https\n\
                      Connection: L5-Key, X-Forwarded-Proto";

fn key_and_scheme(request: &Message) -> Vec<u8> {
    ok(["l5-key", "l5_key", "x-forwarded-proto", "x_forwarded_proto"]
        .map(|it| request.field(it))
        .join("|"))
}

#[test]
fn a_cache_is_told_the_key_and_the_scheme_and_no_client_can_forge_them() {
    let [origin, cache] = [(); 2].map(|()| Mock::serving(key_and_scheme));
    let plain = free_address();
    let secure = Secure::with(&origin, |it| {
        it.another_listener("reverse", plain)
            .tables(&format!("origin = '{}'\nforwarded_proto_from = '127.0.0.77'", origin.address))
            .cache("a", cache.address)
    });
    let https = "https://site.test/x?y||https|";
    let http = "http://site.test/x?y||http|";
    assert_eq!(
        secure.http1().to_host("Site.test:443").get_with("/x?y", "X-Forwarded-Proto: http").text(),
        https
    );
    assert_eq!(cache.requests()[0].target(), "https://site.test/x?y");
    assert_eq!(cache.requests()[0].field("host"), "site.test");
    assert_eq!(secure.http1().get("http://site.test/x?y").text(), https);
    assert_eq!(secure.http2().get("/x?y").text(), https);
    assert_eq!(Wire::connect(plain).get_with("/x?y", FORGED).text(), http);
    assert_eq!(Wire::connect(plain).get("https://site.test/x?y").text(), http);
    assert_eq!(Wire::connect(plain).ask("POST /", FORGED).read().text(), "||http|");

    let proxy = || Wire::connect_from("127.0.0.77", plain);
    assert_eq!(proxy().get_with("/x?y", FORGED).text(), https);
    assert_eq!(proxy().get_with("/x?y", "X-Forwarded-Proto: https, http").text(), http);
    assert_eq!(proxy().get("https://site.test/x?y").text(), https);
}

#[test]
fn a_config_without_sites_forwards_what_it_did_but_for_a_clients_key() {
    let [origin, cache] = [(); 2].map(|()| Mock::serving(key_and_scheme));
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let fields = "L5-Key: http://forged/\nX-Forwarded-Proto: https";
    assert_eq!(switch.connect().get_with("https://site.test/x", fields).text(), "||https|");
    assert_eq!(cache.requests()[0].target(), "http://site.test/x");
    assert_eq!(switch.connect().ask("POST /", "").read().text(), "|||");
}

#[test]
fn each_scheme_has_its_own_key_to_purge_and_to_explain() {
    let origin =
        Mock::serving(|_| Message::response("201 Created\r\nLocation: http://site.test/new", ""));
    let cache = Mock::named("cache");
    let plain = free_address();
    let secure = Secure::with(&origin, |it| {
        it.another_listener("reverse", plain)
            .site("site.test", &origin.address.to_string())
            .cache("a", cache.address)
    });
    let switch = &secure.switch;
    assert_eq!(secure.http1().ask("PURGE /1", "").read().status(), 200);
    assert_eq!(Wire::connect(plain).ask("PURGE https://site.test/2", "").read().status(), 200);
    assert_eq!(Wire::connect(plain).ask("PURGE /3", "").read().status(), 200);
    for url in ["https://site.test:443/4", "http://site.test/5", "site.test/6"] {
        switch.l5(&["purge", url]).unwrap();
    }
    secure.http1().ask("POST /new", "").read();
    eventually("the write was purged", || cache.requests().len() == 7);
    let keys: Vec<_> =
        cache.requests().iter().map(|it| it.field("l5-key").replace("://site.test", "")).collect();
    assert_eq!(keys, ["https/1", "https/2", "http/3", "https/4", "http/5", "https/6", "https/new"]);

    let [https, http] =
        ["https://site.test/", "http://site.test/"].map(|url| switch.json(&["explain", url]));
    assert_ne!(https["key"], http["key"]);
    assert_eq!(
        [&https["listener"], &http["listener"]],
        [&switch.address.to_string(), &plain.to_string()]
    );
    assert_eq!([&https["site"], &https["cache"]], ["site.test", "a"]);
    assert_eq!(switch.json(&["explain", "http://other.test/"])["reason"], "unknown_host");
}
