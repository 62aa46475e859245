//! Each limit is met, counted, and leaves other clients served.

use std::net::TcpStream;

use harness::*;

#[test]
fn a_head_past_either_limit_is_refused_either_way() {
    let origin =
        Mock::serving(|request| Message::response(&format!("200 OK{}", request.text()), ""));
    let switch = SwitchConfig::reverse(origin.address)
        .set("limits.head_size = '2 KiB'\nlimits.head_fields = 10")
        .start();
    for (fields, limit) in [
        (format!("\r\nA: {}", "a".repeat(2048)), "head_size"),
        ("\r\nA: a".repeat(10), "head_fields"),
    ] {
        assert_eq!(switch.connect().get_with("/", fields.trim()).status(), 431);
        assert_eq!(
            switch
                .connect()
                .ask("POST /", &format!("Content-Length: {}", fields.len()))
                .send(&fields)
                .read()
                .status(),
            502
        );
        assert_eq!(switch.metric(&format!("l5_limits_met_total limit={limit}")), 2.0);
    }
}

#[test]
fn a_head_that_never_ends_gets_408_however_it_trickles() {
    let switch = SwitchConfig::reverse(free_address()).set("limits.head_timeout = '300ms'").start();
    let mut client = switch.connect();
    client.send("GET / HTTP/1.1\r\nA: ");
    eventually("it timed out", || {
        client.try_send("a").is_ok()
            && switch.metric("l5_limits_met_total limit=head_timeout") == 1.0
    });
    assert_eq!(client.read().status(), 408);
}

#[test]
fn idle_connections_are_closed_on_both_sides() {
    let origin = Mock::scripted();
    let limits =
        "limits.client_idle = '1s'\nlimits.upstream_idle = '100ms'\nlimits.head_timeout = '500ms'";
    let switch = SwitchConfig::reverse(origin.address).set(limits).start();
    let mut client = switch.connect();
    client.send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx\r\n");
    let mut upstream = origin.accept();
    upstream.answer(&ok(""));
    client.read();
    assert!(
        upstream.is_closed() && client.is_closed(),
        "a stray line break must not begin a request"
    );
    ["client_idle", "upstream_idle"]
        .iter()
        .for_each(|limit| switch.await_metric(&format!("l5_limits_met_total limit={limit}"), 1));
}

#[test]
fn a_silent_origin_gets_504() {
    let origin = Mock::scripted();
    let switch =
        SwitchConfig::reverse(origin.address).set("limits.origin_timeout = '100ms'").start();
    assert_eq!(
        (switch.get("/").status(), switch.metric("l5_limits_met_total limit=origin_timeout")),
        (504, 1.0)
    );
}

#[test]
fn an_origin_that_does_not_accept_gets_504() {
    let address = free_address();
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&address.into()).and_then(|()| socket.listen(0)).unwrap();
    let _fills_the_backlog = Wire::connect(address);
    let switch = SwitchConfig::reverse(address).set("limits.connect_timeout = '100ms'").start();
    assert_eq!(
        (switch.get("/").status(), switch.metric("l5_limits_met_total limit=connect_timeout")),
        (504, 1.0)
    );
}

#[test]
fn a_digest_past_the_limit_leaves_its_cache_in_use() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address).set("limits.digest_size = '1 KiB'");
    let caches = config.start_caches("a", &format!("--origin {}", origin.address));
    let mut switch = config.reporting(&caches).start();
    switch.process.await_output("past `digest_size`");
    assert!(
        switch.metric("l5_limits_met_total limit=digest_size") >= 1.0
            && switch.get("/").cache() == "a"
    );
}

#[test]
fn one_client_can_be_held_to_its_share() {
    let origin = Mock::named("page");
    let switch = SwitchConfig::reverse(origin.address)
        .workers(2)
        .set("limits.connections_per_client = 2")
        .start();
    let mut greedy = [(); 2].map(|()| switch.connect());
    greedy.iter_mut().for_each(|client| drop(client.get("/")));
    assert_eq!(
        [
            switch.get("/").status(),
            Wire::connect_from("127.0.0.2", switch.address).get("/").status()
        ],
        [429, 200]
    );
    drop(greedy);
    eventually("its share was free again", || switch.get("/").status() == 200);
}

#[test]
fn ten_times_the_connection_limit_of_slow_heads_leaves_others_served() {
    raise_descriptor_limit();
    let origin = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address)
        .workers(2)
        .set("limits.connections = 100\nlimits.head_timeout = '1h'")
        .start();
    let at_rest = switch.process.memory("VmRSS");
    let mut in_flight = switch.connect();
    in_flight.ask("GET /", "");
    let mut upstream = origin.accept();

    let slow_head = format!("GET / HTTP/1.1\r\nCookie: {}", "c".repeat(30_000));
    let mut crowd: Vec<Wire> = (0..1000).map(|_| switch.connect()).collect();
    crowd.iter_mut().for_each(|client| drop(client.try_send(&slow_head)));
    let mut newcomer = switch.connect();
    newcomer.ask("GET /", "");
    origin.accept().answer(&ok("newcomer"));
    upstream.answer(&ok("in flight"));
    assert_eq!([newcomer.read().text(), in_flight.read().text()], ["newcomer", "in flight"]);

    assert!(
        switch.metric("l5_client_connections") <= 100.0
            && switch.metric("l5_shed_connections_total") > 500.0
    );
    assert!(switch.process.memory("VmHWM") - at_rest < 16 << 20, "the crowd sent 30 MB");
    assert!(switch.process.output().matches("must wait").count() <= 4);
}

