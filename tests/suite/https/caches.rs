//! HTTPS sites behind a cache that fetches through the parent listener.

use std::net::SocketAddr;

use harness::*;

/// Two sites, one with an HTTPS origin, on a TLS listener and a plain one.
pub struct TwoSites {
    pub config: SwitchConfig,
    pub parent: SocketAddr,
    plain: SocketAddr,
    origins: [Mock; 2],
    authority: Authority,
}

impl Default for TwoSites {
    fn default() -> Self {
        let authority = Authority::default();
        let page = |name: &'static str| {
            move |request: &Message| {
                let fields = ["x-forwarded-proto", "host", "l5-key"].map(|it| request.field(it));
                dated(ok(format!("{name} {} {}", request.target(), fields.join(" ").trim_end())))
            }
        };
        let origins = [
            Mock::serving_tls(&authority.issue("app.internal"), page("shop")),
            Mock::serving(page("blog")),
        ];
        let [plain, parent] = [(); 2].map(|()| free_address());
        let config = SwitchConfig::tls()
            .another_listener("reverse", plain)
            .another_listener("parent", parent)
            .site("shop.test", &format!("https://{}", origins[0].address))
            .tables(&format!(
                "origin_ca = {:?}\norigin_name = 'app.internal'",
                authority.root_file()
            ))
            .tables(&authority.issue("shop.test").settings())
            .site("blog.test", &origins[1].address.to_string())
            .tables(&authority.issue("blog.test").settings());
        Self { config, parent, plain, origins, authority }
    }
}

impl TwoSites {
    /// The switch must have one cache, which reports.
    pub fn check_keys_digests_and_purges(&self, switch: &Switch) {
        let secure =
            |host| Http2::connect(&self.authority.client(), switch.address, host).get("/page?a");
        let plain = |host| Wire::connect(self.plain).to_host(host).get("/page?a");
        let fetch_all = || {
            let pages =
                [secure("shop.test"), plain("shop.test"), secure("blog.test")].map(|it| it.text());
            assert_eq!(
                pages,
                [
                    "shop /page?a https shop.test",
                    "shop /page?a http shop.test",
                    "blog /page?a https blog.test"
                ]
            );
        };
        let fetches = || {
            self.origins
                .each_ref()
                .map(|it| it.requests().iter().filter(|it| it.method() == "GET").count())
        };
        fetch_all();
        assert_eq!(switch.metric("l5_requests_total reason=parent"), 3.0);
        for url in
            ["https://shop.test/page?a", "http://shop.test/page?a", "https://blog.test/page?a"]
        {
            eventually(&format!("the digest had {url}"), || {
                switch.json(&["explain", url])["reason"] == "digest"
            });
        }
        fetch_all();
        assert_eq!(fetches(), [2, 1]);

        switch.l5(&["purge", "https://shop.test/page?a"]).unwrap();
        fetch_all();
        assert_eq!(fetches(), [3, 1]);
        assert_eq!(switch.metric("l5_requests_total reason=parent"), 4.0);
        assert_eq!(switch.metric("l5_upstream_failures_total"), 0.0);
    }
}

#[test]
fn our_cache_holds_two_https_sites_with_the_target_in_either_form() {
    for form in ["absolute", "origin"] {
        let sites = TwoSites::default();
        // The switch's requests come from another address of loopback than its polls do.
        let caches = sites
            .config
            .start_caches("a", &format!("--origin {} --switch 127.0.0.1:1", sites.parent));
        let switch = sites
            .config
            .clone()
            .reporting(&caches)
            .tables(&format!("target_form = '{form}'"))
            .start();
        sites.check_keys_digests_and_purges(&switch);
    }
}

#[test]
fn our_cache_holds_them_behind_a_gateway_too() {
    let sites = TwoSites::default();
    let key = sites.authority.path("gateway.key");
    std::fs::write(&key, "a key of sixteen bytes").unwrap();
    let gateway =
        LinkGateway::start(&format!("--origin {} --key-file {}", sites.parent, key.display()));
    let caches = sites.config.start_caches(
        "a",
        &format!("--origin {} --via-gateway --gateway-key-file {}", gateway.address, key.display()),
    );
    sites.check_keys_digests_and_purges(&sites.config.clone().reporting(&caches).start());
}

#[test]
fn our_cache_believes_the_key_only_from_its_switches_and_never_passes_it_on() {
    let origin = Mock::serving(|request| {
        ok(format!("{}|{}", request.field("x-forwarded-proto"), request.field("l5-key")))
    });
    let cache = Cache::before(origin.address, "--switch 127.0.0.77:3131");
    let ask =
        |from, target, fields| Wire::connect_from(from, cache.address).get_with(target, fields);
    let key = "L5-Key: https://site.test/page";
    assert_eq!(ask("127.0.0.78", "/page", key).text(), "|");
    assert_eq!(ask("127.0.0.77", "/page", key).text(), "https|");
    assert!(ask("127.0.0.78", "https://site.test/page", "").is_hit());
    assert_eq!(
        ask("127.0.0.78", "https://site.test/other", "X-Forwarded-Proto: http").text(),
        "https|"
    );

    let forwarding = Cache::start("b", "--forward --allow-destination 127.0.0.0/8");
    assert_eq!(forwarding.get(&format!("https://{}/", origin.address)).status(), 501);
}
