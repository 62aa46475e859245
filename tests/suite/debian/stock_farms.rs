//! The switch before whole farms of Debian's caches.

use harness::*;

const OBJECTS: usize = 400;

fn page(request: &Message) -> Vec<u8> {
    if request.method() == "GET" { dated(ok("page")) } else { Message::response("200 OK", "") }
}

/// Four caches that were filled round robin.
fn warm_farm(kind: Kind, origin: &Mock) -> [Stock; 4] {
    let quick_digests = [("period 10 seconds", "period 1 seconds")];
    let caches = [(); 4].map(|()| {
        Stock::start_with(
            kind,
            origin.address,
            if kind == Kind::Squid { &quick_digests } else { &[] },
        )
    });
    let mut clients = caches.each_ref().map(Stock::connect);
    (0..OBJECTS).for_each(|number| drop(clients[number % 4].get(&format!("/{number}"))));
    caches
}

fn with_farm(
    config: &SwitchConfig,
    caches: &[Stock],
    reports: impl Fn(&Stock) -> String,
) -> SwitchConfig {
    let add = |config: SwitchConfig, (number, cache): (usize, &Stock)| {
        config.cache(&format!("c{number}"), cache.address).tables(&reports(cache))
    };
    caches.iter().enumerate().fold(config.clone(), add)
}

/// The share of first requests that hit, by the caches' marks. The origin must agree.
fn first_hits(switch: &Switch, origin: &Mock) -> f64 {
    let mut client = switch.connect();
    let fetched_before = origin.requests().len();
    (0..OBJECTS).for_each(|number| assert_eq!(client.get(&format!("/{number}")).text(), "page"));
    let hits = switch.metric("l5_cache_responses_total result=hit");
    assert_eq!(origin.requests().len() - fetched_before, OBJECTS - hits as usize);
    hits / OBJECTS as f64
}

#[test]
#[ignore = "needs root, nginx and squid"]
fn root_with_agents_a_new_switch_hits_on_warm_caches_where_hashing_misses() {
    for kind in [Kind::Nginx, Kind::Squid] {
        let origin = Mock::serving(page);
        let caches = warm_farm(kind, &origin);
        let config = SwitchConfig::reverse(origin.address);
        let start = std::time::Instant::now();
        let _agents = caches.each_ref().map(|cache| cache.agent(&config));
        let switch =
            with_farm(&config, &caches, |cache| format!("icp = '{}'", cache.agent_icp)).start();
        switch.await_metric("l5_cache_digest_objects", OBJECTS as u32);
        let ready = start.elapsed();
        let routed = first_hits(&switch, &origin);
        drop(switch);
        let hashed = first_hits(
            &with_farm(&config.set("routing.policy = 'hash'"), &caches, |_| String::new()).start(),
            &origin,
        );
        println!("{kind:?}: ready after {ready:?}; hits {routed}, and by hashing {hashed}");
        assert!(routed >= 0.98 && (0.18..0.32).contains(&hashed), "{routed} {hashed}");
    }
}

#[test]
#[ignore = "needs root and squid"]
fn root_squids_own_digests_and_plain_icp_find_warm_objects_with_no_agent() {
    let origin = Mock::serving(page);
    let caches = warm_farm(Kind::Squid, &origin);
    let config = SwitchConfig::reverse(origin.address)
        .set("routing.digest_interval = '200ms'\nrouting.query_timeout = '5s'");
    let switch = with_farm(&config, &caches, |cache| {
        format!("reports = 'icp-query'\nicp = '{}'", cache.own_icp)
    })
    .start();
    assert_eq!(
        (first_hits(&switch, &origin), switch.metric("l5_requests_total reason=queried")),
        (1.0, OBJECTS as f64)
    );
    assert_eq!(
        (switch.get("/new").status(), switch.metric("l5_limits_met_total limit=query_timeout")),
        (200, 0.0)
    );
    drop(switch);

    let has_newest = |(number, cache): (usize, &Stock)| {
        let digest = lbl5::digest::Digest::from_squid(
            &cache.get("/squid-internal-periodic/store_digest").body,
        );
        let key =
            lbl5::url::Url::parse(format!("http://site.test/{}", OBJECTS - 4 + number).as_bytes())
                .unwrap()
                .key();
        digest.is_ok_and(|digest| digest.lookup(key).is_some())
    };
    eventually("every Squid had a new digest", || caches.iter().enumerate().all(has_newest));
    let mut switch = with_farm(&config, &caches, |_| "reports = 'squid-digest'".into()).start();
    (0..4).for_each(|number| {
        switch.process.await_output(&format!("cache c{number} has given its digest"))
    });
    eventually("the digests were in use", || {
        switch.metric("l5_cache_digest_objects") >= OBJECTS as f64
    });
    let hits = first_hits(&switch, &origin);
    println!("by Squid's digests: hits {hits}");
    assert!(hits >= 0.98, "{hits}");
}

