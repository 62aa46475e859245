//! Files that the switch joins from slices.

use harness::*;
use rustix::process::Signal;

use super::{Farm, SLICE, SLICE_RULE, await_digests, read_rest};
use crate::https::Secure;

const LEN: usize = 20 * SLICE + 1000;

fn path(rest: &str) -> String {
    format!("/{LEN}/{rest}")
}

#[test]
fn the_farm_shares_a_file_evenly_and_the_origin_sends_it_once() {
    let Farm { origin, switch, caches, .. } = Farm::new("a b c", SLICE_RULE);
    let clients = [(); 6].map(|()| {
        let mut client = switch.connect();
        client.ask(&format!("GET {}", path("f")), "Accept-Encoding: gzip");
        client
    });
    for mut client in clients {
        let response = client.read();
        assert!(response.status() == 200 && *response.body == *origin.file(LEN));
        assert_eq!(
            ["etag", "l5-slice", "content-range"].map(|it| response.field(it)),
            ["\"v0\"", "", ""]
        );
        assert_eq!(client.get("/missing").status(), 404);
    }
    assert_eq!(origin.take_sent(), LEN);
    await_digests(&switch, 21);
    assert!(
        caches
            .iter()
            .all(|it| switch.metric(&format!("l5_cache_digest_objects cache={}", it.name)) == 7.0)
    );
    assert_eq!(switch.metric("l5_responses_total class=2xx"), 6.0);
    assert_eq!(switch.metric("l5_read_ahead_bytes"), 0.0);

    let url = format!("site.test{}", path("f"));
    let shares = switch.json(&["explain", &url])["slices"].as_array().unwrap().clone();
    assert!(shares.len() == 3 && shares.iter().all(|it| it["slices"] == 7 && it["listed"] == 7));
    assert!(switch.l5(&["explain", &url]).unwrap().contains("0, 3, 6, 9, 12, 15, 18"));
}

#[test]
fn ranges_and_conditions_are_answered_as_the_rfc_says_from_cold_and_from_warm() {
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a b", SLICE_RULE);
    let file = origin.file(LEN);
    let modified = "Mon, 01 Jan 2024 00:00:00 GMT";
    let cases = [
        ("Range: bytes=0-0", 206, 0..1),
        ("Range: bytes=65535-65536", 206, 65535..65537),
        ("Range: bytes=65536-131071", 206, 65536..131_072),
        ("Range: bytes=70000-300000", 206, 70000..300_001),
        ("Range: bytes=1310800-", 206, 1_310_800..LEN),
        ("Range: bytes=5-99999999", 206, 5..LEN),
        ("Range: bytes=-2000", 206, LEN - 2000..LEN),
        ("Range: bytes=99999999-,7-8", 206, 7..9),
        ("Range: bytes=9-1", 200, 0..LEN),
        ("Range: bytes=1311720-", 416, 0..0),
        ("Range: bytes=99999999-", 416, 0..0),
        ("Range: bytes=70000-70001\nIf-Range: \"v0\"", 206, 70000..70002),
        (&format!("Range: bytes=1-2\nIf-Range: {modified}"), 206, 1..3),
        ("Range: bytes=70000-\nIf-Range: \"old\"", 200, 0..LEN),
        ("Range: bytes=99999999-\nIf-Range: \"old\"", 200, 0..LEN),
        ("If-None-Match: W/\"v0\"", 304, 0..0),
        ("If-None-Match: \"old\"", 200, 0..LEN),
        (&format!("If-Modified-Since: {modified}"), 304, 0..0),
        ("If-Match: \"old\"", 412, 0..0),
    ];
    let mut client = switch.connect();
    for (number, (fields, status, bytes)) in cases.iter().enumerate() {
        for oddity in ["", "", "chunked/"] {
            let response = client.get_with(&path(&format!("{oddity}{number}")), fields);
            let content_range = match status {
                206 => format!("bytes {}-{}/{LEN}", bytes.start, bytes.end - 1),
                416 => format!("bytes */{LEN}"),
                _ => String::new(),
            };
            assert_eq!(
                (response.status(), response.field("content-range")),
                (*status, content_range),
                "{fields}"
            );
            assert!(response.body == file[bytes.clone()], "{fields}");
        }
    }
    let head = client.ask(&format!("HEAD {}", path("head")), "Range: bytes=0-1").read_head();
    assert_eq!((head.status(), head.field("content-length")), (200, LEN.to_string()));

    let response = client.get_with(&path("parts"), "Range: bytes=200000-300000, 1-2");
    let boundary = response.field("content-type").replace("multipart/byteranges; boundary=", "");
    let part = |first: usize, last: usize| {
        let head = format!(
            "\r\n--{boundary}\r\nContent-Range: bytes {first}-{last}/{LEN}\r\nContent-Type: application/octet-stream\r\n\r\n"
        );
        [head.as_bytes(), &file[first..=last]].concat()
    };
    assert!(
        response.body
            == [part(200_000, 300_000), part(1, 2), format!("\r\n--{boundary}--\r\n").into()]
                .concat()
    );
    assert_eq!(
        switch.metric("l5_version_conflicts_total") + switch.metric("l5_cache_ejections_total"),
        0.0
    );
}

