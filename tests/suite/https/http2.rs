use std::io::ErrorKind;
use std::time::Duration;

use harness::*;

use super::Secure;

const INTERNAL_ERROR: u32 = 2;

#[test]
fn a_request_becomes_one_of_http1_and_its_response_loses_what_http2_forbids() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let fields = [
        ("cookie", "a=1"),
        ("accept", "*/*"),
        ("cookie", "b=2"),
        ("cookie", "c=3"),
        ("te", "trailers"),
    ];
    let stream = client.open("GET /page?q=1", &fields, true);
    let response = "HTTP/1.1 200 OK\r\nConnection: keep-alive, X-Hop\r\nKeep-Alive: timeout=5\r\nX-Hop: 1\r\n\
        Set-Cookie: a=1\r\nSet-Cookie: b=2\r\nX-Folded: a\r\n b\r\nTransfer-Encoding: chunked\r\n\r\n\
        2\r\npa\r\n2;x=y\r\nge\r\n0\r\nServer-Timing: db\r\nContent-Length: 9\r\n\r\n";
    let request = origin.accept().answer(response.as_bytes());
    assert!(
        request.head.starts_with("GET /page?q=1 HTTP/1.1\r\nHost: site.test\r\n"),
        "{}",
        request.head
    );
    assert!(request.head.contains("\r\ncookie: a=1; b=2; c=3\r\n"), "{}", request.head);
    assert_eq!([request.field("te"), request.field("x-forwarded-proto")], ["trailers", "https"]);
    assert!(request.field("via").starts_with("2.0 lbl5-"));
    let response = client.response(stream);
    let names: Vec<_> =
        response.head.lines().filter_map(|line| Some(line.split_once(':')?.0)).collect();
    assert_eq!(names, ["set-cookie", "set-cookie", "x-folded", "via"]);
    assert_eq!([response.text(), response.trailers], ["page", "server-timing: db"]);
}

#[test]
fn every_framing_of_a_response_ends_its_stream_properly() {
    let body = noise(1, 300_000);
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    for (method, response, expected) in [
        ("GET", ok(&body), &body[..]),
        (
            "GET",
            [b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", &*chunked(&body, 7001)]
                .concat(),
            &body,
        ),
        ("GET", [b"HTTP/1.0 200 OK\r\n\r\n", &*body].concat(), &body),
        ("GET", ok(""), &[]),
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n".into(), &[]),
        ("GET", b"HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n".into(), &[]),
    ] {
        let stream = client.open(&format!("{method} /"), &[], true);
        let mut server = origin.accept();
        let sender = std::thread::spawn(move || drop(server.answer(&response)));
        let response = client.response(stream);
        assert!(response.body == expected, "{}", response.head);
        assert!(response.status() == 200 || response.field("content-length").is_empty());
        sender.join().unwrap();
    }
}

#[test]
fn a_body_that_is_cut_resets_its_stream_and_no_other() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    for head in ["Content-Length: 9\r\n\r\npart", "Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n"]
    {
        let stream = client.open("GET /", &[], true);
        origin.accept().answer(format!("HTTP/1.1 200 OK\r\n{head}").as_bytes());
        let reply = client.finish(stream);
        assert_eq!(
            (reply.response.text(), reply.is_whole, reply.reset),
            ("part".into(), false, Some(INTERNAL_ERROR))
        );
    }
    drop(origin);
    assert_eq!(client.get("/").status(), 502);
}

#[test]
fn uploads_pass_with_a_length_or_without_and_with_trailers() {
    let origin = Mock::named("origin");
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let body = noise(1, 3 << 20);
    let length = body.len().to_string();
    for (fields, trailers, is_chunked) in [
        (vec![("content-length", &*length)], "", false),
        (vec![], "", true),
        (vec![("content-length", &length), ("trailer", "x-sum")], "x-sum: 1", true),
    ] {
        let stream = client.open("POST /", &fields, false);
        client.send_data(stream, b"", false);
        client.send_data(stream, &body, trailers.is_empty());
        if !trailers.is_empty() {
            client
                .send_fields(stream, &[("x-sum", "1"), ("host", "other"), ("l5_key", "x")], true)
                .unwrap();
        }
        assert_eq!(client.response(stream).status(), 200);
        let request = origin.requests().pop().unwrap();
        assert!(request.body == body);
        assert_eq!(
            (&*request.trailers, request.field("content-length").is_empty()),
            (trailers, is_chunked)
        );
    }
}

#[test]
fn interim_responses_pass_and_an_upload_may_be_refused_before_it_is_sent() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let fields = [("expect", "100-continue"), ("content-length", "4")];
    let stream = client.open("POST /", &fields, false);
    let mut server = origin.accept();
    server.read_head();
    server.send("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n");
    let interim = client.read_until(stream, |it| it.interim.len() == 2).unwrap().interim;
    assert_eq!((interim[0].status(), interim[1].field("link")), (100, "</a.css>".into()));
    client.send_data(stream, b"form", true);
    assert_eq!(server.read_bytes(4), b"form");
    server.send(ok("done"));
    assert_eq!(client.response(stream).text(), "done");

    let stream = client.open("POST /", &fields, false);
    server.read_head();
    server.send(Message::response("413 Too Large", "no"));
    assert_eq!(client.response(stream).status(), 413);
    assert!(server.is_closed());
}

