//! `l5 agent` beside each of Debian's caches.

use std::sync::{Arc, RwLock};

use harness::*;
use rustix::process::Signal;

/// A path's first word says how the origin answers.
fn respond(request: &Message) -> Vec<u8> {
    let path = request.target().trim_start_matches("http://site.test");
    let fresh = "200 OK\r\nCache-Control: max-age=600";
    dated(match (request.method(), path.split(['/', '?']).nth(1).unwrap()) {
        ("POST", _) => Message::response("200 OK", ""),
        ("HEAD", _) => format!("HTTP/1.1 {fresh}\r\nContent-Length: 4\r\n\r\n").into(),
        (_, "private") => Message::response("200 OK\r\nCache-Control: no-store", "page"),
        (_, "brief") if request.field("if-none-match").is_empty() => {
            Message::response("200 OK\r\nCache-Control: max-age=4\r\nETag: \"1\"", "page")
        }
        (_, "brief") => {
            b"HTTP/1.1 304 Not Modified\r\nCache-Control: max-age=4\r\nETag: \"1\"\r\n\r\n".into()
        }
        (_, "varied") => Message::response(&format!("{fresh}\r\nVary: A"), "page"),
        (_, "aged") => Message::response(&format!("{fresh}\r\nAge: 596"), "page"),
        (_, "large") => ok(noise(1, 200_000)),
        _ => ok("page"),
    })
}

struct Watched {
    switch: Switch,
    agent: Process,
    cache: Stock,
    config: SwitchConfig,
    origin: Mock,
}

impl Watched {
    fn start(kind: Kind, changes: &[(&str, &str)]) -> Self {
        Self::before(Mock::serving(respond), kind, changes)
    }

    fn before(origin: Mock, kind: Kind, changes: &[(&str, &str)]) -> Self {
        let cache = Stock::start_with(kind, origin.address, changes);
        let config = SwitchConfig::reverse(origin.address)
            .cache("a", cache.address)
            .tables(&format!("icp = '{}'", cache.agent_icp));
        let agent = cache.agent(&config);
        let switch = config.start();
        switch.await_metric("l5_cache_digest_updates_total", 1);
        Self { switch, agent, cache, config, origin }
    }

    #[track_caller]
    fn await_objects(&self, count: u32) {
        self.switch.await_metric("l5_cache_digest_objects", count);
    }

    /// Whether the switch finds the URL in the digest, and the cache then marks a hit.
    fn is_listed_and_hits(&self, path: &str) -> bool {
        let counts = || {
            ["l5_requests_total reason=digest", "l5_cache_responses_total result=hit"]
                .map(|it| self.switch.metric(it))
        };
        let before = counts();
        self.switch.get(path);
        counts() == before.map(|count| count + 1.0)
    }

    fn purge(&self, path: &str) {
        assert_eq!(
            self.switch.connect().ask(&format!("PURGE {path}"), "").read().text(),
            "a: purged\n"
        );
    }
}

/// `keep_variants` undoes what a sample does to keep them out.
fn objects_come_and_go(kind: Kind, keep_variants: &[(&str, &str)]) {
    let mut watched = Watched::start(kind, keep_variants);
    let long = format!("/long/{}", "x".repeat(3000));
    let paths = ["/plain", "/query?a=1&b=~%7e", "/varied", &long];
    for (updates, path) in paths.iter().enumerate() {
        watched.cache.get(path);
        watched.await_objects(updates as u32 + 1);
        assert!(
            watched.switch.metric("l5_cache_digest_updates_total")
                <= 1.0 + 2.0 * (updates + 1) as f64
        );
    }
    watched.cache.get("/private");
    watched.cache.connect().get_with("/varied", "A: 2");
    assert!(paths.iter().all(|path| watched.is_listed_and_hits(path)));
    watched.purge("/plain");
    watched.await_objects(3);

    watched.agent.signal(Signal::TERM);
    assert!(
        watched.agent.wait().success() && !watched.agent.output().contains("WARN"),
        "{}",
        watched.agent.output()
    );
    watched.agent = watched.cache.agent(&watched.config);
    watched.switch.process.await_output("has restarted");
    watched.await_objects(3);
    assert!(
        paths[1..].iter().all(|path| watched.is_listed_and_hits(path)),
        "a warm cache's contents are learned"
    );
    assert_eq!(watched.switch.metric("l5_cache_digest_errors_total"), 0.0);
}

