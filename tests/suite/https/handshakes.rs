//! TLS itself, and HTTP/1 over it.

use std::io::Write;
use std::net::TcpStream;

use harness::*;

use super::Secure;

#[test]
fn both_versions_work_and_resume_at_any_worker_and_after_a_reload() {
    let origin = Mock::named("origin");
    let Secure { authority, config, switch } = Secure::with(&origin, |it| it.workers(4));
    for (client, version) in
        [(authority.client(), "TLSv1_3"), (authority.client_of_tls12(), "TLSv1_2")]
    {
        for round in 0..20 {
            if round == 10 {
                switch.reload(&config);
            }
            let mut wire = client.connect(switch.address, "site.test");
            assert_eq!(wire.get("/").text(), "origin");
            let session = wire.session();
            assert_eq!(session.protocol_version().unwrap().as_str(), Some(version));
            let kind = format!("{:?}", session.handshake_kind().unwrap());
            assert_eq!(kind, if round == 0 { "Full" } else { "Resumed" });
        }
    }
    assert_eq!(switch.metric("l5_tls_handshakes_total outcome=resumed"), 38.0);
}

#[test]
fn alpn_prefers_http2_unless_it_is_turned_off() {
    let origin = Mock::named("origin");
    for (setting, chosen) in [("", "h2"), ("http2 = false", "http/1.1")] {
        let secure = Secure::with(&origin, |it| it.listener(setting));
        let client = secure.authority.client().offering(&["http/1.1", "h2"]);
        let wire = client.connect(secure.switch.address, "site.test");
        assert_eq!(wire.session().alpn_protocol(), Some(chosen.as_bytes()));
    }
}

#[test]
fn large_bodies_pass_whole_in_both_directions_and_requests_may_be_pipelined() {
    let origin = Mock::serving(|request| ok(&request.body));
    let secure = Secure::before(&origin);
    let mut client = secure.http1();
    for len in [1, 4096, 16_384, 65_537, 8 << 20] {
        let body = noise(len as u64, len);
        client.ask("PUT /", &format!("Content-Length: {len}")).send(&body);
        assert!(client.read().body == body, "{len}");
    }
    // They share one record, so the socket has nothing more to say after the first.
    client.send("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx".repeat(300));
    (0..300).for_each(|_| assert_eq!(client.read().text(), "x"));
}

#[test]
fn only_a_whole_body_ends_with_the_close_that_tls_vouches_for() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    for is_whole in [true, false] {
        let mut client = secure.http1();
        client.ask("GET /", "");
        let mut server = origin.accept();
        server.answer(b"HTTP/1.1 200 OK\r\n\r\npart");
        let head = client.read_head();
        if is_whole {
            drop(server)
        } else {
            server.reset()
        }
        assert_eq!(
            client.try_read_body(head).map(|it| it.text()).ok(),
            is_whole.then(|| "part".into())
        );
    }
}

#[test]
fn a_websocket_passes_both_ways_and_ends_cleanly() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http1();
    client.ask("GET /chat", "Connection: Upgrade\nUpgrade: websocket");
    let mut server = origin.accept();
    server.answer(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhello");
    assert_eq!((client.read().status(), client.read_bytes(5)), (101, b"hello".into()));
    client.send("there");
    assert_eq!(server.read_bytes(5), b"there");
    let sender = std::thread::spawn(move || _ = server.send(noise(1, 8 << 20)));
    assert!(client.read_to_close() == noise(1, 8 << 20));
    sender.join().unwrap();
}

#[test]
fn plain_http_is_told_to_use_https_and_noise_is_counted() {
    let secure = Secure::before(&Mock::named("origin"));
    let response = secure.switch.get("/");
    assert!(response.status() == 400 && response.text().contains("https://"));
    secure.switch.connect().send([22, 3, 1, 0, 4, 9, 0, 0, 0]).read_to_close();
    secure.switch.await_metric("l5_tls_handshakes_total outcome=failed", 1);
}

#[test]
fn a_handshake_is_bounded_in_time() {
    let secure =
        Secure::with(&Mock::named("origin"), |it| it.set("limits.handshake_timeout = '100ms'"));
    for sent in [&[][..], &[22, 3, 1]] {
        assert!(secure.switch.connect().send(sent).is_closed());
    }
    assert_eq!(secure.switch.metric("l5_limits_met_total limit=handshake_timeout"), 2.0);
}

#[test]
fn handshakes_that_hang_make_way_for_new_ones() {
    let origin = Mock::named("origin");
    let secure = Secure::with(&origin, |it| {
        it.set("limits.handshakes = 4\nlimits.handshake_timeout = '1h'")
    });
    let mut established = secure.http1();
    established.get("/");
    let mut hanging: Vec<_> = (0..10).map(|_| secure.switch.connect()).collect();
    assert!(hanging[..6].iter_mut().all(Wire::is_closed));
    assert_eq!([secure.http1().get("/").status(), established.get("/").status()], [200; 2]);
    assert_eq!(secure.switch.metric("l5_limits_met_total limit=handshakes"), 7.0);
}

#[test]
fn a_proxy_header_may_come_before_the_handshake_and_counts_for_the_limits() {
    let origin = Mock::serving(|request| ok(request.field("x-forwarded-for")));
    let secure = Secure::with(&origin, |it| {
        it.set("limits.connections_per_client = 1")
            .listener("proxy_protocol_from = '127.0.0.0/8'\nallow = '192.0.2.0/24'")
    });
    let from = |client: &str| {
        let mut socket = TcpStream::connect(secure.switch.address).unwrap();
        write!(socket, "PROXY TCP4 {client} 192.0.2.9 1 443\r\n").unwrap();
        secure.authority.client().secure(socket, "site.test")
    };
    let mut first = from("192.0.2.1").unwrap();
    assert_eq!(first.get("/").text(), "192.0.2.1");
    assert!(from("192.0.2.1").is_err());
    assert_eq!(from("198.51.100.1").unwrap().get("/").status(), 403);
}

#[test]
fn a_forward_proxy_can_be_reached_over_tls() {
    let origin = Mock::named("origin");
    let authority = Authority::default();
    let switch = SwitchConfig::forward()
        .listener(&format!("tls = true\nconnect_ports = {}", origin.address.port()))
        .listener(&authority.issue("proxy.test").settings())
        .start();
    let mut client =
        authority.client().offering(&["h2", "http/1.1"]).connect(switch.address, "proxy.test");
    assert_eq!(client.get(&format!("http://{}/", origin.address)).text(), "origin");
    assert_eq!(client.ask(&format!("CONNECT {}", origin.address), "").read_head().status(), 200);
    assert_eq!(client.get("/").text(), "origin");
    assert_eq!(origin.requests()[0].field("x-forwarded-proto"), "");
}