#[test]
fn slow_readers_take_little_memory_and_give_way_to_new_clients() {
    let large = ok(vec![0; 16 << 20]);
    let origin =
        Mock::serving(
            move |request| if request.target() == "/large" { large.clone() } else { ok("small") },
        );
    let switch = SwitchConfig::reverse(origin.address)
        .set("limits.connections = 30\nlimits.pipes = 4")
        .start();
    let at_rest = switch.process.memory("VmRSS");
    let mut readers: Vec<Wire> = (0..30).map(|_| Wire::connect_narrow(switch.address)).collect();
    readers.iter_mut().for_each(|reader| drop(reader.ask("GET /large", "").read_head()));
    assert_eq!(switch.get("/").text(), "small");
    assert!((1.0..=4.0).contains(&switch.metric("l5_shed_connections_total")));
    assert!(switch.process.memory("VmHWM") - at_rest < 8 << 20, "they asked for 480 MiB");
}

#[test]
fn idle_connections_hold_one_descriptor_and_running_out_only_pauses_accepting() {
    raise_descriptor_limit();
    let origin = Mock::serving(|request| {
        ok(noise(1, if request.target() == "/large" { 20 << 20 } else { 100_000 }))
    });
    // The limit on connections is set too high, so that descriptors really do run out.
    let config = SwitchConfig::reverse(origin.address).set("limits.connections = 10000");
    let switch = config.under("prlimit --nofile=512:512").start();
    let at_rest = switch.process.descriptors().len();
    let mut idle: Vec<Wire> = (0..400).map(|_| switch.connect()).collect();
    idle.iter_mut().for_each(|client| assert_eq!(client.get("/").status(), 200));
    eventually("only the clients' own were open", || {
        switch.process.descriptors().len() == at_rest + 400
    });

    let mut live = Wire::connect_narrow(switch.address);
    let head = live.ask("GET /large", "").read_head();
    let crowd: Vec<TcpStream> =
        (0..600).map(|_| TcpStream::connect(switch.address).unwrap()).collect();
    eventually("it ran out", || switch.process.output().contains("Too many open files"));
    assert!(live.try_read_body(head).unwrap().body == noise(1, 20 << 20));

    drop((idle, crowd, live));
    eventually("it was at rest again", || switch.process.descriptors().len() == at_rest);
    assert!(
        switch.get("/").status() == 200
            && switch.process.output().matches("must wait").count() <= 3
    );
}

#[test]
fn the_default_limit_on_connections_keeps_descriptors_from_running_out() {
    let origin = Mock::serving(|_| ok(noise(1, 100_000)));
    let switch = SwitchConfig::reverse(origin.address).under("prlimit --nofile=128:128").start();
    let mut clients: Vec<Wire> = (0..200).map(|_| switch.connect()).collect();
    clients.iter_mut().for_each(|client| _ = client.ask("GET /", ""));
    clients.into_iter().for_each(|mut client| assert_eq!(client.read().body.len(), 100_000));
    assert!(switch.metric("l5_limits_met_total limit=connections") > 0.0);
    assert_eq!(switch.metric("l5_upstream_failures_total"), 0.0);
}

#[test]
fn an_idle_connection_takes_about_a_kibibyte() {
    raise_descriptor_limit();
    let origin = Mock::named("origin");
    let switch = SwitchConfig::reverse(origin.address).start();
    let open = |count| {
        let mut wires: Vec<Wire> = Vec::new();
        wires.resize_with(count, || {
            let mut wire = switch.connect();
            assert_eq!(wire.get("/").text(), "origin");
            wire
        });
        wires
    };
    let _first = open(500);
    let before = switch.process.memory("RssAnon");
    let _more = open(2000);
    let each = (switch.process.memory("RssAnon") - before) / 2000;
    assert!(each < 1300, "{each} bytes each");
}

#[test]
fn slow_heads_shut_nobody_out_of_the_admin_port() {
    let switch = SwitchConfig::reverse(free_address()).start();
    let mut slow: Vec<Wire> = (0..300).map(|_| Wire::connect(switch.admin)).collect();
    slow.iter_mut().for_each(|client| drop(client.try_send("GET /metrics HTTP/1.1\r\n")));
    assert_eq!(switch.metric("l5_client_connections"), 0.0);
    assert!(switch.process.descriptors().len() < 200 && slow[0].is_closed());
}

#[test]
fn a_head_that_never_ends_is_closed_by_the_cache_and_the_gateway() {
    let flags = format!("--origin {}", free_address());
    let cache = Cache::start("a", &flags);
    let gateway = LinkGateway::start(&flags);
    let mut clients = [cache.address, cache.metrics, gateway.address].map(Wire::connect);
    clients.iter_mut().for_each(|client| _ = client.send("GET / HTTP/1.1\r\nA: "));
    eventually("all were closed", || clients.iter_mut().all(|it| it.try_send("x").is_err()));
}
