//! The switch before several caches.

use harness::*;

#[test]
fn a_cache_that_dies_under_a_request_costs_the_client_nothing() {
    let (origin, dying, spare) = (Mock::named("origin"), Mock::scripted(), Mock::named("spare"));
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
    let (origin, mute) = (Mock::named("origin"), Mock::scripted());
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
