//! The switch before several caches.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, RwLock};

use harness::*;

#[test]
fn a_cache_that_dies_under_a_request_costs_the_client_nothing() {
    let origin = Mock::named("origin");
    let dying = Mock::scripted();
    let spare = Mock::named("spare");
    let config =
        SwitchConfig::reverse(origin.address).cache("a", dying.address).tables("weight = 1e6");
    let switch = config.cache("b", spare.address).start();
    for (number, last_words) in
        ["", "HTTP/1.1 200 OK\r\nContent-", "SSH-2.0\r\n"].into_iter().enumerate()
    {
        let mut client = switch.connect();
        client.ask(&format!("GET /{number}"), "");
        let mut upstream = dying.accept();
        upstream.read();
        upstream.send(last_words);
        drop(upstream);
        assert_eq!(client.read().text(), "spare");
    }
    assert_eq!(switch.metric("l5_retries_total"), 3.0);
}

#[test]
fn a_cache_that_never_answers_is_given_up_for_the_origin() {
    let origin = Mock::named("origin");
    let mute = Mock::scripted();
    let config = SwitchConfig::reverse(origin.address).set("limits.cache_timeout = '100ms'");
    let switch = config.cache("a", mute.address).start();
    assert_eq!(switch.get("/").text(), "origin");
    assert_eq!(switch.metric("l5_limits_met_total limit=cache_timeout"), 1.0);
}

#[test]
fn a_replay_with_room_for_everything_fetches_each_object_about_once() {
    let mut random = fastrand::Rng::with_seed(1);
    let ids = (0..12_000).flat_map(|_| (3000f64.powf(random.f64().powf(0.7)) as u32).to_be_bytes());
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, ids.collect::<Vec<u8>>()).unwrap();

    let origin = free_address();
    let config = SwitchConfig::reverse(origin).workers(2);
    let caches = config.start_caches("a b c", &format!("--origin {origin}"));
    let switch = config.reporting(&caches).start();
    let path = trace.path().display();
    let mut replay =
        Process::l5(&format!("replay {path} --switch {} --origin {origin} --json", switch.address));
    assert!(replay.wait().success());

    let output = replay.output();
    let report: serde_json::Value =
        serde_json::from_str(&output[output.find('{').unwrap()..]).unwrap();
    assert_eq!([&report["requests"], &report["wrong_bodies"], &report["failures"]], [12_000, 0, 0]);
    assert!((1.0..=1.03).contains(&report["fetches_per_object"].as_f64().unwrap()), "{report}");
    assert_eq!(
        report["hits"].as_u64().unwrap() + report["origin_fetches"].as_u64().unwrap(),
        12_000
    );
    for name in ["a", "b", "c"] {
        assert!(report["caches"][name]["requests"].as_u64().unwrap() > 2000, "{report}");
    }
}

/// Which cache answers each of 500 URLs, and how many of them hit.
fn survey(switch: &Switch) -> (Vec<String>, usize) {
    let mut client = switch.connect();
    let responses: Vec<Message> =
        (0..500).map(|number| client.get(&format!("/{number}"))).collect();
    (
        responses.iter().map(Message::cache).collect(),
        responses.iter().filter(|it| it.is_hit()).count(),
    )
}

#[test]
fn hits_do_not_collapse_when_a_fifth_cache_is_added() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a b c d e", &format!("--origin {}", origin.address));
    let (owners, _) = survey(&config.clone().reporting(&caches[..4]).start());

    let five = config.reporting(&caches);
    let switch = five.start();
    switch.await_metric("l5_cache_digest_objects", 500);
    assert_eq!(survey(&switch), (owners.clone(), 500), "warm copies go on being used");
    drop(switch);

    let (homes, _) = survey(&five.set("routing.policy = 'hash'").start());
    let moved: Vec<_> = homes.iter().zip(&owners).filter(|(home, owner)| home != owner).collect();
    assert!(
        (75..125).contains(&moved.len()) && moved.iter().all(|(home, _)| *home == "e"),
        "{moved:?}"
    );
}

