//! Requests that would mean something else in HTTP/1, and floods of frames.

use harness::*;

use super::Secure;

const ENHANCE_YOUR_CALM: u32 = 11;
const SMUGGLED: &str = "GET /smuggled HTTP/1.1\r\nHost: site.test\r\n\r\n";

fn is_refused(client: &mut Http2, stream: u32) -> bool {
    let reply = client.read_until(stream, |it| it.is_whole || it.reset.is_some());
    reply.map_or(true, |it| !it.is_whole || matches!(it.response.status(), 400 | 431))
}

#[test]
fn no_head_that_http1_would_read_otherwise_reaches_the_origin() {
    let origin = Mock::named("origin");
    let secure = Secure::before(&origin);
    let usual =
        [(":method", "GET"), (":scheme", "https"), (":authority", "site.test"), (":path", "/")];
    let replaced = [
        (":method", "GET / HTTP/1.1\r\nX:"),
        (":method", "GET /smuggled"),
        (":method", ""),
        (":method", "CONNECT"),
        (":path", "/ HTTP/1.1\r\nHost: a\r\n\r\nGET /smuggled"),
        (":path", "/a b"),
        (":path", "/a\tb"),
        (":path", "http://other.test/"),
        (":path", "other.test/"),
        (":path", "*"),
        (":path", ""),
        (":scheme", "ftp"),
        (":scheme", "http://other.test/#"),
        (":authority", "site.test\r\nX: y"),
        (":authority", "user@site.test"),
        (":authority", "site.test/x"),
        (":authority", ""),
    ];
    let large = "x".repeat(70_000);
    let added: [&[(&str, &str)]; 20] = [
        &[("x", "a\r\nTransfer-Encoding: chunked")],
        &[("x", "a\nb: c")],
        &[("x", "a\rb")],
        &[("x", "a\0b")],
        &[("x", " a")],
        &[("x: y\r\nz", "a")],
        &[("x y", "a")],
        &[("x\"", "a")],
        &[("", "a")],
        &[("Content-Length", "0")],
        &[("transfer-encoding", "chunked")],
        &[("connection", "close")],
        &[("upgrade", "websocket")],
        &[("te", "chunked")],
        &[("host", "other.test")],
        &[("content-length", "5")],
        &[("content-length", "+0")],
        &[(":path", "/second")],
        &[(":unknown", "a")],
        &[("x", &large)],
    ];
    let with_one_replaced =
        replaced.map(|new| usual.map(|old| if old.0 == new.0 { new } else { old }).to_vec());
    let with_one_missing = usual.map(|gone| usual.into_iter().filter(|it| *it != gone).collect());
    let with_more = added.map(|more| [&usual, more].concat());
    for fields in with_one_replaced.iter().chain(&with_one_missing).chain(&with_more) {
        let mut client = secure.http2();
        let stream = client.open_raw(fields, true).unwrap();
        assert!(is_refused(&mut client, stream), "{fields:.80?}");
    }
    assert_eq!(origin.requests().len(), 0);
    assert_eq!(secure.http2().get("/").status(), 200);
}

#[test]
fn a_body_that_belies_its_length_never_makes_a_whole_request() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    for (length, rest) in [("4", SMUGGLED), ("400", "")] {
        let mut client = secure.http2();
        let stream = client.open("POST /", &[("content-length", length)], false);
        client.send_data(stream, b"form", false);
        let mut server = origin.accept();
        let head = server.read_head();
        client.send_data(stream, rest.as_bytes(), true);
        assert!(is_refused(&mut client, stream));
        assert!(server.try_read_body(head).is_err());
    }
}

#[test]
fn a_body_stays_a_body_whatever_the_method_and_the_length() {
    let origin = Mock::named("origin");
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let body = format!("0\r\n\r\n{SMUGGLED}");
    for fields in [&[][..], &[("content-length", "0")]] {
        let stream = client.open("GET /", fields, false);
        client.send_data(stream, body.as_bytes(), true);
        client.finish(stream);
    }
    client.get("/last");
    let requests = origin.requests();
    assert_eq!(requests[0].text(), body);
    assert!(requests.iter().all(|request| request.target() != "/smuggled"));
}