#[test]
fn a_range_costs_the_origin_only_its_slices() {
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a b", SLICE_RULE);
    switch
        .connect()
        .get_with(&path("f"), &format!("Range: bytes={}-{}", 9 * SLICE + 5, 10 * SLICE + 5));
    assert_eq!(origin.take_sent(), 2 * SLICE);
}

#[test]
fn files_of_any_length_from_any_origin_come_whole_and_are_kept() {
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a b", SLICE_RULE);
    let mut client = switch.connect();
    for len in [0, 1, SLICE - 1, SLICE, SLICE + 1, 3 * SLICE] {
        for oddity in ["usual", "whole", "bare", "dated", "gzip", "chunked", "whole/chunked"] {
            let path = format!("/{len}/{oddity}");
            for is_warm in [false, true] {
                origin.take_sent();
                let response = client.get(&path);
                assert!(response.status() == 200 && *response.body == *origin.file(len), "{path}");
                assert_eq!(
                    response.field("content-encoding") == "gzip",
                    oddity == "gzip",
                    "{path}"
                );
                assert!(!is_warm || origin.take_sent() == 0, "{path}");
            }
            let last = client.get_with(&path, "Range: bytes=-1");
            assert!(
                len == 0 || origin.file(len).ends_with(&last.body) && !last.body.is_empty(),
                "{path}"
            );
        }
    }
}

#[test]
fn old_slices_and_new_are_never_joined() {
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a b", SLICE_RULE);
    let old = origin.file(LEN);
    switch.connect().get_with(&path("start"), "Range: bytes=0-0");
    switch.connect().get_with(&path("end"), "Range: bytes=1000000-");
    origin.change();

    // The response has begun with the old version, which the origin no longer has.
    let mut client = switch.connect();
    assert_eq!(
        client.ask(&format!("GET {}", path("start")), "").read_head().field("etag"),
        "\"v0\""
    );
    let body = read_rest(&mut client, LEN);
    assert!(body.len() <= SLICE && old.starts_with(&body));
    assert!(*switch.get(&path("start")).body == *origin.file(LEN));

    // This one begins with the new version, so the origin can stand in for the old slices.
    assert!(*switch.get(&path("end")).body == *origin.file(LEN));
    assert!(switch.metric("l5_version_conflicts_total") >= 2.0);
}

#[test]
fn a_purge_removes_every_slice_even_after_a_restart_or_says_that_it_cannot() {
    let Farm { origin, switch, config, caches, parent } = Farm::new("a b", SLICE_RULE);
    let url = format!("site.test{}", path("f"));
    let purge_and_check = |switch: &Switch| {
        origin.change();
        assert_eq!(switch.l5(&["purge", &url]).unwrap(), "a: purged\nb: purged\n");
        let tail = switch.connect().get_with(&path("f"), "Range: bytes=1000000-");
        assert!(tail.body == origin.file(LEN)[1_000_000..]);
        assert!(*switch.get(&path("f")).body == *origin.file(LEN));
        assert_eq!(switch.metric("l5_version_conflicts_total"), 0.0);
    };
    switch.get(&path("f"));
    purge_and_check(&switch);
    drop(switch);
    let switch = config.start();
    await_digests(&switch, 21);
    purge_and_check(&switch);
    drop(switch);

    let silent = super::with_parent(SwitchConfig::reverse(origin.address), parent, SLICE_RULE);
    let switch = silent.cache("a", caches[0].address).start();
    assert!(switch.l5(&["purge", &url]).unwrap_err().contains("a: cannot purge"));
}

