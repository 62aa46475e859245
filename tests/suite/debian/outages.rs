//! Caches fail in turn under load.

use harness::*;
use rustix::process::Signal;

#[test]
#[ignore = "needs root and nftables"]
fn root_killing_stopping_and_partitioning_caches_under_load_fails_no_request_that_had_not_begun() {
    let host = Host::default();
    let _visit = host.enter();
    let origin = Mock::serving(Load::respond);
    let config =
        SwitchConfig::reverse(origin.address).workers(2).set("limits.cache_timeout = '5s'");
    let mut caches = config.start_caches("a b c", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    let descriptors_at_rest = (0..20).map(|_| switch.process.descriptors().len()).min().unwrap();
    let load = Load::start(switch.address, 8);
    load.await_more(3000);
    let memory_when_well = switch.process.memory("RssAnon");

    for (turn, index) in (0..3).flat_map(|turn| (0..2).map(move |step| (turn, (turn + step) % 3))) {
        let cache = &mut caches[index];
        let [up, sent] = ["l5_cache_up", "l5_cache_requests_total"]
            .map(|name| format!("{name} cache={}", cache.name));
        let http = cache.address.ip();
        let icp = cache.icp.ip();
        match turn {
            0 => cache.process.kill(),
            1 => cache.process.signal(Signal::STOP),
            _ => drop(host.sh(&format!(
                "nft 'add table ip cut; add chain ip cut in {{ type filter hook input priority 0; }};
                      add rule ip cut in ip saddr {{ {http}, {icp} }} drop; add rule ip cut in ip daddr {{ {http}, {icp} }} drop'"
            ))),
        }
        switch.await_metric(&up, 0);
        load.await_more(1000);
        match turn {
            0 => cache.restart(),
            1 => cache.process.signal(Signal::CONT),
            _ => drop(host.sh("nft delete table ip cut")),
        }
        switch.await_metric(&up, 1);
        // Others hold its objects by now, so it must be given new ones to show that it is used.
        let before = switch.metric(&sent);
        let mut fresh = 1000 * (1 + 3 * turn + index)..;
        eventually("it was used again", || {
            assert_eq!(switch.get(&format!("/{}", fresh.next().unwrap())).status(), 200);
            switch.metric(&sent) > before
        });
    }
    let outcomes = load.finish();
    assert!(outcomes.wrong.is_empty() && outcomes.cut <= 6 * 8, "{outcomes:?}");

    eventually("descriptors were at rest", || {
        switch.process.descriptors().len() <= descriptors_at_rest
    });
    let memory = switch.process.memory("RssAnon");
    println!(
        "{outcomes:?}; {descriptors_at_rest} descriptors; memory {memory_when_well} and then {memory}"
    );
    assert!(memory < memory_when_well + (2 << 20));
    assert_eq!(switch.metric("l5_cache_in_flight_requests"), 0.0);
}
