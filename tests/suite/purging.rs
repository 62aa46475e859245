//! After a write, no client reads the old page.

use std::sync::{Arc, Mutex};

use harness::*;

/// A page that PUT replaces. It refuses the text "bad".
fn editable_site() -> Mock {
    let page = Mutex::new("0".to_owned());
    Mock::serving(move |request| match (request.method(), request.text()) {
        ("GET", _) => ok(&*page.lock().unwrap()),
        (_, text) if text == "bad" => Message::response("422 Unprocessable Content", ""),
        (_, text) => {
            *page.lock().unwrap() = text;
            Message::response(
                "303 See Other\r\nLocation: /list\r\nContent-Location: http://other.test/list",
                "",
            )
        }
    })
}

fn put(switch: &Switch, path: &str, text: &str) -> u16 {
    switch
        .connect()
        .ask(&format!("PUT {path}"), &format!("Content-Length: {}", text.len()))
        .send(text)
        .read()
        .status()
}

fn purges(cache: &Mock) -> Vec<String> {
    cache
        .requests()
        .iter()
        .filter(|request| request.method() == "PURGE")
        .map(|it| it.target().to_owned())
        .collect()
}

#[test]
fn a_read_after_a_write_always_sees_it_and_is_soon_cached_again() {
    let origin = editable_site();
    let config = SwitchConfig::reverse(origin.address).workers(2);
    let caches = config.start_caches("a b c", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    for version in 1..200 {
        // Every cache gets a copy behind the switch's back, and before any digest can show it.
        caches.iter().filter(|_| version % 50 == 1).for_each(|cache| drop(cache.get("/page")));
        put(&switch, "/page", &version.to_string());
        assert_eq!(
            [switch.get("/page").text(), switch.get("/list").text()],
            [(); 2].map(|()| version.to_string())
        );
    }
    eventually("it was cached again", || switch.get("/page").is_hit());
    assert_eq!(put(&switch, "/page", "bad"), 422);
    assert!(switch.get("/page").is_hit(), "a failed write invalidates nothing");
}

#[test]
fn a_cache_is_purged_though_its_digest_lacks_the_url() {
    let origin = editable_site();
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a b c", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    switch.await_metric("l5_cache_digest_updates_total", 3);

    put(&switch, "/list", "1");
    switch.await_metric("l5_purges_total outcome=purged", 3);
    assert_eq!(switch.metric("l5_cache_digest_objects"), 0.0);
}

#[test]
fn a_url_stays_off_a_cache_until_it_answers_a_purge_sent_after_the_last_write() {
    let origin = Mock::named("origin");
    let cache = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let mut pending = ["1", "2"].map(|text| {
        put(&switch, "/page", text);
        let mut upstream = cache.accept();
        assert!(
            upstream
                .read()
                .head
                .starts_with("PURGE http://site.test/page HTTP/1.1\r\nHost: site.test\r\n")
        );
        upstream
    });
    pending[0].send(ok(""));
    switch.await_metric("l5_purges_total outcome=purged", 1);
    assert_eq!(switch.get("/page").text(), "origin");
    assert_eq!(switch.metric("l5_requests_total reason=purging"), 1.0);

    pending[1].send(Message::response("404 Not Found", ""));
    switch.await_metric("l5_purges_total outcome=purged", 2);
    let mut client = switch.connect();
    client.ask("GET /page", "");
    cache.accept().answer(&ok("cache"));
    assert_eq!(client.read().text(), "cache");
}

#[test]
fn a_cache_that_was_away_is_purged_when_it_returns_however_late() {
    let origin = Mock::named("origin");
    let address = free_address();
    let switch = SwitchConfig::reverse(origin.address)
        .set("routing.purge_hold = '1ms'")
        .cache("a", address)
        .start();
    put(&switch, "/page", "1");
    eventually("the hold was long over", || switch.metric("l5_purges_total outcome=failed") > 8.0);
    let state = Arc::new(Mutex::new("old"));
    let _cache = Mock::serving_at(address, move |request| {
        let mut state = state.lock().unwrap();
        *state = if request.method() == "PURGE" { "new" } else { *state };
        ok(*state)
    });
    eventually("the cache was used again", || {
        let text = switch.get("/page").text();
        assert_ne!(text, "old");
        text == "new"
    });
}

#[test]
fn a_cache_that_cannot_purge_is_avoided_for_the_set_time() {
    for (setting, purges_sent) in [("", 1), ("purge = false", 0)] {
        let origin = Mock::named("origin");
        let cache = Mock::serving(|request| {
            if request.method() == "PURGE" { Message::response("405 No", "") } else { ok("cache") }
        });
        let switch = SwitchConfig::reverse(origin.address)
            .set("routing.purge_hold = '2s'")
            .cache("a", cache.address)
            .tables(setting)
            .start();
        let written = std::time::Instant::now();
        put(&switch, "/page", "1");
        assert_eq!(switch.get("/other").text(), "cache");
        eventually("the hold ended", || switch.get("/page").text() == "cache");
        assert!(written.elapsed().as_secs() >= 2 && purges(&cache).len() == purges_sent);
    }
}

#[test]
fn past_the_limit_a_written_url_still_bypasses_the_caches() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let config = SwitchConfig::reverse(origin.address).set("limits.purge_memory = '1 KiB'");
    let switch = config.cache("a", cache.address).tables("purge = false").start();
    for path in (0..10).map(|number| format!("/{number}")) {
        put(&switch, &path, "1");
        assert_eq!(switch.get(&path).text(), "origin");
    }
    assert_eq!(switch.metric("l5_limits_met_total limit=purge_memory"), 7.0);
    assert_eq!(switch.get("/other").text(), "cache");
}

