//! Leaving a cache that has gone wrong, taking it back, and blaming none for the origin's faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use harness::*;
use rustix::process::Signal;

fn error() -> Vec<u8> {
    Message::response("503 Service Unavailable", "error")
}

/// Answers with its name, or with an error while the flag is set.
fn breakable(name: &'static str) -> (Mock, Arc<AtomicBool>) {
    let broken = Arc::new(AtomicBool::new(true));
    let is_broken = broken.clone();
    (Mock::serving(move |_| if is_broken.load(Relaxed) { error() } else { ok(name) }), broken)
}

#[test]
fn a_hung_cache_is_left_with_its_requests_and_taken_back() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a b", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    let holder = switch.get("/").cache();
    let hung = caches.iter().find(|cache| cache.name == holder).unwrap();

    hung.process.signal(Signal::STOP);
    let response = switch.get("/");
    assert!(
        response.text() == "page" && ![hung.name.as_str(), ""].contains(&response.cache().as_str()),
        "{response:?}"
    );
    assert_eq!(
        [switch.metric("l5_cache_up"), switch.metric("l5_limits_met_total limit=cache_timeout")],
        [1.0, 0.0]
    );
    hung.process.signal(Signal::CONT);
    switch.await_metric("l5_cache_up", 2);
}

#[test]
fn a_cache_that_passes_checks_and_answers_nothing_is_ejected() {
    let origin = Mock::named("origin");
    let mute = Mock::scripted();
    let config = SwitchConfig::reverse(origin.address)
        .set("limits.cache_timeout = '500ms'\nhealth.ejection_time = '1h'");
    let switch = config.cache("a", mute.address).start();
    let mut paths = (0..).map(|number| format!("/{number}"));
    eventually("it was ejected", || {
        assert_eq!(switch.get(&paths.next().unwrap()).text(), "origin");
        switch.metric("l5_cache_ejections_total") == 1.0
    });
}

#[test]
fn a_slow_page_is_waited_for_while_its_cache_answers_others() {
    let origin = Mock::named("origin");
    let cache = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address)
        .set("limits.cache_timeout = '2s'")
        .cache("a", cache.address)
        .start();
    let [mut patient, mut other] = [switch.connect(), switch.connect()];
    patient.ask("GET /slow", "");
    let mut slow = cache.accept();
    let asked = std::time::Instant::now();
    other.ask("GET /", "");
    let mut quick = cache.accept();
    eventually("the timeout had passed", || {
        quick.answer(&ok(""));
        other.read();
        other.ask("GET /", "");
        asked.elapsed().as_secs() >= 3
    });
    slow.answer(&ok("slow"));
    assert_eq!(patient.read().text(), "slow");
}

#[test]
fn a_cache_that_answers_errors_fast_is_ejected_unseen_and_taken_back() {
    let origin = Mock::named("origin");
    let (a, broken) = breakable("a");
    let b = Mock::named("b");
    let config = SwitchConfig::reverse(origin.address).set("health.ejection_time = '1s'");
    let switch = config.cache("a", a.address).cache("b", b.address).start();
    let mut client = switch.connect();
    (0..300).for_each(|number| assert_eq!(client.get(&format!("/{number}")).status(), 200));
    assert_eq!(a.requests().len() as f64, 5.0 * switch.metric("l5_cache_ejections_total cache=a"));
    assert!(
        switch.metric("l5_cache_miss_cost_seconds cache=a") > 0.05,
        "errors must not make it look fast"
    );

    broken.store(false, Relaxed);
    let mut fresh = (300..).map(|number| client.get(&format!("/{number}")).text());
    eventually("it was used again", || fresh.next().unwrap() == "a");
}

