//! Caches and clients that are named by DNS.

use std::net::SocketAddr;

use harness::*;

const QUICK: &str = "health.resolve_interval = '50ms'";

fn hosts(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(|address| format!("{} pods.test\n", address.ip())).collect()
}

/// Of hosts that differ, on one port.
fn addresses<const N: usize>() -> [SocketAddr; N] {
    let port = free_address().port();
    [(); N].map(|()| SocketAddr::new(free_address().ip(), port))
}

#[test]
#[ignore = "needs root"]
fn root_a_cache_is_followed_to_its_new_address() {
    let origin = Mock::named("origin");
    let [old, new] = addresses();
    let _caches = [Mock::serving_at(old, |_| ok("old")), Mock::serving_at(new, |_| ok("new"))];
    let names = Names::new(&hosts(&[old]));
    let cache = format!("[[cache]]\nname = 'a'\nhttp = 'pods.test:{}'", old.port());
    let switch = SwitchConfig::reverse(origin.address)
        .set(QUICK)
        .tables(&cache)
        .under(&names.wrapper())
        .start();
    assert_eq!(switch.get("/").text(), "old");
    names.set(&hosts(&[new]));
    eventually("it moved", || switch.get("/").text() == "new");
}

#[test]
#[ignore = "needs root"]
fn root_one_name_stands_for_caches_that_come_and_go_under_load() {
    let host = Host::default();
    let _visit = host.enter();
    let origin = Mock::serving(Load::respond);
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, "a key of sixteen bytes").unwrap();
    let pods = addresses::<4>();
    let icp_port = free_address().port();
    let key = key.path().display();
    let names = Names::new(&hosts(&pods[..2]));
    let group = format!(
        "[[cache]]\nname = 'pods'\nhttp = 'pods.test:{}'\nicp = 'pods.test:{icp_port}'\neach_address = true",
        pods[0].port()
    );
    let mut config = SwitchConfig::reverse(origin.address)
        .set(&format!("{QUICK}\nicp.key_file = '{key}'"))
        .tables(&group);
    config.icp = address("0.0.0.0:3131");
    let _caches = pods.map(|pod| {
        let reports = format!("--icp {}:{icp_port} --key-file {key}", pod.ip());
        let mut cache =
            Process::l5(&format!("cache --listen {pod} --origin {} {reports}", origin.address));
        cache.await_output("listening on");
        cache
    });
    let switch = config.under(&names.wrapper()).start();
    let load = Load::start(switch.address, 4);
    let await_farm = |wanted: &[SocketAddr], state: &str| {
        eventually("the farm was as the name said", || {
            let status = switch.json(&["status"]);
            let caches = status["caches"].as_array().unwrap();
            let is_in = |pod: &SocketAddr| {
                let is_it = |it: &serde_json::Value| {
                    it["name"] == format!("pods@{}", pod.ip())
                        && it["state"] == state
                        && it["digest"].is_object()
                };
                caches.iter().any(is_it)
            };
            caches.len() == wanted.len() && wanted.iter().all(is_in)
        });
        load.await_more(200);
    };
    for members in [&pods[..2], &pods[..3], &pods[1..3]] {
        names.set(&hosts(members));
        await_farm(members, "up");
    }
    names.set("");
    await_farm(&pods[1..3], "up");
    switch.l5(&["drain", "pods"]).unwrap();
    names.set(&hosts(&pods[2..]));
    await_farm(&pods[2..], "drained");
    load.finish_with_none_lost();
}

#[test]
#[ignore = "needs root"]
fn root_a_rule_tests_the_name_of_the_clients_address() {
    let names =
        Names::new("127.0.0.11 one.example.uk\n127.0.0.12 Two.Example.UK\n127.0.0.13 example.fr\n");
    let origin = Mock::serving(|_| with_rule("__domain=*.uk", ""));
    let cache = Cache::start_at(
        "a",
        free_address(),
        &names.wrapper(),
        &format!("--origin {}", origin.address),
    );
    let get = |host: u8, fields| {
        Wire::connect_from(&format!("127.0.0.{host}"), cache.address).get_with("/", fields)
    };
    get(11, "");
    eventually("the name was known", || get(12, "Cache-Control: only-if-cached").is_hit());
    assert!(!get(13, "").is_hit() && !get(14, "").is_hit());
}

