//! SIGHUP and `l5 drain`.

use std::net::{TcpListener, TcpStream};

use harness::*;

#[test]
fn caches_rules_and_listeners_change_under_load_with_no_request_lost() {
    let origin = Mock::serving(Load::respond);
    let base = SwitchConfig::reverse(origin.address).workers(2);
    let caches = base.start_caches("a b c d", &format!("--origin {}", origin.address));
    let switch = base.clone().start();
    let load = Load::start(switch.address, 6);
    let second = free_address();
    let listener = format!(
        "[[listener]]\nlisten = '{second}'\nmode = 'reverse'\norigin = '{}'",
        origin.address
    );

    for round in 0..12 {
        let members = &caches[round % 3..][..1 + round % 2];
        let policy = format!("routing.policy = '{}'", ["lb-l5", "hash", "local"][round % 3]);
        let extras = [listener.as_str(), "[[rule]]\naction = 'bypass'\npath = '/1*'"][round % 2];
        switch.reload(&base.clone().set(&policy).reporting(members).tables(extras));
        assert_eq!(switch.metric("l5_config_last_reload_successful"), 1.0);
        let names: Vec<&str> = members.iter().map(|cache| &*cache.name).collect();
        assert!(names.contains(&&*switch.get("/2").cache()));
        assert_eq!(switch.get("/11").cache().is_empty(), round % 2 == 1, "the rule");
        assert_eq!(TcpStream::connect(second).is_ok(), round % 2 == 0, "the listener");
        load.await_more(100);
    }
    load.finish_with_none_lost();
    assert!(!get(switch.admin, "/metrics").text().contains("cache=\"a\""), "it has left");
}

#[test]
fn what_was_learned_is_kept_when_caches_are_reordered_and_reweighted() {
    let origin = Mock::named("origin");
    let base = SwitchConfig::reverse(origin.address);
    let mut caches = base.start_caches("a b", &format!("--origin {}", origin.address));
    (0..20).for_each(|number| drop(caches[0].get(&format!("/{number}"))));
    let switch = base.clone().reporting(&caches).start();
    switch.await_metric("l5_cache_digest_objects cache=a", 20);
    assert!(switch.get("/0").is_hit());
    let learned = || {
        ["hit_cost_seconds", "digest_objects"]
            .map(|it| switch.metric(&format!("l5_cache_{it} cache=a")))
    };
    let before = learned();

    // A stopped cache could teach it nothing again.
    caches.iter().for_each(|cache| cache.process.signal(rustix::process::Signal::STOP));
    caches.reverse();
    let slow = "health.check_timeout = '1m'\nrouting.poll_interval = '1m'";
    switch.reload(&base.set(slow).reporting(&caches).tables("weight = 0.001"));
    assert!((learned()[0] / before[0] - 1.0).abs() < 0.5 && learned()[1] == before[1]);
    assert_eq!(switch.json(&["explain", "site.test/7"])["reason"], "digest");
    let homes = (0..20).map(|number| switch.json(&["explain", &format!("site.test/new/{number}")]));
    assert!(homes.into_iter().all(|it| it["cache"] == "b"), "the weight");
    assert_eq!(switch.metric("l5_cache_requests_total cache=a"), 1.0);
}

#[test]
fn a_bad_config_changes_nothing_and_says_why() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let taken = TcpListener::bind(free_address()).unwrap();
    let base = SwitchConfig::reverse(origin.address);
    let switch = base.start();
    let next = || base.clone().cache("a", cache.address);
    let listener =
        format!("[[listener]]\nlisten = '{}'\nmode = 'forward'", taken.local_addr().unwrap());
    for (config, words) in [
        (next().tables("wieght = 2"), "the nearest is `weight`"),
        (next().workers(2), "`workers` cannot change in a reload; send SIGUSR2"),
        (next().tables(&listener), "Address already in use"),
        (next().set("access_log.path = '/no/such/folder'"), "cannot open the access log"),
    ] {
        switch.reload(&config);
        assert_eq!(switch.metric("l5_config_last_reload_successful"), 0.0);
        assert!(switch.process.output().contains(words), "{words}");
        assert!(switch.l5(&["status"]).unwrap().contains(words), "{words}");
        assert_eq!(switch.get("/").text(), "origin");
    }
    switch.reload(&next());
    assert_eq!(
        (switch.get("/").text(), switch.json(&["status"])["reload_error"].is_null()),
        ("cache".into(), true)
    );
}