#[test]
fn the_order_of_the_list_does_not_matter_to_one_switch_or_two() {
    let caches = ["a", "b", "c", "d"].map(|name| {
        (
            name,
            Mock::serving(move |_| {
                Message::response(&format!("200 OK\r\nCache-Status: {name}"), "")
            }),
        )
    });
    let [first, second] = [[0, 1, 2, 3], [2, 0, 3, 1]].map(|order| {
        let add = |config: SwitchConfig, index: usize| {
            config.cache(caches[index].0, caches[index].1.address)
        };
        order.into_iter().fold(SwitchConfig::reverse(free_address()).workers(2), add).start()
    });
    let (homes, _) = survey(&first);
    assert!(caches.iter().all(|(name, _)| homes.iter().any(|home| home == name)));
    assert_eq!(survey(&second).0, homes);
}

#[test]
fn a_cache_that_restarts_cold_is_not_flooded() {
    let gate = Arc::new(RwLock::new(()));
    let waiting = Arc::new(AtomicUsize::new(0));
    let origin_gate = gate.clone();
    let origin_waiting = waiting.clone();
    let origin = Mock::serving(move |_| {
        origin_waiting.fetch_add(1, Relaxed);
        drop(origin_gate.read().unwrap());
        ok("page")
    });
    // A high floor keeps the test's own pauses from moving any object.
    let config = SwitchConfig::reverse(origin.address).set("routing.min_miss_cost = '1h'");
    let mut caches = config.start_caches("a b", &format!("--origin {}", origin.address));
    let mut switch = config.reporting(&caches).start();
    survey(&switch);
    switch.await_metric("l5_cache_digest_objects", 500);
    caches[0].restart();
    switch.process.await_output("cache a has restarted");
    switch.await_metric("l5_cache_up", 2);
    assert_eq!(switch.metric("l5_cache_digest_objects cache=a"), 0.0);

    let log_before = switch.process.output();
    let shares = [1, 2, 3].map(|round| {
        let slow_misses = gate.write().unwrap();
        let before = waiting.load(Relaxed);
        let mut clients: Vec<Wire> = (0..80).map(|_| switch.connect()).collect();
        clients
            .iter_mut()
            .enumerate()
            .for_each(|(number, client)| _ = client.ask(&format!("GET /{round}/{number}"), ""));
        eventually("all were at the origin", || waiting.load(Relaxed) == before + 80);
        drop(slow_misses);
        clients.iter_mut().map(Wire::read).filter(|response| response.cache() == "a").count()
    });
    assert_eq!(shares, [4, 8, 16]);
    assert!(!switch.process.output()[log_before.len()..].contains("is down"), "it must not flap");
}

#[test]
fn dead_caches_give_way_to_the_next_and_then_to_the_origin() {
    let origin = Mock::named("origin");
    let a = Mock::named("a");
    let b = Mock::named("b");
    let a_address = a.address;
    let switch =
        SwitchConfig::reverse(origin.address).cache("a", a.address).cache("b", b.address).start();
    let servers = || {
        (0..20)
            .map(|number| switch.get(&format!("/{number}")).text())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect::<Vec<_>>()
    };
    let up = || ["a", "b"].map(|name| switch.metric(&format!("l5_cache_up cache={name}")));
    assert_eq!((servers(), up()), (vec!["a".into(), "b".into()], [1.0, 1.0]));
    drop(a);
    assert_eq!((servers(), up()), (vec!["b".into()], [0.0, 1.0]));
    drop(b);
    assert_eq!((servers(), up()), (vec!["origin".into()], [0.0, 0.0]));
    let _back = Mock::serving_at(a_address, |_| ok("a"));
    switch.await_metric("l5_cache_up cache=a", 1);
    assert_eq!(servers(), ["a"]);
}