#[test]
fn each_stream_is_routed_by_itself() {
    let origin = Mock::named("origin");
    let caches = ["a", "b"].map(Mock::named);
    let secure = Secure::with(&origin, |it| {
        it.set("routing.policy = 'hash'")
            .cache("a", caches[0].address)
            .cache("b", caches[1].address)
    });
    let mut client = secure.http2();
    let streams: Vec<_> =
        (0..40).map(|number| client.open(&format!("GET /{number}"), &[], true)).collect();
    let write = client.open("DELETE /other", &[], true);
    let answers: Vec<_> =
        streams.into_iter().map(|stream| client.response(stream).text()).collect();
    let mut http1 = secure.http1();
    assert_eq!(
        answers,
        Vec::from_iter((0..40).map(|number| http1.get(&format!("/{number}")).text()))
    );
    assert!(answers.contains(&"a".into()) && answers.contains(&"b".into()));
    assert_eq!(client.response(write).text(), "origin");
}

/// Sends until the peer has taken nothing for a while, and says how much that was.
fn fill(wire: &Wire, bytes: &[u8]) -> usize {
    use std::io::Write;
    let mut socket = wire.socket();
    socket.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let mut sent = 0;
    while sent < bytes.len() {
        match socket.write(&bytes[sent..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            written => sent += written.unwrap(),
        }
    }
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    sent
}

#[test]
fn a_stream_that_is_not_read_holds_back_its_origin_and_no_other_stream() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let slow = client.open("GET /large", &[], true);
    client.stop_reading(slow);
    let mut server = origin.accept();
    server.read();
    let before = secure.switch.process.memory("VmRSS");
    let body = noise(1, 48 << 20);
    let response = ok(&body);
    let sent = fill(&server, &response);
    assert!(sent < 24 << 20, "{sent}");
    assert!(secure.switch.process.memory("VmRSS") < before + (3 << 20));

    let other = client.open("GET /small", &[], true);
    let mut second = origin.accept();
    let sender = std::thread::spawn(move || drop(second.answer(&ok(noise(2, 200_000)))));
    assert!(client.response(other).body == noise(2, 200_000));
    sender.join().unwrap();
    client.resume_reading(slow);
    let sender = std::thread::spawn(move || _ = server.send(&response[sent..]));
    assert!(client.response(slow).body == body);
    sender.join().unwrap();
}

#[test]
fn an_upload_that_is_not_read_shuts_its_own_window_and_no_other() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let stalled = client.open("POST /stalled", &[], false);
    let _deaf = origin.accept();
    let mut second = None;
    let mut sent = 0;
    // Each round trip of the other upload lets any update of the window arrive.
    while second.is_none() || client.window(stalled) > 0 {
        let len = client.window(stalled);
        client.send_data(stalled, &vec![0; len], false);
        sent += len;
        assert!(sent < 24 << 20);
        let other = client.open("POST /other", &[], false);
        client.send_data(other, &[1; 20_000], true);
        assert_eq!(
            second.get_or_insert_with(|| origin.accept()).answer(&ok("")).body.len(),
            20_000
        );
        client.response(other);
    }
}

#[test]
fn a_cancelled_read_frees_its_origin_but_a_write_is_seen_through() {
    let origin = Mock::scripted();
    let cache = Mock::named("cache");
    let secure = Secure::with(&origin, |it| {
        it.cache("a", cache.address).tables("[[rule]]\naction = 'bypass'")
    });
    let mut client = secure.http2();
    let read = client.open("GET /page", &[], true);
    let mut server = origin.accept();
    server.read();
    client.cancel(read).unwrap();
    assert!(server.is_closed());

    let write = client.open("DELETE /page", &[], true);
    let mut server = origin.accept();
    server.read();
    client.cancel(write).unwrap();
    drop(client);
    server.send(ok(""));
    eventually("the page was purged", || !cache.requests().is_empty());
    assert_eq!(cache.requests()[0].field("l5-key"), "https://site.test/page");
}

#[test]
fn an_idle_connection_is_sent_away_and_a_stalled_stream_is_reset() {
    let origin = Mock::serving(|_| ok(noise(1, 100_000)));
    let secure = Secure::with(&origin, |it| {
        it.set("limits.client_idle = '200ms'\nlimits.stall_timeout = '300ms'")
    });
    let mut client = secure.http2();
    let stream = client.open("GET /", &[], true);
    client.stop_reading(stream);
    assert_eq!(client.finish(stream).reset, Some(INTERNAL_ERROR));
    assert_eq!(client.read_to_close(), Some((stream, 0)));
    for limit in ["client_idle", "stall_timeout"] {
        assert_eq!(secure.switch.metric(&format!("l5_limits_met_total limit={limit}")), 1.0);
    }
}

#[test]
fn streams_past_the_limit_are_refused_at_once_and_idle_connections_make_room() {
    let origin = Mock::scripted();
    let secure = Secure::with(&origin, |it| it.set("limits.streams = 1\nlimits.connections = 1"));
    let mut client = secure.http2();
    let first = client.open("GET /", &[], true);
    let mut server = origin.accept();
    assert_eq!(client.get("/").status(), 503);
    server.answer(&ok("first"));
    assert_eq!(client.response(first).text(), "first");

    let mut newcomer = secure.http2();
    assert_eq!(client.read_to_close().map(|(_, code)| code), Some(0));
    let stream = newcomer.open("GET /", &[], true);
    server.answer(&ok("second"));
    assert_eq!(newcomer.response(stream).text(), "second");
}