#[test]
#[ignore = "needs root and nginx"]
fn root_nginxs_objects_come_and_go() {
    objects_come_and_go(
        Kind::Nginx,
        &[
            ("proxy_no_cache $varies;", ""),
            ("proxy_ignore_headers Vary;", ""),
            ("add_header L5-Stored-Unvaried $stored_unvaried always;", ""),
        ],
    );
}

#[test]
#[ignore = "needs root and squid"]
fn root_squids_objects_come_and_go() {
    objects_come_and_go(Kind::Squid, &[("store_miss deny varies", "")]);
}

#[test]
#[ignore = "needs root and varnish"]
fn root_varnishs_objects_come_and_go() {
    objects_come_and_go(Kind::Varnish, &[]);
}

#[test]
#[ignore = "needs root and trafficserver"]
fn root_traffic_servers_objects_are_inferred_from_its_log() {
    let watched = Watched::start(Kind::TrafficServer, &[]);
    let paths = ["/plain", "/query?a=1"];
    paths.iter().for_each(|path| drop(watched.cache.get(path)));
    watched.await_objects(2);
    assert!(paths.iter().all(|path| watched.is_listed_and_hits(path)));
    watched.purge("/plain");
    watched.await_objects(1);
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_objects_evicted_for_room_leave_the_digest() {
    for (kind, small) in [
        (Kind::Nginx, ("max_size=10g", "max_size=2m")),
        (Kind::Squid, (" 10000 16 256", " 2 2 4\ncache_mem 0")),
        (Kind::Varnish, ("malloc,20m", "malloc,2m")),
    ] {
        let watched = Watched::start(kind, &[small]);
        watched.cache.get("/large/first");
        watched.await_objects(1);
        (0..40).for_each(|number| drop(watched.cache.get(&format!("/large/{number}"))));
        watched.cache.get("/last");
        eventually("the last was listed", || watched.is_listed_and_hits("/last"));
        eventually("it had evicted", || watched.switch.metric("l5_cache_digest_objects") <= 12.0);
        let listed = watched.switch.metric("l5_requests_total reason=digest");
        watched.switch.get("/large/first");
        assert_eq!(watched.switch.metric("l5_requests_total reason=digest"), listed, "{kind:?}");
    }
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_an_expired_object_leaves_the_digest_and_a_revalidated_one_returns() {
    std::thread::scope(|scope| {
        for (kind, changes) in [
            (Kind::Nginx, vec![]),
            (Kind::Squid, vec![]),
            (Kind::Varnish, vec![("-T none", "-T none -p default_grace=0")]),
        ] {
            scope.spawn(move || {
                let watched = Watched::start(kind, &changes);
                for _fetched_then_revalidated in 0..2 {
                    eventually(&format!("{kind:?} listed it"), || {
                        watched.cache.get("/brief");
                        watched.switch.metric("l5_cache_digest_objects") == 1.0
                    });
                    watched.await_objects(0);
                }
            });
        }
    });
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_the_agent_outlives_restarts_of_its_cache() {
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish] {
        let mut watched = Watched::start(kind, &[]);
        ["/1", "/2"].iter().for_each(|path| drop(watched.cache.get(path)));
        watched.await_objects(2);
        if kind != Kind::Varnish {
            watched.cache.restart(false);
            watched.cache.get("/3");
            watched.await_objects(3);
        }
        watched.cache.restart(true);
        watched.await_objects(0);
        watched.cache.get("/4");
        watched.await_objects(1);
    }
}

#[test]
#[ignore = "needs root and squid"]
fn root_the_agent_follows_squids_logs_through_rotation() {
    let watched = Watched::start(Kind::Squid, &[]);
    std::fs::rename(watched.cache.path("store.log"), watched.cache.path("store.log.1")).unwrap();
    watched.cache.get("/before");
    watched.cache.signal(Signal::USR1);
    eventually("Squid reopened its log", || watched.cache.path("store.log").exists());
    watched.await_objects(1);
    watched.cache.connect().ask("HEAD /only-its-head", "").read_head();
    ["/after/1", "/after/2"].iter().for_each(|path| drop(watched.cache.get(path)));
    watched.await_objects(3);
    assert!(watched.is_listed_and_hits("/after/2"));
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_the_workload_is_the_requests_in_flight_and_not_the_connections() {
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish] {
        let gate = Arc::new(RwLock::new(()));
        let origin_gate = gate.clone();
        let origin =
            Mock::serving(move |request| origin_gate.read().map(|_| respond(request)).unwrap());
        let watched = Watched::before(origin, kind, &[]);
        let mut clients: Vec<Wire> = (0..10).map(|_| watched.cache.connect()).collect();
        clients.iter_mut().for_each(|client| drop(client.get("/")));
        let closed = gate.write().unwrap();
        clients
            .iter_mut()
            .take(3)
            .enumerate()
            .for_each(|(number, client)| _ = client.ask(&format!("GET /{number}"), ""));
        watched.switch.await_metric("l5_cache_workload_ratio", 0.3);
        drop(closed);
        watched.switch.await_metric("l5_cache_workload_ratio", 0);
    }
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_of_two_copies_the_one_that_is_asked_for_more_gets_the_request() {
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish] {
        let origin = Mock::serving(respond);
        let caches = [(); 2].map(|()| Stock::start(kind, origin.address));
        // The switch's requests go to mocks, so that they add to no count. By the hash, all go to b.
        let a = Mock::named("a");
        let b = Mock::named("b");
        let icp = |index: usize| format!("icp = '{}'", caches[index].agent_icp);
        let config = SwitchConfig::reverse(origin.address).cache("a", a.address).tables(&icp(0));
        let config = config.cache("b", b.address).tables(&icp(1)).tables("weight = 1e6");
        let _agents = caches.each_ref().map(|cache| cache.agent(&config));
        for cache in &caches {
            (0..10).for_each(|number| drop(cache.get(&format!("/{number}"))));
        }
        let switch = config.start();
        switch.await_metric("l5_cache_digest_objects", 20);
        eventually("the hash decided", || switch.get("/0").text() == "b");
        (0..20).for_each(|_| drop(caches[0].get("/0")));
        eventually("rank decided", || switch.get("/0").text() == "a");
    }
}

#[test]
#[ignore = "needs root and nginx"]
fn root_nginxs_slices_count_as_their_object() {
    let origin = Mock::serving(|request| match request.field("range").strip_prefix("bytes=") {
        Some(range) => Message::response(
            &format!(
                "206 Partial Content\r\nCache-Control: max-age=600\r\nContent-Range: bytes {range}/4096"
            ),
            noise(1, 1024),
        ),
        None => respond(request),
    });
    let sliced =
        "slice 1k; proxy_set_header Range $slice_range; proxy_cache_key $l5_key$slice_range;";
    let watched = Watched::before(origin, Kind::Nginx, &[("proxy_cache_key $l5_key;", sliced)]);
    assert_eq!(watched.cache.get("/film").body.len(), 4096);
    // The slices, the file and its two markers.
    watched.await_objects(4 + 3);
    assert!(watched.is_listed_and_hits("/film"));
    assert_eq!(
        watched.origin.requests().iter().filter(|request| request.target() == "/film").count(),
        4
    );
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_a_cache_that_would_mislead_the_agent_gets_the_setting_named() {
    let key = "proxy_cache_key $l5_key;";
    let long = format!("/{}", "x".repeat(300));
    let strip_query = "sub vcl_recv { set req.url = regsub(req.url, \"\\?.*\", \"\");";
    for (kind, change, setting) in [
        (Kind::Nginx, (key, ""), "keys seem to name the upstream"),
        (
            Kind::Nginx,
            (key, "proxy_cache_key $scheme://fixed.test$request_uri;"),
            "put $http_host in proxy_cache_key",
        ),
        (
            Kind::Nginx,
            (key, "proxy_cache_key $scheme://$http_host$uri;"),
            "put $request_uri in proxy_cache_key",
        ),
        (Kind::Nginx, (key, "proxy_cache_key $request_uri;"), "the value of proxy_cache_key"),
        (Kind::Squid, ("strip_query_terms off", ""), "strip_query_terms off"),
        (Kind::Varnish, ("-p vsl_mask=+ExpKill", ""), "vsl_mask=+ExpKill"),
        (Kind::Varnish, ("-p vsl_reclen=8192", ""), "vsl_reclen=8192"),
        (Kind::Varnish, ("sub vcl_recv {", strip_query), "keep the host and the query"),
    ] {
        let watched = Watched::start(kind, &[change]);
        eventually(setting, || {
            ["/page?a", "/page?b", &long].iter().for_each(|path| drop(watched.cache.get(path)));
            watched.agent.output().contains(setting)
        });
    }
}

#[test]
#[ignore = "needs root and squid"]
fn root_a_squid_that_cannot_be_followed_is_refused_with_the_setting() {
    let origin = Mock::serving(respond);
    for (change, setting) in [
        (("cache_store_log", "#"), "cache_store_log stdio:"),
        (("cache_dir aufs", "#"), "add `cache_dir aufs`"),
        (
            ("cache_dir aufs /var/spool/squid 10000 16 256", "cache_dir rock /var/spool/squid 10"),
            "logs no evictions",
        ),
    ] {
        let squid = Stock::start_with(Kind::Squid, origin.address, &[change]);
        let mut agent = Process::l5(&squid.agent_command(&SwitchConfig::forward()));
        assert!(!agent.wait().success() && agent.output().contains(setting), "{}", agent.output());
    }
}

#[test]
#[ignore = "needs root and squid"]
fn root_squids_objects_expire_by_the_age_at_which_they_came() {
    let watched = Watched::start(Kind::Squid, &[]);
    // Enough to reach a second directory of each level.
    (0..20).for_each(|number| drop(watched.cache.get(&format!("/aged/{number}"))));
    watched.cache.get("/last");
    eventually("the last was listed", || watched.is_listed_and_hits("/last"));
    watched.await_objects(1);
}

#[test]
#[ignore = "needs root, nginx, squid, varnish and trafficserver"]
fn root_under_the_samples_no_variant_survives_a_write() {
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish, Kind::TrafficServer] {
        let version = Arc::new(RwLock::new("old"));
        let origin_version = version.clone();
        let origin = Mock::serving(move |request| {
            let fields = format!(
                "200 OK\r\nCache-Control: max-age=600\r\nVary: {}",
                request.target().rsplit('/').next().unwrap()
            );
            dated(Message::response(&fields, *origin_version.read().unwrap()))
        });
        let cache = Stock::start(kind, origin.address);
        let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
        let fields = ["Accept-Encoding", "Accept-Language"];
        let read_all = || {
            fields.map(|field| {
                ["br", "de"].map(|value| {
                    switch
                        .connect()
                        .get_with(&format!("/{field}"), &format!("{field}: {value}"))
                        .text()
                })
            })
        };
        assert_eq!([read_all(), read_all()], [[["old"; 2]; 2]; 2]);

        *version.write().unwrap() = "new";
        fields.iter().for_each(|field| {
            drop(switch.connect().ask(&format!("POST /{field}"), "Content-Length: 0").read())
        });
        switch.await_metric("l5_purges_total outcome=purged", 2);
        assert_eq!(read_all(), [["new"; 2]; 2], "{kind:?}");
    }
}

#[test]
#[ignore = "needs varnish"]
fn an_agent_that_cannot_read_varnishs_log_says_so_and_offers_no_digest() {
    let mut agent = Process::l5("agent varnish --instance /nonexistent --icp 127.0.0.1:0");
    agent.await_output("group `varnish`");
    assert!(!agent.output().contains("reporting from"));
}

#[test]
#[ignore = "needs root and nginx"]
fn root_a_write_purges_a_stale_copy_that_the_digest_no_longer_lists() {
    let page = Arc::new(RwLock::new("old"));
    let shared = page.clone();
    let origin = Mock::serving(move |request| {
        if request.method() == "PUT" {
            *shared.write().unwrap() = "new";
        }
        let control = "200 OK\r\nCache-Control: max-age=3, stale-while-revalidate=600";
        dated(Message::response(control, *shared.read().unwrap()))
    });
    let watched = Watched::before(origin, Kind::Nginx, &[]);
    watched.cache.get("/page");
    watched.await_objects(1);
    watched.await_objects(0);
    watched.switch.connect().ask("PUT /page", "Content-Length: 0").read();
    watched.switch.await_metric("l5_purges_total outcome=purged", 1);
    let response = watched.cache.get("/page");
    assert_eq!([response.text(), response.field("x-cache-status")], ["new", "MISS"]);
}
