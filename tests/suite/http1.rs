//! The corners of HTTP/1.x in which proxies have broken traffic.

use std::io::ErrorKind;

use harness::*;

/// A switch with no caches, its origin, and a client.
fn stage() -> (Switch, Mock, Wire) {
    let origin = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address)
        .listener("via = false\nforwarded_for = false")
        .start();
    let client = switch.connect();
    (switch, origin, client)
}

#[test]
fn a_get_that_loses_the_keep_alive_race_is_repeated_and_no_cache_is_blamed() {
    let cache = Mock::scripted();
    let switch = SwitchConfig::reverse(free_address()).cache("a", cache.address).start();
    let mut client = switch.connect();
    client.ask("GET /first", "");
    let mut upstream = cache.accept();
    upstream.answer(&ok(""));
    client.read();
    for _more_than_would_eject in 0..10 {
        client.ask("GET /again", "");
        upstream.read();
        drop(upstream);
        upstream = cache.accept();
        upstream.answer(&ok("again"));
        assert_eq!(client.read().text(), "again");
    }
    assert_eq!(
        [
            switch.metric("l5_cache_up"),
            switch.metric("l5_upstream_failures_total reason=closed_idle")
        ],
        [1.0, 10.0]
    );
}

#[test]
fn a_post_that_loses_the_keep_alive_race_is_not_repeated() {
    let (switch, origin, mut client) = stage();
    // Pipelined, so that the connection is fresh enough for the POST to take it.
    client.ask("GET /", "").ask("POST /", "Content-Length: 0");
    let mut upstream = origin.accept();
    upstream.answer(&ok(""));
    assert_eq!(upstream.read().method(), "POST");
    drop(upstream);
    assert_eq!([client.read().status(), client.read().status()], [200, 502]);
    assert_eq!(switch.metric("l5_upstream_connections_total"), 1.0);
}

#[test]
fn a_client_that_half_closes_gets_its_whole_reply() {
    let (switch, origin, mut client) = stage();
    client.ask("GET /", "").finish();
    let mut upstream = origin.accept();
    switch.await_metric("l5_client_connections", 1);
    upstream.answer(&ok(noise(1, 50_000)));
    assert!(client.read().body == noise(1, 50_000) && client.is_closed());
}

#[test]
fn expect_100_continue_is_between_the_client_and_the_origin() {
    let (_switch, origin, mut client) = stage();
    client.ask("POST /", "Expect: 100-continue\nContent-Length: 2048");
    let mut upstream = origin.accept();
    assert_eq!(upstream.read_head().field("expect"), "100-continue");
    upstream.send("HTTP/1.1 100 Continue\r\n\r\n");
    assert_eq!(client.read().status(), 100);
    client.send(noise(1, 2048));
    assert!(upstream.read_bytes(2048) == noise(1, 2048));
    upstream.send(ok("stored"));
    assert_eq!(client.read().text(), "stored");
}

#[test]
fn an_early_refusal_of_an_upload_reaches_the_client() {
    for origin_closes in [true, false] {
        let (_switch, origin, mut client) = stage();
        // Like most, this client reads nothing until it has sent everything.
        let uploader = std::thread::spawn(move || {
            client.ask("POST /", "Content-Length: 10000000").send(vec![0; 10_000_000]);
            (client.read(), client.is_closed())
        });
        let mut upstream = origin.accept();
        upstream.read_head();
        upstream.send(Message::response("401 Unauthorized", "no"));
        let upstream = (!origin_closes).then_some(upstream);
        let (response, closed) = uploader.join().unwrap();
        assert_eq!((response.status(), response.text(), closed), (401, "no".into(), true));
        assert!(
            upstream.is_none_or(|mut upstream| upstream.read_to_close().len() < 10_000_000),
            "it must not be pooled"
        );
    }
}

#[test]
fn an_early_success_lets_the_upload_go_on() {
    let (_switch, origin, mut client) = stage();
    client.ask("POST /", "Content-Length: 4");
    let mut upstream = origin.accept();
    upstream.read_head();
    upstream.send(ok("go on"));
    assert_eq!(client.read().text(), "go on");
    client.send("body").ask("GET /next", "");
    assert_eq!((upstream.read_bytes(4), upstream.read().target()), (b"body".to_vec(), "/next"));
}

