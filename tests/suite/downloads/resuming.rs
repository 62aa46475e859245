//! A body that is not sliced, and whose cache stops in the middle of it.

use harness::*;
use rustix::process::Signal;

use super::read_rest;
use crate::https::Secure;

const LEN: usize = 5 << 20;
const CUT_AT: usize = 300_001;
const ETAG: &str = "ETag: \"v0\"";

/// Answers the next request with this head and these bytes, and closes.
fn answer_in_part(cache: &Mock, head: &str, bytes: &[u8]) {
    let mut wire = cache.accept();
    wire.read();
    wire.send(dated(format!("HTTP/1.1 {head}\r\n\r\n").into())).send(bytes);
}

#[test]
fn the_rest_comes_from_the_origin_only_if_a_validator_proves_it_the_same() {
    let origin = FileOrigin::default();
    let cache = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address)
        .cache("a", cache.address)
        .tables("purge = false")
        .start();
    let file = origin.file(LEN);
    let modified = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT";
    for (number, (oddity, validator, is_whole)) in [
        ("usual", ETAG, true),
        ("chunked", ETAG, true),
        ("whole", ETAG, true),
        ("dated", modified, true),
        ("usual", "ETag: \"older\"", false),
        ("usual", "ETag: W/\"v0\"", false),
        ("gzip", ETAG, false),
        ("bare", "X-No: validator", false),
    ]
    .into_iter()
    .enumerate()
    {
        let mut client = switch.connect();
        client.ask(&format!("GET /{LEN}/{oddity}/{number}"), "If-None-Match: \"other\"");
        std::thread::scope(|scope| {
            let head = format!("200 OK\r\n{validator}\r\nContent-Length: {LEN}");
            let (cache, start) = (&cache, &file[..CUT_AT]);
            scope.spawn(move || answer_in_part(cache, &head, start));
            client.read_head();
            let body = read_rest(&mut client, LEN);
            assert!(
                body == file[..if is_whole { LEN } else { CUT_AT }],
                "{oddity} {validator}: {}",
                body.len()
            );
        });
        assert_eq!(is_whole && client.ask("POST /1", "").read().status() == 204, is_whole);
    }
    let first = &origin.mock.requests()[0];
    assert_eq!(
        [first.field("range"), first.field("if-none-match")],
        [format!("bytes={CUT_AT}-{}", LEN - 1), "".into()]
    );
}

#[test]
fn a_range_goes_on_where_it_was_cut_over_http2_too() {
    let origin = FileOrigin::default();
    let cache = Mock::scripted();
    let secure = Secure::with(&origin.mock, |config| config.cache("a", cache.address));
    let file = origin.file(LEN);
    let mut client = secure.http2();
    let stream = client.open(&format!("GET /{LEN}/f"), &[("range", "bytes=1000-400999")], true);
    let head = format!(
        "206 Part\r\n{ETAG}\r\nContent-Range: bytes 1000-400999/{LEN}\r\nContent-Length: 400000"
    );
    answer_in_part(&cache, &head, &file[1000..9000]);
    assert!(client.response(stream).body == file[1000..401_000]);
    assert_eq!((origin.take_sent(), secure.switch.metric("l5_resumptions_total")), (392_000, 1.0));
}

#[test]
fn a_frozen_cache_is_left_for_another_holder_and_with_no_validator_the_response_is_cut() {
    const LARGE: usize = 40 << 20;
    let origin = FileOrigin::default();
    let config = SwitchConfig::reverse(origin.address)
        .set("routing.digest_interval = '100ms'\nhealth.check_interval = '100ms'\nhealth.check_timeout = '500ms'");
    let caches = config.start_caches("a b", &format!("--origin {} --memory 1GiB", origin.address));
    let [usual, bare] = ["usual", "bare"].map(|it| format!("/{LARGE}/{it}"));
    for (cache, path) in [(0, &usual), (0, &bare), (1, &usual)] {
        caches[cache].get(path);
    }
    let switch = config.reporting(&caches).start();
    super::await_digests(&switch, 3);
    switch.l5(&["drain", "b"]).unwrap();
    let [mut resumed, mut cut] = [&usual, &bare].map(|path| {
        let mut client = Wire::connect_narrow(switch.address);
        assert_eq!(client.ask(&format!("GET {path}"), "").read_head().cache(), "a");
        client
    });
    switch.l5(&["drain", "--undo", "b"]).unwrap();
    origin.take_sent();
    caches[0].process.signal(Signal::STOP);
    let start = std::thread::spawn(move || read_rest(&mut cut, LARGE));
    assert!(*read_rest(&mut resumed, LARGE) == *origin.file(LARGE));
    assert_eq!(origin.take_sent(), 0);
    let start = start.join().unwrap();
    assert!(start.len() < LARGE && origin.file(LARGE).starts_with(&start));
    switch.await_metric("l5_cache_in_flight_requests", 0);
}