#[test]
fn a_purge_from_an_allowed_client_reaches_every_cache() {
    let origin = Mock::named("origin");
    let a = Mock::named("a");
    let b = Mock::named("b");
    let config = SwitchConfig::reverse(origin.address)
        .cache("a", a.address)
        .cache("b", b.address)
        .tables("target_form = 'origin'");
    let purge = |switch: &Switch, from, fields| {
        Wire::connect_from(from, switch.address).ask("PURGE /page?q", fields).read()
    };
    let switch = config.start();
    assert_eq!(purge(&switch, "127.0.0.1", "X-Forwarded-For: 192.0.2.1").status(), 403);
    let response = purge(&switch, "127.0.0.1", "");
    assert_eq!((response.status(), response.text()), (200, "a: purged\nb: purged\n".into()));
    assert_eq!([purges(&a), purges(&b)], [["http://site.test/page?q"], ["/page?q"]]);

    drop((switch, b));
    let switch = config.listener("purge_from = '127.0.0.2'").start();
    assert_eq!(purge(&switch, "127.0.0.1", "").status(), 403);
    let response = purge(&switch, "127.0.0.2", "");
    assert!(response.status() == 202 && response.text().contains("b: no answer yet"));
    assert!(origin.requests().is_empty());
}

#[test]
fn a_miss_that_was_under_way_during_a_write_is_purged_again() {
    let origin = Mock::named("origin");
    let cache = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let mut reader = switch.connect();
    reader.ask("GET /page", "");
    let mut miss = cache.accept();
    put(&switch, "/page", "1");
    let closing = Message::response("404 Not Found\r\nConnection: close", "");
    assert_eq!(cache.accept().answer(&closing).method(), "PURGE");
    switch.await_metric("l5_purges_total outcome=purged", 1);
    miss.answer(&ok("old"));
    assert_eq!(cache.accept().answer(&closing).method(), "PURGE");
}

#[test]
fn a_write_purges_an_https_location_from_any_listeners_cache_and_no_odd_url() {
    let origin = Mock::serving(|request| {
        Message::response(&format!("201 Created\r\nLocation: {}", request.text()), "")
    });
    let cache = Mock::named("a");
    let switch = SwitchConfig::reverse(origin.address)
        .listener("caches = []")
        .cache("a", cache.address)
        .start();
    put(&switch, "/<odd>", "/my file");
    put(&switch, "/<odd>", "https://site.test/page");
    switch.await_metric("l5_purges_total", 1);
    assert_eq!(purges(&cache), ["http://site.test/page"]);
}