#[test]
fn the_first_websocket_frames_are_not_lost() {
    let (_switch, origin, mut client) = stage();
    client.send(
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nclient's",
    );
    let mut upstream = origin.accept();
    let switching =
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    assert_eq!(
        upstream.answer(format!("{switching}server's").as_bytes()).field("upgrade"),
        "websocket"
    );
    assert_eq!((client.read().head, client.read_bytes(8)), (switching.into(), b"server's".into()));
    client.send(" next");
    assert_eq!(upstream.read_bytes(13), b"client's next");
}

#[test]
fn an_upgrade_that_is_declined_leaves_the_connection_http() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let mut client = switch.connect();
    assert_eq!(client.get_with("/", "Connection: Upgrade\nUpgrade: h2c").text(), "origin");
    assert_eq!(client.get("/").text(), "cache");
}

#[test]
fn an_upgrade_that_was_not_offered_is_refused() {
    let (_switch, origin, mut client) = stage();
    client.ask("GET /", "");
    origin.accept().answer(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n");
    assert_eq!(client.read().status(), 502);
}

#[test]
fn http_10_is_served_and_never_chunked() {
    let chunks = [&b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"[..], &chunked(&noise(1, 90_000), 40_000)].concat();
    let origin =
        Mock::serving(
            move |request| if request.target() == "/sized" { ok("sized") } else { chunks.clone() },
        );
    let switch = SwitchConfig::reverse(origin.address).start();
    for host in ["Host: a.test\r\n", ""] {
        let mut client = switch.connect();
        let kept = client
            .send(format!("GET /sized HTTP/1.0\r\n{host}Connection: keep-alive\r\n\r\n"))
            .read();
        assert_eq!(kept.field("connection"), "keep-alive");
        let response =
            client.send(format!("GET / HTTP/1.0\r\n{host}Connection: keep-alive\r\n\r\n")).read();
        assert_eq!((response.status(), response.field("transfer-encoding")), (200, String::new()));
        assert!(response.body == noise(1, 90_000));
    }
    assert_eq!(origin.requests()[3].field("host"), origin.address.to_string());
}

#[test]
fn pipelined_requests_for_different_caches_are_answered_in_order() {
    let slow = Mock::scripted();
    let quick = Mock::named("quick");
    let config = SwitchConfig::reverse(free_address()).set("routing.policy = 'hash'");
    let switch = config.cache("a", slow.address).cache("b", quick.address).start();
    let mut client = switch.connect();
    client
        .send(
            (0..12)
                .map(|number| format!("GET /{number} HTTP/1.1\r\nHost: a\r\n\r\n"))
                .collect::<String>(),
        )
        .finish();
    let mut upstream = slow.accept();
    let mut slow_ones = Vec::new();
    std::thread::scope(|scope| {
        let sender = upstream.sender();
        scope.spawn(|| {
            while let Ok(request) = upstream.try_read() {
                slow_ones.push(request.target().to_owned());
                upstream.send(ok(request.target()));
            }
        });
        let expected = |number| format!("http://a/{number}");
        let bodies: Vec<String> = (0..12).map(|_| client.read().text()).collect();
        let quick_ones: Vec<String> =
            quick.requests().iter().map(|request| request.target().to_owned()).collect();
        sender.socket().shutdown(std::net::Shutdown::Both).unwrap();
        assert!(
            (0..12)
                .map(expected)
                .map(|url| if quick_ones.contains(&url) { "quick".into() } else { url })
                .eq(bodies)
        );
    });
    assert!((1..12).contains(&slow_ones.len()));
}

#[test]
fn ntlm_pins_one_private_connection() {
    let origin = Mock::serving(|request| ok(request.peer.unwrap().to_string()));
    let cache = Mock::named("cache");
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let anonymous = || switch.connect().ask("POST /", "").read().text();
    let pooled = switch.connect().get_with("/", "Cache-Control: no-store").text();
    let [mut alice, mut bob] = [switch.connect(), switch.connect()];
    let hers = alice.get_with("/", "Authorization: NTLM a").text();
    let his = bob.get_with("/", "Authorization: negotiate b").text();
    assert!(hers != his && ![&hers, &his].contains(&&pooled));
    assert_eq!([alice.get("/").text(), bob.get("/").text()], [hers.clone(), his.clone()]);
    assert!(![&hers, &his].contains(&&anonymous()));
    drop((alice, bob));
    switch.await_metric("l5_client_connections", 0);
    assert!(![&hers, &his].contains(&&anonymous()));
}

#[test]
fn big_cookies_pass_both_ways_and_through_a_cache() {
    let origin = Mock::serving(|request| {
        Message::response(&format!("200 OK\r\nSet-Cookie: {}", request.field("cookie")), "")
    });
    let cache = Cache::before(origin.address, "");
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    for len in [8 << 10, 32 << 10, 60 << 10] {
        let cookie = "c".repeat(len);
        let response = switch.connect().get_with("/", &format!("Cookie: {cookie}"));
        assert!(response.field("set-cookie") == cookie && response.cache() == "a");
    }
    assert_eq!(
        switch.connect().get_with("/", &format!("Cookie: {}", "c".repeat(200_000))).status(),
        431
    );
}

#[test]
fn header_spelling_and_order_are_kept() {
    let (_switch, origin, mut client) = stage();
    let request = "GET / HTTP/1.1\r\nx-B: 1\r\nhOsT: a\r\nX-a: 2\r\nX-b: 3\r\nEmpty: \r\n\r\n";
    let response =
        "HTTP/1.1 299 Quite  Fine\r\nset-COOKIE: a\r\ncontent-LENGTH: 0\r\nSet-Cookie: b\r\n\r\n";
    client.send(request);
    assert_eq!(origin.accept().answer(response.as_bytes()).head, request);
    assert_eq!(client.read().head, response);
}

#[test]
fn a_body_ended_by_close_drains_to_a_slow_reader() {
    let (switch, origin, _) = stage();
    let mut client = Wire::connect_narrow(switch.address);
    let body = noise(1, 5_000_000);
    client.ask("GET /", "");
    let mut upstream = origin.accept();
    let response = [b"HTTP/1.1 200 OK\r\n\r\n", &body[..]].concat();
    std::thread::spawn(move || upstream.answer(&response));
    assert_eq!(client.read_head().field("connection"), "close");
    assert!(body.chunks(1000).all(|piece| client.read_bytes(1000) == piece));
    assert_eq!(client.read_to_close(), b"");
}

#[test]
fn a_length_on_head_or_304_promises_no_body() {
    let origin = Mock::serving(|request| match request.target() {
        "/last" => ok("last"),
        status => format!("HTTP/1.1 {} X\r\nContent-Length: 1000\r\n\r\n", &status[1..]).into(),
    });
    let switch = SwitchConfig::reverse(origin.address).start();
    let mut client = switch.connect();
    for start in ["HEAD /200", "GET /304", "GET /204"] {
        assert_eq!(client.ask(start, "").read_head().field("content-length"), "1000");
    }
    assert_eq!(
        (client.get("/last").text(), switch.metric("l5_upstream_connections_total")),
        ("last".into(), 1.0)
    );
}

#[test]
fn interim_responses_come_as_they_are_sent() {
    let (_switch, origin, mut client) = stage();
    client.ask("GET /", "");
    let mut upstream = origin.accept();
    upstream.read();
    for interim in
        ["HTTP/1.1 102 Processing\r\n\r\n", "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n"]
    {
        upstream.send(interim);
        assert_eq!(client.read().head, interim);
    }
    upstream.send(ok("final"));
    assert_eq!(client.read().text(), "final");
}

#[test]
fn chunked_uploads_and_trailers_pass_both_ways() {
    let (_switch, origin, mut client) = stage();
    let body = |sum| format!("4;x=\"y\"\r\ndata\r\n0\r\nSum: {sum}\r\n\r\n");
    client.ask("POST /", "Transfer-Encoding: chunked\nTE: trailers\nTrailer: Sum").send(body(1));
    let request = origin.accept().answer(
        format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{}", body(2)).as_bytes(),
    );
    assert_eq!(
        [request.text(), request.field("te"), request.trailers],
        ["data", "trailers", "Sum: 1"]
    );
    assert_eq!(client.read().trailers, "Sum: 2");
}

#[test]
fn malformed_chunks_go_no_further_in_either_direction() {
    let (switch, origin, mut client) = stage();
    client.ask("GET /", "");
    origin.accept().answer(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n");
    assert_eq!(client.read().status(), 502);

    let mut client = switch.connect();
    client.ask("POST /", "Transfer-Encoding: chunked");
    let mut upstream = origin.accept();
    upstream.read_head();
    assert_eq!(client.send("1\nGET /hidden HTTP/1.1\r\n\r\n").read().status(), 400);
    assert_eq!(upstream.read_to_close(), b"");
}

#[test]
fn an_event_stream_is_not_buffered_with_or_without_a_cache() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    for (accept, cache) in [("Accept: text/event-stream", ""), ("", "a")] {
        let mut client = switch.connect();
        client.ask("GET /", accept);
        let mut upstream = origin.accept();
        upstream.answer(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n");
        assert_eq!(client.read_head().cache(), cache);
        for event in ["data: 1\n\n", "data: 2\n\n"] {
            upstream.send(format!("9\r\n{event}\r\n"));
            assert_eq!(client.try_read_chunk().unwrap(), event.as_bytes());
        }
    }
}

#[test]
fn a_head_may_arrive_a_byte_at_a_time() {
    let (switch, origin, mut client) = stage();
    let trickle = |wire: &mut Wire, text: &str| {
        for byte in text.bytes() {
            // A round trip to the switch gives it time to read each byte alone.
            wire.send([byte]);
            get(switch.admin, "/health");
        }
    };
    let filler = "X-Filler: enough to pass the point where every byte is parsed\r\n";
    let request = format!("GET / HTTP/1.1\r\nHost: a\r\n{filler}\r\n");
    let response = format!("HTTP/1.1 204 OK\r\n{filler}\r\n");
    trickle(&mut client, &request);
    let mut upstream = origin.accept();
    assert_eq!(upstream.read().head, request);
    trickle(&mut upstream, &response);
    assert_eq!(client.read().head, response);
}

#[test]
fn odd_but_common_bytes_in_a_target_reach_the_origin_untouched() {
    let origin = Mock::named("page");
    let cache = Cache::before(origin.address, "");
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let mut client = switch.connect();
    for byte in (0x21..=0xffu8).filter(|&byte| byte != 0x7f) {
        for target in [[b"/a", &[byte][..], b"b"].concat(), [b"//./../%zz?", &[byte][..]].concat()]
        {
            let response = client
                .send([b"GET ", &target[..], b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat())
                .read();
            let seen = origin.requests().pop().unwrap();
            assert!(
                response.status() == 200
                    && seen.target().chars().eq(target.into_iter().map(char::from)),
                "{byte:#x}"
            );
        }
    }
}

#[test]
fn a_response_cut_short_can_be_told_from_a_whole_one() {
    let (switch, origin, _) = stage();
    for (version, framing, sign) in [
        ("1.1", "Content-Length: 9\r\n\r\nhalf", ErrorKind::UnexpectedEof),
        ("1.1", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", ErrorKind::UnexpectedEof),
        ("1.0", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", ErrorKind::ConnectionReset),
        ("1.1", "\r\nhalf", ErrorKind::ConnectionReset),
    ] {
        let mut client = switch.connect();
        client.send(format!("GET / HTTP/{version}\r\nHost: a\r\n\r\n"));
        let mut upstream = origin.accept();
        upstream.answer(format!("HTTP/1.1 200 OK\r\n{framing}").as_bytes());
        let head = client.read_head();
        upstream.reset();
        assert_eq!(client.try_read_body(head).unwrap_err().kind(), sign, "{framing:?}");
    }
    assert_eq!(switch.metric("l5_upstream_failures_total reason=cut"), 4.0);
}

#[test]
fn a_connection_whose_body_may_lie_unread_is_not_shared() {
    let (switch, origin, _) = stage();
    for (start, status) in [("GET /", "200 OK"), ("POST /", "404 Not Found")] {
        let mut client = switch.connect();
        client.send(format!("{start} HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nGET "));
        let mut upstream = origin.accept();
        upstream.answer(&Message::response(status, ""));
        client.read();
        switch.connect().ask("GET /another-clients", "");
        assert!(upstream.is_closed());
        origin.accept();
    }
}

#[test]
fn a_client_that_resets_frees_its_place_though_the_origin_is_silent() {
    let (switch, origin, mut client) = stage();
    client.ask("GET /", "");
    let _upstream = origin.accept();
    client.reset();
    switch.await_metric("l5_client_connections", 0);
}