#[test]
fn an_open_connection_comes_under_the_new_config() {
    let old = Mock::named("old");
    let new = Mock::named("new");
    let config = SwitchConfig::reverse(old.address);
    let switch = config.start();
    let [mut kept, mut denied, mut orphan] =
        ["127.0.0.1", "127.0.0.2", "127.0.0.1"].map(|ip| Wire::connect_from(ip, switch.address));
    [&mut kept, &mut denied, &mut orphan]
        .into_iter()
        .for_each(|wire| assert_eq!(wire.get("/").text(), "old"));

    let mut next = SwitchConfig::reverse(new.address).listener("allow = '127.0.0.1'");
    next.address = config.address;
    next.admin = config.admin;
    next.icp = config.icp;
    switch.reload(&next);
    assert_eq!((kept.get("/").text(), denied.get("/").status()), ("new".into(), 403));

    next.address = free_address();
    switch.reload(&next.cache("for-another-site", old.address));
    let last = orphan.get("/");
    assert_eq!([last.field("connection"), last.text()], ["close", "new"], "its listener is gone");
}

#[test]
fn a_written_url_stays_off_the_caches_that_may_have_it_wherever_a_reload_moves_them() {
    let origin = Mock::named("origin");
    let [stubborn, purged, newcomer] = ["stubborn", "purged", "newcomer"].map(Mock::named);
    let base = SwitchConfig::reverse(origin.address);
    let with_stubborn =
        |config: SwitchConfig| config.cache("s", stubborn.address).tables("purge = false");
    let switch = with_stubborn(base.clone()).cache("p", purged.address).start();
    switch.connect().ask("POST /page", "").read();
    eventually("it was purged", || switch.get("/page").text() == "purged");

    switch.reload(&with_stubborn(base.clone().cache("p", purged.address)));
    assert_eq!(switch.get("/page").text(), "purged");
    switch.reload(&with_stubborn(base).cache("n", newcomer.address).tables("purge = false"));
    assert_eq!(switch.get("/page").text(), "origin", "the newcomer has the account of the purged");
}

#[test]
fn a_drain_waits_for_the_requests_in_flight_and_lasts_until_it_is_undone() {
    let origin = Mock::named("origin");
    let cache = Mock::scripted();
    let config = SwitchConfig::reverse(origin.address).cache("a", cache.address);
    let switch = config.start();
    let mut client = switch.connect();
    client.ask("GET /slow", "");
    let mut upstream = cache.accept();

    assert!(
        switch
            .l5(&["drain", "a", "--wait", "300ms"])
            .unwrap_err()
            .contains("still has requests in flight: 1")
    );
    let mut drain = switch.command(&["drain", "a"]);
    drain.await_output("Waiting for those in flight: 1");
    assert_eq!(switch.get("/").text(), "origin");
    upstream.answer(&ok("late"));
    assert_eq!((client.read().text(), drain.wait().success()), ("late".into(), true));

    switch.reload(&config);
    assert_eq!(switch.metric("l5_cache_state cache=a state=drained"), 1.0);
    switch.l5(&["drain", "a", "--undo"]).unwrap();
    client.ask("GET /", "");
    assert_eq!(upstream.read().target(), "http://site.test/");
    assert!(switch.l5(&["drain", "aa"]).unwrap_err().contains("the nearest is `a`"));
}

#[test]
fn each_cache_in_turn_is_drained_and_restarted_under_load_with_no_request_lost() {
    let origin = Mock::serving(Load::respond);
    let config = SwitchConfig::reverse(origin.address);
    let mut caches = config.start_caches("a b", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    let load = Load::start(switch.address, 6);
    for cache in &mut caches {
        load.await_more(200);
        switch.l5(&["drain", &cache.name]).unwrap();
        cache.restart();
        switch.l5(&["drain", &cache.name, "--undo"]).unwrap();
    }
    load.await_more(200);
    load.finish_with_none_lost();
    assert_eq!(
        switch.metric("l5_retries_total"),
        switch.metric("l5_upstream_failures_total reason=closed_idle")
    );
}

#[test]
fn a_write_that_began_before_the_first_cache_joined_is_purged_there() {
    let origin = Mock::scripted();
    let cache = Mock::named("cache");
    let config = SwitchConfig::reverse(origin.address);
    let switch = config.start();
    let mut writer = switch.connect();
    writer.ask("POST /page", "");
    let mut slow_write = origin.accept();
    switch.reload(&config.set("routing.digest_interval = '10ms'").cache("a", cache.address));
    slow_write.answer(&ok("written"));
    eventually("it was purged", || cache.requests().iter().any(|it| it.method() == "PURGE"));
}
