use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use harness::{Branch, Cache, Message, Mock, NewsSite, Wire, eventually, noise};
use rustix::process::Signal;

use super::{make_eager, news_site};

const PAGE: &str = "/1/1";
const BY_NOTICE: &str = "--pages /* --poll 0s";
const NEVER_EAGER: &str = "--eager-memory 1KB";

/// The bytes on the link for what `act` does.
fn cost(branch: &Branch, act: impl FnOnce()) -> usize {
    let before = branch.link.bytes();
    act();
    branch.link.bytes() - before
}

#[track_caller]
fn await_pushes(cache: &Cache, count: f64) {
    eventually("a push came", || cache.metric("l5_link_pushes_total") >= count);
}

#[test]
fn a_lazy_page_is_validated_at_each_request_and_comes_as_a_delta() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, NEVER_EAGER, "--pages /1/* --pages /2/*");
    let get = |target: &str, status: &str| {
        cost(&branch, || {
            let response = branch.cache.get(target);
            assert_eq!(site.version_in(target, &response), site.version(target));
            assert!(response.field("cache-status").ends_with(status), "{}", response.head);
        })
    };
    let whole = get(PAGE, "fwd=uri-miss; fwd-status=200; stored; detail=lazy");
    assert!(get(PAGE, "fwd=stale; fwd-status=304; stored; detail=lazy") < 700);
    assert_eq!(site.origin.requests()[1].field("if-none-match"), "\"0\"");
    site.change(PAGE);
    assert!(get(PAGE, "fwd=stale; fwd-status=200; stored; detail=lazy") < whole / 6);
    assert!(get("/1/2", "detail=lazy") < whole / 3);
    assert!(get("/2/1", "detail=lazy") > whole * 2 / 3);
    assert_eq!(branch.gateway.metric("l5_gateway_classes"), 2.0);
    get("/3/1", "stored");
}

#[test]
fn a_page_is_held_against_the_clients_conditions_and_range() {
    for cache_flags in [NEVER_EAGER, ""] {
        let site = news_site();
        let branch = Branch::start(site.origin.address, cache_flags, BY_NOTICE);
        let mut client = branch.cache.connect();
        assert_eq!(client.get_with(PAGE, "Range: bytes=0-3").text(), "<!--");
        if cache_flags.is_empty() {
            make_eager(&branch.cache, PAGE);
        }
        assert_eq!(client.get_with(PAGE, "Range: bytes=5-5").text(), "0");
        assert_eq!(client.get_with(PAGE, "If-None-Match: \"0\"").status(), 304);
        assert_eq!(site.version_in(PAGE, &client.get_with(PAGE, "If-None-Match: \"7\"")), 0);
    }
}

#[test]
fn an_eager_page_is_served_without_asking_and_a_notice_brings_a_delta() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", BY_NOTICE);
    let other = Cache::before(branch.link.address, "--via-gateway");
    [&branch.cache, &other].into_iter().for_each(|cache| make_eager(cache, PAGE));
    let asked = site.origin.requests().len();
    assert!(branch.cache.get(PAGE).field("cache-status").ends_with("hit; detail=eager"));

    site.change(PAGE);
    let cost = cost(&branch, || {
        assert!(branch.gateway.notify("/1/*").text().ends_with("fetched again: 1.\n"));
        [&branch.cache, &other].into_iter().for_each(|cache| await_pushes(cache, 2.0));
    });
    assert!(cost < 6000, "{cost}");
    for response in [branch.cache.get(PAGE), other.get(PAGE)] {
        assert!(response.is_hit() && site.version_in(PAGE, &response) == 1);
    }
    assert_eq!(site.origin.requests().len(), asked + 1);
}

