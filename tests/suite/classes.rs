//! How the switch routes requests that a cache answers with the same page.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use harness::*;

const KEY: &str = "key=\"000102030405060708090a0b0c0d0e0f\"";

fn farm(origin: &Mock, settings: &str) -> (Switch, Vec<Cache>) {
    let config = SwitchConfig::reverse(origin.address).set(settings);
    let caches = config.start_caches("a b c d", &format!("--origin {}", origin.address));
    (config.reporting(&caches).start(), caches)
}

/// Two mocks, whose every response has a rule for the whole path, and this `Cache-Status`.
fn mock_farm(status: &'static str) -> (Switch, [Mock; 2]) {
    let caches = ["a", "b"].map(|name| {
        let fields = format!(
            "Cache-Control: max-age=600, equivalent_result='n=*'\r\nCache-Status: {name}; {status}"
        );
        Mock::serving(move |_| Message::response(&format!("200 OK\r\n{fields}"), name))
    });
    let config = SwitchConfig::reverse(free_address()).set("routing.policy = 'hash'");
    (config.cache("a", caches[0].address).cache("b", caches[1].address).start(), caches)
}

fn caches_used(switch: &Switch, path: &str) -> usize {
    let mut client = switch.connect();
    client.get(&format!("{path}?n=first"));
    (0..40).map(|n| client.get(&format!("{path}?n={n}")).text()).collect::<HashSet<_>>().len()
}

#[test]
fn four_caches_fetch_about_as_much_as_one_and_share_the_work() {
    let weather = Weather::start(3000, 100, true);
    let (switch, caches) = farm(&weather.origin, "");
    let fetches = weather.fetches(&[switch.address], 6000);
    assert!((100..=120).contains(&fetches), "{fetches}");
    assert!(caches.iter().all(|cache| cache.metric("l5_store_requests_total") > 500.0));
    switch.await_metric("l5_rule_classes", 100);
    let why = switch.json(&["explain", "http://site.test/weather?zip=02999"])["why"].to_string();
    assert!(why.contains("By the origin's rules"), "{why}");
}

#[test]
fn no_vary_search_sends_every_spelling_to_one_cache() {
    let origin = Mock::serving(|_| {
        Message::response(
            "200 OK\r\nCache-Control: max-age=600\r\nNo-Vary-Search: except=(\"q\")",
            "",
        )
    });
    let (switch, _caches) = farm(&origin, "");
    let mut client = switch.connect();
    let caches: HashSet<_> =
        (0..300).map(|n| client.get(&format!("/?utm={n}&q={}", n % 30)).cache()).collect();
    assert!((30..=33).contains(&origin.requests().len()) && caches.len() == 4);
}

#[test]
fn a_placeholder_is_found_across_the_farm() {
    let origin = Mock::serving(|_| {
        Message::response("200 OK\r\nCache-Control: max-age=600, partial_result='n=*'", "")
    });
    let (switch, _caches) = farm(&origin, "routing.policy = 'hash'");
    switch.get("/?n=first");
    for n in 0..10 {
        let response =
            switch.connect().get_with(&format!("/?n={n}"), "Accept: multipart/x-mixed-replace");
        assert!(response.field("cache-status").ends_with("detail=placeholder"));
    }
}

#[test]
fn the_page_that_followed_a_placeholder_is_found_again() {
    let origin = Mock::serving(|_| {
        Message::response("200 OK\r\nCache-Control: max-age=600, partial_result='n=*'", "")
    });
    let (switch, _caches) = farm(&origin, "routing.digest_interval = '1h'");
    switch.get("/?n=first");
    for target in (0..10).map(|n| format!("/?n={n}")) {
        switch.connect().get_with(&target, "Accept: multipart/x-mixed-replace");
        assert!(switch.get(&target).is_hit(), "{target}");
    }
}

#[test]
fn a_write_reaches_a_page_whose_rule_is_in_no_digest_yet() {
    let origin = Mock::serving(|_| with_rule("n=*", ""));
    let (switch, caches) = farm(&origin, "routing.digest_interval = '1h'");
    eventually("the digests had come", || switch.metric("l5_cache_digest_updates_total") >= 4.0);
    for path in 0..12 {
        switch.get(&format!("/{path}?n=1"));
        switch.connect().ask(&format!("POST /{path}?n=2"), "").read();
    }
    eventually("every page was purged", || {
        caches.iter().all(|it| it.metric("l5_store_objects") == 0.0)
    });
}

#[test]
fn only_a_cache_that_follows_the_rules_teaches_them() {
    assert_eq!(caches_used(&mock_farm(KEY).0, "/"), 1);
    assert_eq!(
        caches_used(
            &mock_farm("fwd=uri-miss; stored; key=\"GET http://site.test/?n=first\"").0,
            "/"
        ),
        2
    );
}

#[test]
fn a_busy_class_spreads() {
    let caches = [(); 2].map(|()| Mock::scripted());
    let switch = SwitchConfig::reverse(free_address())
        .cache("a", caches[0].address)
        .cache("b", caches[1].address)
        .start();
    let home = usize::from(switch.json(&["explain", "http://site.test/?n=first"])["cache"] == "b");
    let mut first = switch.connect();
    first.ask("GET /?n=first", "");
    let fields = format!(
        "Cache-Control: equivalent_result='n=*'\r\nCache-Status: a; {KEY}\r\nConnection: close"
    );
    caches[home].accept().answer(&Message::response(&format!("200 OK\r\n{fields}"), ""));
    first.read();
    let requests =
        |cache| switch.metric(&format!("l5_cache_requests_total cache={}", ["a", "b"][cache]));
    let mut waiting = Vec::new();
    while requests(1 - home) == 0.0 {
        assert!(waiting.len() < 200, "it never spread");
        let mut client = switch.connect();
        client.ask(&format!("GET /?n={}", waiting.len()), "");
        waiting.push(client);
        switch.await_metric("l5_cache_requests_total", waiting.len() as u32 + 1);
    }
    assert!(waiting.len() > 10, "it spread at {}", waiting.len());
}

#[test]
fn the_table_keeps_to_its_limit() {
    let weather = Weather::start(3000, 100, true);
    let (switch, _caches) = farm(&weather.origin, "limits.rule_memory = '64 KiB'");
    weather.fetches(&[switch.address], 500);
    eventually("it was counted", || switch.metric("l5_rule_bytes") > 0.0);
    assert!(switch.metric("l5_rule_bytes") <= 65_536.0);
    assert!(switch.metric("l5_limits_met_total limit=rule_memory") > 0.0);
}

#[test]
fn after_a_write_no_equivalent_page_brings_the_old_copy_back() {
    let writes = Arc::new(AtomicU32::new(0));
    let origin = Mock::serving(move |request| {
        let writes = writes.fetch_add((request.method() == "DELETE").into(), Relaxed);
        with_rule("n=*", writes.to_string())
    });
    let (switch, caches) = farm(&origin, "routing.digest_interval = '1s'");
    eventually("the digests had come", || switch.metric("l5_cache_digest_updates_total") >= 4.0);
    caches.iter().for_each(|cache| assert_eq!(cache.get("/?n=old").text(), "0"));
    // The switch has seen none of this, and has only the digests to go by.
    switch.await_metric("l5_cache_digest_objects", 8);
    switch.connect().ask("DELETE /?n=other", "").read();
    eventually("every cache was purged", || {
        caches.iter().all(|it| it.metric("l5_store_objects") == 0.0)
    });
    assert_eq!(switch.get("/?n=other").text(), "1");
}