#[test]
#[ignore = "needs root and squid"]
fn root_a_squid_whose_digest_is_poor_or_missing_gets_the_setting_named() {
    let origin = Mock::serving(page);
    for (change, setting) in [
        ("digest_bits_per_entry 16", "digest_bits_per_entry 16"),
        ("digest_rewrite_period 10 seconds", "digest_rewrite_period"),
        ("cache_dir aufs", "`cache_dir`"),
    ] {
        let squid = Stock::start_with(Kind::Squid, origin.address, &[(change, "#")]);
        let mut switch = SwitchConfig::reverse(origin.address)
            .cache("a", squid.address)
            .tables("reports = 'squid-digest'")
            .start();
        switch.process.await_output(setting);
        assert_eq!(switch.get("/").text(), "page");
    }
}

#[test]
#[ignore = "needs root and squid"]
fn root_squid_can_use_our_cache_as_a_sibling() {
    let origin = Mock::serving(page);
    // Squid has one address for a peer's HTTP and ICP.
    let address = free_address();
    let mut sibling = Process::l5(&format!(
        "cache --name ours --listen {address} --icp {address} --origin {}",
        origin.address
    ));
    sibling.await_output("listening on");
    let peer = format!(
        "cache_peer {} sibling {} {} no-digest no-netdb-exchange\nicp_query_timeout 2000\nnever_direct",
        address.ip(),
        address.port(),
        address.port()
    );
    let squid = Stock::start_with(Kind::Squid, origin.address, &[("never_direct", &peer)]);

    get(address, "/shared");
    assert!(squid.get("/shared").field("cache-status").starts_with("ours; hit"));
    assert_eq!(squid.get("/not-shared").field("cache-status"), "");
    assert_eq!(origin.requests().iter().filter(|request| request.method() == "GET").count(), 2);
}

#[test]
#[ignore = "needs root, nginx, squid and varnish"]
fn root_a_farm_of_every_kind_replays_a_trace_with_no_wrong_body() {
    let mock = Mock::serving(page);
    let origin = mock.address;
    let config = SwitchConfig::reverse(mock.address).workers(2);
    let stock = [Kind::Nginx, Kind::Squid, Kind::Varnish].map(|kind| Stock::start(kind, origin));
    let [by_digest, by_query] = [(); 2].map(|()| Stock::start(Kind::Squid, origin));
    let _agents = stock.each_ref().map(|cache| cache.agent(&config));
    let ours = config.start_caches("ours", &format!("--origin {origin}"));
    let config =
        with_farm(&config, &stock, |cache| format!("icp = '{}'", cache.agent_icp)).reporting(&ours);
    let config = config.cache("digest", by_digest.address).tables("reports = 'squid-digest'");
    let switch = config
        .cache("query", by_query.address)
        .tables(&format!("reports = 'icp-query'\nicp = '{}'", by_query.own_icp))
        .start();
    drop(mock);

    let mut random = fastrand::Rng::with_seed(1);
    let line = |_| {
        let object = 800f64.powf(random.f64().powf(0.7)) as u32;
        format!("/{object}?q\t{}\n", object * 37 % 30_000 + 1)
    };
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, format!("url\tbytes\n{}", (0..5000).map(line).collect::<String>()))
        .unwrap();
    let mut replay = Process::l5(&format!(
        "replay {} --switch {} --origin {origin}",
        trace.path().display(),
        switch.address
    ));
    assert!(replay.wait().success() && replay.output().contains("wrong bodies    0\n"));
    println!("{}", replay.output());
    for name in ["c0", "c1", "c2", "ours", "digest", "query"] {
        assert!(
            switch.metric(&format!("l5_cache_responses_total cache={name} result=hit")) > 100.0,
            "{name}"
        );
    }
}