#[test]
fn a_cache_that_joins_a_warm_farm_makes_it_fetch_nothing_again() {
    let Farm { origin, switch, config, parent, caches: _caches, .. } =
        Farm::new("a b c d", SLICE_RULE);
    switch.get(&path("f"));
    await_digests(&switch, 21);
    let fifth = config.start_caches("e", &format!("--origin {parent}"));
    // A new process knows only what the digests say.
    drop(switch);
    let switch = config.reporting(&fifth).start();
    await_digests(&switch, 21);
    origin.take_sent();
    assert!(*switch.get(&path("f")).body == *origin.file(LEN));
    assert_eq!(origin.take_sent(), 0);
}

#[test]
fn a_download_is_whole_though_one_cache_dies_and_another_freezes() {
    const LARGE: usize = 24 << 20;
    let Farm { origin, switch, caches, .. } =
        Farm::with("a b c", "{ action = 'cache', slice = '256 KiB' }", |origin| {
            SwitchConfig::reverse(origin)
                .set("health.check_interval = '100ms'\nhealth.check_timeout = '500ms'")
        });
    let mut client = Wire::connect_narrow(switch.address);
    client.ask(&format!("GET /{LARGE}/f"), "").read_head();
    let mut body = client.read_bytes(1 << 20);
    caches[0].process.signal(Signal::KILL);
    caches[1].process.signal(Signal::STOP);
    body.extend(read_rest(&mut client, LARGE - body.len()));
    assert!(*body == *origin.file(LARGE), "{}", body.len());
}

#[test]
fn clients_that_stand_still_hold_no_more_than_read_ahead_and_stop_no_other() {
    const LARGE: usize = 16 << 20;
    let Farm { origin, switch, caches: _caches, .. } =
        Farm::with("a b", "{ action = 'cache', slice = '1 MiB' }", |origin| {
            SwitchConfig::reverse(origin).set("limits.read_ahead = '4 MiB'")
        });
    let idle = [(); 8].map(|()| {
        let mut client = Wire::connect_narrow(switch.address);
        client.ask(&format!("GET /{LARGE}/f"), "").read_head();
        client
    });
    eventually("read_ahead was used up", || {
        switch.metric("l5_limits_met_total limit=read_ahead") > 0.0
    });
    assert!(switch.metric("l5_read_ahead_bytes") <= f64::from(4 << 20));
    assert!(*switch.get(&format!("/{LARGE}/f")).body == *origin.file(LARGE));
    idle.into_iter().for_each(Wire::reset);
    switch.await_metric("l5_read_ahead_bytes", 0);
    switch.await_metric("l5_cache_in_flight_requests", 0);
}

#[test]
fn slices_are_joined_over_tls_and_http2_and_logged_as_one_request() {
    let origin = FileOrigin::default();
    let parent = free_address();
    let cache = Cache::before(parent, "");
    let log = tempfile::NamedTempFile::new().unwrap();
    let secure = Secure::with(&origin.mock, |config| {
        let config =
            config.set(&format!("access_log = {{ path = {:?}, format = 'json' }}", log.path()));
        super::with_parent(config, parent, SLICE_RULE).cache("a", cache.address)
    });
    let mut client = secure.http2();
    assert!(*client.get(&path("f")).body == *origin.file(LEN));
    assert!(*secure.http1().get(&path("f")).body == *origin.file(LEN));
    let stream = client.open(&format!("GET {}", path("f")), &[("if-none-match", "*")], true);
    assert_eq!(client.response(stream).status(), 304);

    let lines = || -> Vec<serde_json::Value> {
        let text = std::fs::read_to_string(&log).unwrap();
        let lines = text.lines().filter_map(|line| serde_json::from_str(line).ok());
        lines.filter(|line: &serde_json::Value| line["reason"] != "parent").collect()
    };
    eventually("three requests were logged", || lines().len() == 3);
    let mut logged = Vec::from_iter(
        lines().iter().map(|it| format!("{} {} {}", it["status"], it["bytes"], it["hit"])),
    );
    logged.sort();
    assert_eq!(
        logged,
        [format!("200 {LEN} false"), format!("200 {LEN} true"), "304 0 true".into()]
    );
}

#[test]
fn no_client_can_ask_a_cache_for_a_slice_by_its_name() {
    let Farm { origin, switch, caches: _caches, .. } =
        Farm::new("a", "{ action = 'cache', slice = '64 KiB', key_query = [] }");
    for end in ["bytes=0-65535", "bytes=0-65535?x"] {
        assert_eq!(switch.get(&path(&format!("f{end}"))).status(), 404);
    }
    assert_eq!(switch.metric("l5_requests_total reason=rule"), 2.0);
    assert!(*switch.get(&path("f")).body == *origin.file(LEN));
}

