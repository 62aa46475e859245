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
    let (origin, [old, new]) = (Mock::named("origin"), addresses());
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
    let (origin, key) = (Mock::serving(Load::respond), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&key, "a key of sixteen bytes").unwrap();
    let (pods, icp_port, key) = (addresses::<4>(), free_address().port(), key.path().display());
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