#[test]
fn polling_finds_a_change_that_nobody_announces() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", "--pages /* --poll 30ms");
    make_eager(&branch.cache, PAGE);
    eventually("it polled", || branch.gateway.metric("l5_gateway_checks_total") > 3.0);
    assert_eq!(branch.gateway.metric("l5_gateway_pushes_total"), 1.0);
    site.change(PAGE);
    await_pushes(&branch.cache, 2.0);
    assert_eq!(site.version_in(PAGE, &branch.cache.get(PAGE)), 1);
}

#[test]
fn a_page_that_changes_more_than_it_is_read_turns_lazy_and_back() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", BY_NOTICE);
    make_eager(&branch.cache, PAGE);
    for pushes in 2.. {
        site.change(PAGE);
        branch.gateway.notify(PAGE);
        await_pushes(&branch.cache, pushes.into());
        if branch.cache.metric("l5_link_eager_pages") == 0.0 {
            break;
        }
        assert!(pushes < 40);
    }
    eventually("it was let go", || branch.gateway.metric("l5_gateway_watched_pages") == 0.0);
    assert!(!branch.cache.get(PAGE).is_hit());
    make_eager(&branch.cache, PAGE);
}

#[test]
fn a_partition_ends_the_serving_of_a_page_when_its_lease_does() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", "--pages /* --poll 0s --lease 1s");
    make_eager(&branch.cache, PAGE);
    branch.link.partition(true);
    site.change(PAGE);
    branch.gateway.notify(PAGE);
    let mut client = branch.cache.connect();
    eventually("the lease ran out", || {
        client.get_with(PAGE, "Cache-Control: only-if-cached").status() == 504
    });
    branch.link.partition(false);
    assert_eq!(site.version_in(PAGE, &client.get(PAGE)), 1);
}

#[test]
fn a_push_that_is_lost_ends_every_subscription() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", "--pages /* --poll 0s --lease 1h");
    make_eager(&branch.cache, PAGE);
    branch.link.lose_next_answer();
    site.change(PAGE);
    branch.gateway.notify(PAGE);
    eventually("it noticed", || branch.cache.metric("l5_link_lost_sessions_total") == 1.0);
    assert_eq!(site.version_in(PAGE, &branch.cache.get(PAGE)), 1);
    make_eager(&branch.cache, PAGE);
}

#[test]
fn a_push_that_is_changed_on_the_way_is_not_believed() {
    // Amid noise, compression leaves the field as it is for the link to find.
    let has_changed = Arc::new(AtomicBool::new(false));
    let seen = has_changed.clone();
    let origin = Mock::serving(move |_| match seen.load(SeqCst) {
        true => Message::response("200 OK\r\nX-Price: 17|42", noise(2, 100_000)),
        false => Message::response("200 OK", "old"),
    });
    let mut branch = Branch::start(origin.address, "", BY_NOTICE);
    make_eager(&branch.cache, PAGE);
    branch.link.spoil(b"17|42", b"99|99");
    has_changed.store(true, SeqCst);
    branch.gateway.notify(PAGE);
    branch.cache.process.await_output("it is not signed with this end's key");
    assert_eq!(branch.cache.metric("l5_link_pushes_total"), 1.0);
}

#[test]
fn a_write_a_purge_or_a_reload_gets_the_new_page_at_once() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", BY_NOTICE);
    let other = Cache::before(branch.link.address, "--via-gateway");
    for (start, fields) in [("POST", ""), ("PURGE", ""), ("GET", "Cache-Control: no-cache")] {
        [&branch.cache, &other].into_iter().for_each(|cache| make_eager(cache, PAGE));
        let version = site.change(PAGE);
        let mut client = branch.cache.connect();
        assert_eq!(client.ask(&format!("{start} {PAGE}"), fields).read().status(), 200);
        assert_eq!(site.version_in(PAGE, &client.get(PAGE)), version, "{start}");
        eventually("the other cache had it", || site.version_in(PAGE, &other.get(PAGE)) == version);
    }
}

#[test]
fn a_page_that_the_gateway_cannot_check_is_no_longer_served() {
    let is_down = Arc::new(AtomicBool::new(false));
    let seen = is_down.clone();
    let site = NewsSite::start(move |_, response| match seen.load(SeqCst) {
        true => Message::response("503 Down", "down"),
        false => response,
    });
    let branch = Branch::start(site.origin.address, "", "--pages /* --poll 30ms");
    make_eager(&branch.cache, PAGE);
    is_down.store(true, SeqCst);
    eventually("the error showed", || branch.cache.get(PAGE).status() == 503);
}

#[test]
fn a_personal_response_is_never_a_base_or_pushed() {
    let origin = Mock::serving(|request| {
        let fields = match request.target() {
            "/private" => "Cache-Control: private",
            "/cookie" => "Set-Cookie: a=1",
            "/vary" => "Vary: X-User",
            "/surrogate" => "Surrogate-Control: no-store",
            _ => "Cache-Control: no-cache",
        };
        Message::response(&format!("200 OK\r\n{fields}"), "yours")
    });
    let branch = Branch::start(origin.address, "", BY_NOTICE);
    let mut client = branch.cache.connect();
    let requests = [
        ("/private", ""),
        ("/cookie", ""),
        ("/vary", ""),
        ("/surrogate", ""),
        ("/", "Cookie: user=1"),
        ("/", "Authorization: Basic eDp4"),
        ("/", "Cache-Control: no-store"),
    ];
    for (target, fields) in requests.repeat(4) {
        assert!(!client.get_with(target, fields).is_hit());
    }
    assert_eq!(branch.gateway.metric("l5_gateway_responses_total as=blocks"), 28.0);
    assert_eq!(branch.gateway.metric("l5_gateway_classes"), 0.0);
    assert_eq!(branch.cache.metric("l5_link_page_bytes"), 0.0);
}

#[test]
fn a_client_with_a_cookie_gets_the_eager_page_only_if_it_is_public() {
    let origin = Mock::serving(|request| {
        let control = if request.target() == "/public" { "public, no-cache" } else { "no-cache" };
        let head = format!("200 OK\r\nCache-Control: {control}\r\nETag: \"same\"");
        match request.field("if-none-match").is_empty() {
            true => Message::response(&head, format!("for {}", request.field("cookie"))),
            false => b"HTTP/1.1 304 Not Modified\r\n\r\n".into(),
        }
    });
    let branch = Branch::start(origin.address, "", BY_NOTICE);
    for (target, expected) in [("/", "for user=1"), ("/public", "for ")] {
        make_eager(&branch.cache, target);
        assert_eq!(branch.cache.connect().get_with(target, "Cookie: user=1").text(), expected);
        assert_eq!(branch.cache.get(target).text(), "for ");
    }
}

#[test]
fn what_is_pushed_was_fetched_for_nobody() {
    let origin = Mock::serving(|request| {
        Message::response(
            "200 OK\r\nCache-Control: public",
            format!("for {}", request.field("x-user")),
        )
    });
    let branch = Branch::start(origin.address, "", BY_NOTICE);
    let mut client = Wire::connect(branch.cache.address);
    (0..2).for_each(|_| assert_eq!(client.get_with("/", "X-User: 1").text(), "for 1"));
    await_pushes(&branch.cache, 1.0);
    assert_eq!(client.get("/").text(), "for ");
}

#[test]
fn a_body_too_large_for_a_page_goes_as_blocks() {
    let origin = Mock::serving(|_| {
        let head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
        [&head[..], &harness::chunked(&noise(1, 3 << 20), 50_000)].concat()
    });
    let branch = Branch::start(origin.address, "", BY_NOTICE);
    assert!(branch.cache.get("/").body == noise(1, 3 << 20));
    assert_eq!(branch.cache.metric("l5_link_responses_total as=blocks"), 1.0);
}

/// Gives the fields and the body that are set, and a 304 to any condition.
fn settable_origin(fields: &str) -> (Mock, impl Fn(&str, &str) + use<>) {
    let page = Arc::new(Mutex::new(Message::response(&format!("200 OK\r\n{fields}"), "old")));
    let served = page.clone();
    let origin = Mock::serving(move |request| match request.field("if-none-match").is_empty() {
        true => served.lock().unwrap().clone(),
        false => b"HTTP/1.1 304 Not Modified\r\n\r\n".into(),
    });
    (origin, move |head: &str, body: &str| *page.lock().unwrap() = Message::response(head, body))
}

#[test]
fn nothing_on_a_named_path_is_stored_for_its_own_lifetime() {
    let (origin, set) = settable_origin("");
    let branch = Branch::start(origin.address, "", BY_NOTICE);
    for (target, status, body) in [("/a", 200, "old"), ("/b", 404, "none"), ("/c", 301, "")] {
        set(&format!("{status} So\r\nCache-Control: max-age=600"), body);
        assert_eq!(branch.cache.connect().get_with(target, "Cookie: a=1").field("l5-link"), "");
        set("200 OK", "new");
        assert_eq!(branch.cache.get(target).text(), "new");
    }
}

#[test]
fn a_validator_that_misses_a_change_is_overruled() {
    for (tag, is_noticed, fields) in
        [("W/\"1\"", false, ""), ("\"1\"", true, ""), ("\"1\"", false, "Cache-Control: no-cache")]
    {
        let (origin, set) = settable_origin(&format!("ETag: {tag}"));
        let branch = Branch::start(
            origin.address,
            NEVER_EAGER,
            "--pages /* --allow 192.0.2.0/24 --allow 127.0.0.1",
        );
        branch.cache.get(PAGE);
        set(&format!("200 OK\r\nETag: {tag}"), "new");
        if is_noticed {
            let mut application = Wire::connect_from("127.0.0.9", branch.gateway.address);
            assert_eq!(application.ask(&format!("PURGE {PAGE}"), "").read().status(), 200);
        }
        assert_eq!(branch.cache.connect().get_with(PAGE, fields).text(), "new");
    }
}

#[test]
fn a_change_of_fields_alone_is_pushed() {
    let (origin, set) = settable_origin("Access-Control-Allow-Origin: *");
    let branch = Branch::start(origin.address, "", "--pages /* --poll 30ms");
    make_eager(&branch.cache, PAGE);
    set("200 OK\r\nAccess-Control-Allow-Origin: null", "old");
    await_pushes(&branch.cache, 2.0);
    assert_eq!(branch.cache.get(PAGE).field("access-control-allow-origin"), "null");
}

#[test]
fn a_page_stands_in_for_an_error_only_if_it_says_so() {
    for (control, status) in [("max-age=0, stale-if-error=600", 200), ("max-age=600", 502)] {
        let (origin, _) = settable_origin(&format!("Cache-Control: {control}"));
        let mut branch = Branch::start(origin.address, "", BY_NOTICE);
        make_eager(&branch.cache, PAGE);
        branch.gateway.process.kill();
        eventually("it noticed", || branch.cache.metric("l5_link_eager_pages") == 0.0);
        assert_eq!(branch.cache.get(PAGE).status(), status);
    }
}

#[test]
fn a_gateway_that_is_stopping_renews_no_lease() {
    let site = news_site();
    let branch = Branch::start(site.origin.address, "", "--pages /* --poll 0s --lease 1h");
    make_eager(&branch.cache, PAGE);
    let mut upload = Wire::connect(branch.gateway.address);
    upload.ask("POST /slow", "Content-Length: 9");
    let in_flight = || branch.gateway.metric("l5_gateway_in_flight_requests");
    eventually("the upload had begun", || in_flight() == 1.0);
    branch.gateway.process.signal(Signal::TERM);
    eventually("it noticed", || branch.cache.metric("l5_link_eager_pages") == 0.0);
    assert_eq!(upload.send("123456789").read().status(), 200);
}