#[test]
fn a_cache_that_fetches_past_the_parent_is_asked_by_range() {
    let origin = FileOrigin::default();
    let cache = Cache::before(origin.address, "");
    let config =
        super::with_parent(SwitchConfig::reverse(origin.address), free_address(), SLICE_RULE);
    let mut switch = config.cache("a", cache.address).start();
    assert!(*switch.get(&path("f")).body == *origin.file(LEN));
    switch.process.await_output("cache a does not fetch through the parent listener");
    assert_eq!(
        origin.mock.requests().iter().filter(|it| it.target().contains("bytes=")).count(),
        1
    );
}

#[test]
fn an_origin_that_begins_to_ignore_ranges_is_not_asked_for_each_slice() {
    const LARGE: usize = 60 * SLICE;
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a", SLICE_RULE);
    let path = format!("/{LARGE}/f");
    switch.connect().get_with(&path, "Range: bytes=0-0");
    origin.begin_to_ignore_ranges();
    assert!(*switch.get(&path).body == *origin.file(LARGE));
    assert!(origin.mock.requests().len() < 25, "{}", origin.mock.requests().len());
    let parts = switch.connect().get_with(&path, "Range: bytes=5-99999,200000-200009").body;
    let has = |bytes: &[u8]| parts.windows(bytes.len()).any(|it| it == bytes);
    assert!(
        has(&origin.file(LARGE)[5..100_000])
            && has(&[b"\r\n\r\n", &origin.file(LARGE)[200_000..200_010]].concat())
    );
}

#[test]
fn no_request_makes_the_switch_think_that_a_cache_has_no_parent() {
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a", SLICE_RULE);
    for size in (65_000..65_500).step_by(20) {
        switch
            .connect()
            .get_with(&path(&size.to_string()), &format!("X-Large: {}", "x".repeat(size)));
    }
    assert!(switch.metric("l5_refusals_total reason=head_too_large") > 0.0);
    origin.take_sent();
    switch.connect().get_with(&path("f"), "Range: bytes=0-0");
    assert_eq!(origin.take_sent(), SLICE);
}

#[test]
fn downloads_that_want_a_slice_at_the_same_time_share_its_fetch_unless_it_may_be_personal() {
    for (control, fetches) in [("max-age=60", 1), ("private", 2)] {
        let origin = FileOrigin::default();
        let file = origin.file(2 * SLICE);
        let cache = Mock::scripted();
        let config =
            SwitchConfig::reverse(origin.address).set(&format!("rule = [{SLICE_RULE}]")).workers(2);
        let switch = config.cache("a", cache.address).start();
        let answer = |mut wire: Wire, slice: usize| {
            let range = format!("{}-{}", slice * SLICE, (slice + 1) * SLICE - 1);
            assert_eq!(wire.read().field("range"), format!("bytes={range}"));
            let fields = format!("ETag: \"a\"\r\nCache-Control: {control}\r\nConnection: close");
            let start =
                format!("206 Part\r\n{fields}\r\nContent-Range: bytes {range}/{}", file.len());
            wire.send(Message::response(&start, &file[slice * SLICE..][..SLICE]));
        };
        let begin = || {
            let mut client = switch.connect();
            client.ask("GET /f", "");
            answer(cache.accept(), 0);
            client.read_head();
            assert!(client.read_bytes(SLICE) == file[..SLICE]);
            client
        };
        // The leader's first slice lacks a byte, so its second is still one that is fetched ahead.
        let mut leader = switch.connect();
        leader.ask("GET /f", "");
        let mut first = cache.accept();
        first.read();
        let start = format!(
            "206 Part\r\nETag: \"a\"\r\nContent-Range: bytes 0-{}/{}",
            SLICE - 1,
            file.len()
        );
        let response = Message::response(&start, &file[..SLICE]);
        let (most, last_byte) = response.split_at(response.len() - 1);
        first.send(most);
        let second = cache.accept();
        let mut follower = begin();
        answer(second, 1);
        (1..fetches).for_each(|_| answer(cache.accept(), 1));
        assert!(follower.read_bytes(SLICE) == file[SLICE..]);
        first.send(last_byte);
        assert!(*leader.read().body == *file);
        assert_eq!(switch.metric("l5_shared_slices_total"), f64::from(2 - fetches));
    }
}
