//! One URL, origin or client costs the farm no cache, and a cache that is broken is left.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use harness::*;

/// Three of our caches, which report. Any ejection would outlast the test.
fn farm(origin: &Mock, settings: &str, flags: &str) -> (Switch, Vec<Cache>) {
    let config =
        SwitchConfig::reverse(origin.address).set("health.ejection_time = '1h'").set(settings);
    let caches = config.start_caches("a b c", &format!("--origin {} {flags}", origin.address));
    (config.reporting(&caches).start(), caches)
}

#[track_caller]
fn assert_none_ejected(switch: &Switch) {
    assert_eq!(switch.metric("l5_cache_ejections_total"), 0.0);
}

fn try_get(switch: &Switch, target: &str) -> std::io::Result<Message> {
    switch.connect().ask(&format!("GET {target}"), "").try_read()
}

#[test]
fn a_broken_page_ejects_no_cache_under_any_number_of_urls() {
    let template =
        |text: &str| Message::response("200 OK\r\nSurrogate-Control: content=\"ESI/1.0\"", text);
    let origin = Mock::serving(move |request| match request.target().split('?').next().unwrap() {
        "/malformed" => template("<esi:include"),
        "/cut-late" => template(&("x".repeat(200_000) + "<esi:include src='/gone'/>")),
        "/gone" => Message::response("404 Not Found", ""),
        "/not-http" => b"nonsense\r\n\r\n".into(),
        "/bad-chunk" => {
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\nzz\r\n".into()
        }
        "/long-head" => Message::response(&format!("200 OK\r\nA: {}", "x".repeat(70_000)), ""),
        _ => ok("page"),
    });
    let (switch, _caches) = farm(&origin, "", "");
    for page in ["/malformed", "/cut-late", "/not-http", "/bad-chunk", "/long-head"] {
        for query in [|_| 0, |number| number] {
            (0..60).for_each(|number| drop(try_get(&switch, &format!("{page}?{}", query(number)))));
            assert_eq!(switch.metric("l5_cache_ejections_total"), 0.0, "{page}");
        }
    }
    assert!(!switch.get("/good").cache().is_empty());
}

#[test]
fn urls_that_every_cache_fails_and_the_origin_serves_eject_none() {
    let origin = Mock::named("origin");
    for failure in [Message::response("503 Backend fetch failed", ""), b"nonsense\r\n\r\n".into()] {
        let caches = [(); 2].map(|()| {
            let failure = failure.clone();
            Mock::serving(move |_| failure.clone())
        });
        let switch = SwitchConfig::reverse(origin.address)
            .cache("a", caches[0].address)
            .cache("b", caches[1].address)
            .start();
        (0..40).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "origin"));
        assert_none_ejected(&switch);
    }
}

#[test]
fn a_cache_at_its_limit_of_requests_is_not_ejected_and_nobody_sees_it() {
    let origin = Mock::serving(|request| match request.target() {
        "/held" => Vec::new(),
        _ => ok("page"),
    });
    let full = Cache::before(origin.address, "--max-requests 1");
    let idle = Cache::before(origin.address, "");
    let mut holder = full.connect();
    holder.ask("GET /held", "");
    eventually("it was full", || full.metric("l5_store_in_flight_requests") == 1.0);
    let switch = SwitchConfig::reverse(origin.address)
        .set("routing.policy = 'hash'")
        .cache("a", full.address)
        .cache("b", idle.address)
        .start();
    (0..100).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "page"));
    assert!(switch.metric("l5_upstream_failures_total reason=declined") > 20.0);
    assert_none_ejected(&switch);
}

#[test]
fn a_cache_that_cuts_its_bodies_is_ejected_even_if_it_is_alone() {
    // Enough comes first that the client has begun to get it.
    let mut cut = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n40000\r\n".to_vec();
    cut.resize(cut.len() + 0x40010, b'z');
    let origin = Mock::named("page");
    let cutter = Mock::serving(move |_| cut.clone());
    let other = Mock::named("page");
    let alone = SwitchConfig::reverse(origin.address)
        .set("health.ejection_time = '1h'\nrouting.policy = 'hash'")
        .cache("a", cutter.address);
    for config in [alone.clone().cache("b", other.address), alone] {
        let switch = config.start();
        let mut paths = (0..).map(|number| format!("/{number}"));
        eventually("it was ejected", || {
            let _ = try_get(&switch, &paths.next().unwrap());
            switch.metric("l5_cache_ejections_total cache=a") == 1.0
        });
        paths.take(20).for_each(|path| assert_eq!(switch.get(&path).text(), "page"));
    }
}

#[test]
fn a_cache_that_fails_every_other_url_is_ejected() {
    let fails = AtomicBool::new(false);
    let flaky = Mock::serving(move |_| match fails.fetch_not(Relaxed) {
        true => Message::response("500 Disk Error", ""),
        false => ok("page"),
    });
    let origin = Mock::named("page");
    let other = Mock::named("page");
    let switch = SwitchConfig::reverse(origin.address)
        .set("health.ejection_time = '1h'\nrouting.policy = 'hash'")
        .cache("a", flaky.address)
        .cache("b", other.address)
        .start();
    (0..100).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "page"));
    assert_eq!(switch.metric("l5_cache_ejections_total cache=a"), 1.0);
}

#[test]
fn clients_that_leave_in_mid_body_eject_no_cache() {
    let origin = Mock::serving(|_| ok(vec![0; 4 << 20]));
    let (switch, _caches) = farm(&origin, "", "");
    for number in 0..40 {
        let mut client = Wire::connect_narrow(switch.address);
        client.ask(&format!("GET /{number}"), "").read_head();
        client.reset();
    }
    switch.await_metric("l5_client_connections", 0);
    assert_none_ejected(&switch);
}

#[test]
fn while_the_origin_is_down_a_busy_url_is_served_from_its_one_copy() {
    let origin = Mock::named("page");
    let (switch, _caches) = farm(&origin, "", "--max-requests 20");
    switch.get("/hot");
    drop(origin);
    std::thread::scope(|threads| {
        for _ in 0..16 {
            threads.spawn(|| {
                let mut client = switch.connect();
                (0..200).for_each(|_| assert_eq!(client.get("/hot").text(), "page"));
            });
        }
    });
    assert_none_ejected(&switch);
}

#[test]
fn while_the_origin_hangs_a_stale_copy_is_served() {
    let hangs = Arc::new(AtomicBool::new(false));
    let is_hung = hangs.clone();
    let origin = Mock::serving(move |_| match is_hung.load(Relaxed) {
        true => Vec::new(),
        false => Message::response(
            "200 OK\r\nAge: 100\r\nCache-Control: max-age=10, stale-if-error=3600",
            "stale",
        ),
    });
    for settings in ["", "limits.cache_timeout = '1s'"] {
        hangs.store(false, Relaxed);
        let (switch, _caches) = farm(&origin, settings, "");
        switch.get("/");
        hangs.store(true, Relaxed);
        assert_eq!(switch.get("/").text(), "stale", "{settings}");
        assert_none_ejected(&switch);
    }
}

#[test]
fn an_error_that_a_cache_has_stored_is_passed_on() {
    let origin = Mock::named("origin");
    let cache = Mock::serving(|_| Message::response("503 Closed\r\nX-Cache-Status: HIT", "closed"));
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    (0..100).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "closed"));
    assert!(origin.requests().is_empty());
    assert_none_ejected(&switch);
}