#[test]
fn a_failing_origin_ejects_no_cache_and_is_spared_most_retries() {
    let (origin, _broken) = breakable("origin");
    let origin_address = origin.address;
    let relay = || {
        Mock::serving(move |_| {
            Wire::connect(origin_address).get("/").head.replace("Length: 5", "Length: 0").into()
        })
    };
    let a = relay();
    let b = relay();
    let switch =
        SwitchConfig::reverse(origin.address).cache("a", a.address).cache("b", b.address).start();
    let mut client = switch.connect();
    let start = std::time::Instant::now();
    (0..1500).for_each(|number| assert_eq!(client.get(&format!("/{number}")).status(), 503));
    assert_eq!(
        [switch.metric("l5_cache_up"), switch.metric("l5_cache_ejections_total")],
        [2.0, 0.0]
    );
    let allowed = 100 + 150 + 10 * (start.elapsed().as_secs() as usize + 2);
    assert!(
        (1600..=1500 + allowed).contains(&origin.requests().len()),
        "{}",
        origin.requests().len()
    );
    assert!(switch.metric("l5_limits_met_total limit=retry_budget") > 0.0);
}

#[test]
fn an_origin_that_fails_half_the_time_ejects_no_cache() {
    let seed = Arc::new(AtomicU64::new(0));
    let flaky = || {
        let seed = seed.clone();
        Mock::serving(move |_| {
            if fastrand::Rng::with_seed(seed.fetch_add(1, Relaxed)).bool() {
                error()
            } else {
                ok("")
            }
        })
    };
    let origin = flaky();
    let cache = flaky();
    let switch = SwitchConfig::reverse(origin.address)
        .set("health.retry_budget = '100%'")
        .cache("a", cache.address)
        .start();
    let mut client = switch.connect();
    (0..3000).for_each(|number| drop(client.get(&format!("/{number}"))));
    assert!(
        switch.metric("l5_retries_total") > 100.0
            && switch.metric("l5_cache_ejections_total") == 0.0
    );
}

#[test]
fn a_dead_or_erring_origin_behind_our_caches_ejects_none_and_hits_go_on() {
    let (origin, broken) = breakable("page");
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a b", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    (0..50).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "error"));
    assert_eq!(
        origin.requests().len(),
        50,
        "an error that Cache-Status lays at the origin's door is not retried"
    );

    broken.store(false, Relaxed);
    switch.get("/kept");
    drop(origin);
    (0..200).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).status(), 502));
    assert!(switch.get("/kept").is_hit() && switch.metric("l5_cache_ejections_total") == 0.0);
}

#[test]
fn only_if_cached_is_not_taken_to_the_origin() {
    let origin = Mock::named("page");
    let cache = Cache::before(origin.address, "");
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    assert_eq!(switch.connect().get_with("/", "Cache-Control: only-if-cached").status(), 504);
    assert!(origin.requests().is_empty());
}

#[test]
fn a_chosen_check_must_get_a_good_status() {
    let (cache, broken) = breakable("a");
    let switch = SwitchConfig::reverse(free_address())
        .cache("a", cache.address)
        .tables("check = '/health'")
        .start();
    switch.await_metric("l5_cache_up", 0);
    broken.store(false, Relaxed);
    switch.await_metric("l5_cache_up", 1);
    assert!(cache.requests().iter().all(|request| request.target() == "/health"));
}

#[test]
fn a_request_that_kills_caches_is_given_to_only_two() {
    let origin = Mock::named("origin");
    let caches = [(); 4].map(|()| Mock::scripted());
    let config = SwitchConfig::reverse(origin.address).set("routing.policy = 'hash'");
    // The weights fix the order in which they are tried.
    let add = |config: SwitchConfig, (index, weight): (usize, &str)| {
        config.cache(weight, caches[index].address).tables(&format!("weight = {weight}"))
    };
    let switch = ["1e6", "1e3", "1.0", "1e-3"].into_iter().enumerate().fold(config, add).start();
    let mut client = switch.connect();
    client.ask("GET /", "");
    let [first, second, _third, _fourth] = caches;
    let _hung = [first, second].map(|cache| cache.accept());
    assert_eq!(
        (client.read().text(), switch.metric("l5_cache_requests_total")),
        ("origin".into(), 2.0)
    );
}
