//! CONNECT, and the PROXY protocol.

use harness::*;

fn connect_through(switch: &Switch, destination: std::net::SocketAddr, early: &str) -> (Wire, u16) {
    let mut client = switch.connect();
    let status =
        client.send(format!("CONNECT {destination} HTTP/1.1\r\n\r\n{early}")).read_head().status();
    (client, status)
}

fn proxy_for(server: &Mock) -> SwitchConfig {
    SwitchConfig::forward().listener(&format!("connect_ports = {}", server.address.port()))
}

#[test]
fn a_tunnel_passes_early_bytes_and_each_fin_in_its_turn() {
    let server = Mock::scripted();
    let switch = proxy_for(&server).start();
    for client_first in [true, false] {
        let (mut client, status) = connect_through(&switch, server.address, "hello");
        let mut upstream = server.accept();
        assert_eq!((status, upstream.read_bytes(5)), (200, b"hello".into()));
        let (first, mut second) =
            if client_first { (&mut client, upstream) } else { (&mut upstream, client) };
        first.send("last").finish();
        assert_eq!(second.read_to_close(), b"last");
        std::thread::spawn(move || _ = second.send(noise(1, 3 << 20)));
        assert!(first.read_to_close() == noise(1, 3 << 20));
    }
    switch.await_metric("l5_client_connections", 0);
    assert_eq!(switch.metric("l5_tunnels_total reason=connect"), 2.0);
}

#[test]
fn a_tunnel_passes_a_reset_as_a_reset() {
    let server = Mock::scripted();
    let switch = proxy_for(&server).start();
    let (mut client, _) = connect_through(&switch, server.address, "hello");
    server.accept().reset();
    assert_eq!(
        client.read_up_to(1, &mut Vec::new()).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionReset
    );
}

#[test]
fn connect_is_only_for_listed_ports_and_destinations_in_forward_mode() {
    let server = Mock::scripted();
    let port = format!("connect_ports = {}", server.address.port());
    for (config, status) in [
        (SwitchConfig::forward(), 403),
        (SwitchConfig::new("forward").listener(&port), 403),
        (SwitchConfig::reverse(server.address), 400),
    ] {
        let switch = config.start();
        assert_eq!(connect_through(&switch, server.address, "").1, status);
        assert_eq!(switch.metric("l5_upstream_connections_total"), 0.0);
    }
}

#[test]
fn a_silent_tunnel_is_closed_in_time() {
    let server = Mock::scripted();
    let switch = proxy_for(&server).set("limits.tunnel_idle = '300ms'").start();
    assert!(connect_through(&switch, server.address, "").0.is_closed());
    assert_eq!(switch.metric("l5_limits_met_total limit=tunnel_idle"), 1.0);
}

#[test]
fn a_proxy_header_is_required_of_listed_peers_and_believed_of_no_others() {
    let origin = Mock::serving(|request| ok(request.field("x-forwarded-for")));
    let listener = "proxy_protocol_from = '127.0.0.2'\nallow = ['192.0.2.0/24', '127.0.0.0/8']";
    let switch = SwitchConfig::reverse(origin.address).listener(listener).start();
    let v1 = |client| format!("PROXY TCP4 {client} 192.0.2.99 1234 443\r\n").into_bytes();
    let v2 = |command| {
        [
            b"\r\n\r\n\0\r\nQUIT\n",
            &[command, 0x11, 0, 12, 192, 0, 2, 2, 192, 0, 2, 99, 0, 1, 0, 2][..],
        ]
        .concat()
    };
    for (peer, header, status, client) in [
        ("127.0.0.2", v1("192.0.2.1"), 200, "192.0.2.1"),
        ("127.0.0.2", v2(0x21), 200, "192.0.2.2"),
        ("127.0.0.2", v2(0x20), 200, "127.0.0.2"),
        ("127.0.0.2", v1("198.51.100.1"), 403, "`allow`"),
        ("127.0.0.2", Vec::new(), 400, "PROXY header must come first"),
        ("127.0.0.3", v1("192.0.2.1"), 400, "only from `proxy_protocol_from`"),
        ("127.0.0.3", Vec::new(), 200, "127.0.0.3"),
    ] {
        let response = Wire::connect_from(peer, switch.address).send(header).get("/");
        assert!(
            response.status() == status && response.text().contains(client),
            "{peer} {}",
            response.text()
        );
    }
}

#[test]
fn what_follows_an_urgent_byte_crosses_a_tunnel() {
    let server = Mock::scripted();
    let switch = proxy_for(&server).start();
    let (mut client, _) = connect_through(&switch, server.address, "hello");
    let mut upstream = server.accept();
    upstream.read_bytes(5);
    // Enough to be spliced, both before and after.
    let bulk = noise(1, 1 << 20);
    std::thread::scope(|threads| {
        threads.spawn(|| {
            socket2::SockRef::from(client.send(&bulk).socket()).send_out_of_band(b"!").unwrap();
            client.send(&bulk).finish();
        });
        let arrived = upstream.read_to_close();
        assert!(arrived.starts_with(&bulk) && arrived.ends_with(&bulk));
    });
}