/// A switch and a cache whose origin is `pods.test`, at `port`.
fn named_origin(names: &Names, port: u16) -> (Switch, Cache) {
    let cache = Cache::start_at(
        "a",
        free_address(),
        &names.wrapper(),
        &format!("--origin pods.test:{port}"),
    );
    let switch = SwitchConfig::new("reverse")
        .listener(&format!("origin = 'pods.test:{port}'"))
        .cache("a", cache.address)
        .under(&names.wrapper())
        .start();
    (switch, cache)
}

/// What the origin answers to the cache, and to the switch itself.
fn both_fetch(switch: &Switch) -> [String; 2] {
    let path = format!("/{}", fastrand::u64(..));
    ["", "Authorization: Basic eA=="].map(|it| switch.connect().get_with(&path, it).text())
}

#[test]
#[ignore = "needs root"]
fn root_an_answer_is_kept_for_its_ttl_and_through_an_outage() {
    let [old, new] = addresses();
    let _origins = [Mock::serving_at(old, |_| ok("old")), Mock::serving_at(new, |_| ok("new"))];
    let names = Names::new("");
    let server = NameServer::start(names.server);

    server.set(old, 3600);
    let (switch, _cache) = named_origin(&names, old.port());
    (0..50).for_each(|_| assert_eq!(both_fetch(&switch), ["old"; 2]));
    assert_eq!(server.queries(), 2);

    server.set(old, 1);
    let (switch, _cache) = named_origin(&names, old.port());
    assert_eq!(both_fetch(&switch), ["old"; 2]);
    server.set(new, 1);
    eventually("both had moved", || both_fetch(&switch) == ["new"; 2]);

    server.fall_silent();
    let asked = server.queries();
    eventually("several look-ups had failed", || {
        assert_eq!(both_fetch(&switch), ["new"; 2]);
        server.queries() >= asked + 8
    });
    assert_eq!(switch.metric("l5_cache_ejections_total"), 0.0);
}

#[test]
#[ignore = "needs root"]
fn root_a_name_that_only_the_cache_cannot_resolve_ejects_none() {
    let origin = Mock::named("origin");
    let names = Names::new("");
    let flags = format!("--origin pods.test:{}", origin.address.port());
    let caches = ["a", "b"].map(|it| Cache::start_at(it, free_address(), &names.wrapper(), &flags));
    let switch = SwitchConfig::reverse(origin.address)
        .cache("a", caches[0].address)
        .cache("b", caches[1].address)
        .start();
    (0..15).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "origin"));
    assert_eq!(switch.metric("l5_cache_ejections_total"), 0.0);
}

#[test]
#[ignore = "needs root"]
fn root_a_reporter_follows_its_switchs_name() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address);
    let names = Names::new(&hosts(&[free_address()]));
    let flags = format!("--origin {} --switch pods.test:{}", origin.address, config.icp.port());
    let caches = [Cache::start_at("a", free_address(), &names.wrapper(), &flags)];
    let switch = config.clone().reporting(&caches).start();
    eventually("the switch was taken for a stranger", || {
        caches[0].metric("l5_icp_rejected_total reason=unknown_source") > 0.0
    });
    names.set(&hosts(&[config.icp]));
    switch.await_metric("l5_cache_reporting", 1);
}

#[test]
#[ignore = "needs root"]
fn root_a_forward_proxy_does_not_reach_its_own_host_by_any_of_its_addresses() {
    let host = Host::default();
    let _visit = host.enter();
    let switch = SwitchConfig::new("forward").start();
    let cache = Cache::start("a", "--forward");
    host.sh("ip address add 10.9.0.1/24 dev lo");
    let _service = Mock::serving_at(address("10.9.0.1:8080"), |_| ok("internal"));
    for (proxy, key) in
        [(switch.address, "`allow_destinations`"), (cache.address, "--allow-destination")]
    {
        eventually("the new address was known", || {
            let refusal = get(proxy, &format!("http://10.9.0.1:8080/{}", fastrand::u64(..)));
            refusal.status() == 403 && refusal.text().contains(key)
        });
    }
    let allowed = SwitchConfig::new("forward").listener("allow_destinations = '10.9.0.1'").start();
    assert_eq!(allowed.get("http://10.9.0.1:8080/").text(), "internal");
}