#[test]
fn each_flood_ends_its_connection_and_no_other() {
    let origin = Mock::named("origin");
    let secure = Secure::before(&origin);
    let mut bystander = secure.http2();
    type Flood = fn(&mut Http2, u32) -> std::io::Result<()>;
    let floods: [Flood; 8] = [
        |client, _| client.try_open("GET /", &[], true).and_then(|stream| client.cancel(stream)),
        |client, _| client.send_frame(frame::PING, 0, 0, &[0; 8]),
        |client, _| client.send_frame(frame::SETTINGS, 0, 0, &[]),
        |client, _| client.send_frame(frame::PRIORITY, 0, 1, &[0; 5]),
        |client, _| client.send_frame(frame::WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1]),
        |client, _| client.send_frame(0xee, 0, 0, &[]),
        |client, number| {
            let kind = if number == 0 { frame::HEADERS } else { frame::CONTINUATION };
            client.send_frame(kind, 0, 1, &[0x82][..usize::from(number == 0)])
        },
        // Each request is malformed, so that it is the switch that resets.
        |client, _| client.try_open("GET /", &[("connection", "close")], true).map(drop),
    ];
    for (index, flood) in floods.into_iter().enumerate() {
        let mut client = secure.http2();
        let _ = (0..5000).try_for_each(|number| flood(&mut client, number));
        assert_eq!(
            client.read_to_close().map(|(_, code)| code),
            Some(ENHANCE_YOUR_CALM),
            "{index}"
        );
        assert_eq!(
            secure.switch.metric("l5_limits_met_total limit=control_frames"),
            index as f64 + 1.0
        );
        assert_eq!(bystander.get("/").status(), 200);
    }
}

#[test]
fn a_client_that_works_may_ping_and_cancel_without_end() {
    let origin = Mock::named("origin");
    let secure = Secure::with(&origin, |it| it.set("limits.control_frames = 100"));
    let mut client = secure.http2();
    for _ in 0..300 {
        client.send_frame(frame::PING, 0, 0, &[0; 8]).unwrap();
        let unwanted = client.open("GET /unwanted", &[], true);
        client.cancel(unwanted).unwrap();
        assert_eq!(client.get("/").status(), 200);
    }
}

#[test]
fn cancelled_writes_still_count_against_their_connection() {
    let origin = Mock::scripted();
    let secure = Secure::with(&origin, |it| it.set("limits.streams_per_connection = 2"));
    let mut client = secure.http2();
    let hold = |_| {
        let stream = client.open("DELETE /", &[], true);
        let server = origin.accept();
        client.cancel(stream).unwrap();
        server
    };
    let _servers = [(); 4].map(hold);
    let stream = client.open("DELETE /", &[], true);
    const REFUSED_STREAM: u32 = 7;
    assert_eq!(client.finish(stream).reset, Some(REFUSED_STREAM));
}

#[test]
fn a_client_that_reads_nothing_cannot_pile_up_cancelled_streams() {
    let origin = Mock::serving(|_| ok(noise(1, 32 << 20)));
    let secure = Secure::with(&origin, |it| {
        it.set("limits.control_frames = 100\nrule = [{ action = 'deny', path = '/denied' }]")
    });
    let mut client = secure.http2();
    let large = client.open("GET /", &[], true);
    for stream in [0, large] {
        client.send_frame(frame::WINDOW_UPDATE, 0, stream, &(1_u32 << 30).to_be_bytes()).unwrap();
    }
    // Each reset comes after its response was queued, and so is paid for.
    let limits_met = || secure.switch.metric("l5_limits_met_total limit=control_frames");
    for count in (1..1000).take_while(|_| limits_met() == 0.0) {
        let stream = client.open("GET /denied", &[], true);
        let is_answered =
            || secure.switch.metric("l5_refusals_total reason=denied") == f64::from(count);
        eventually("it was answered", || is_answered() || limits_met() > 0.0);
        client.cancel(stream).unwrap();
    }
    assert_eq!(limits_met(), 1.0);
}

#[test]
fn a_write_that_outlives_its_connection_still_counts_against_its_client() {
    let origin = Mock::scripted();
    let secure = Secure::with(&origin, |it| it.set("limits.connections_per_client = 1"));
    let mut client = secure.http2();
    client.open("DELETE /", &[], true);
    let mut server = origin.accept();
    drop(client);
    let connect = || secure.authority.client().try_connect(secure.switch.address, "site.test");
    assert!((0..20).all(|_| connect().is_err()));
    server.answer(&ok(""));
    eventually("the client was let in", || connect().is_ok());
}
