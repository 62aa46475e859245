//! Extended ICP between real processes.

use std::net::UdpSocket;
use std::time::Instant;

use harness::*;
use lbl5::digest::{DigestBuilder, Holding};
use lbl5::icp::{Monitor, MonitorSettings, Reporter, SharedKey, Workload};
use lbl5::url::Url;

fn key_file(secret: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, secret).unwrap();
    file
}

#[test]
fn a_new_switch_finds_objects_wherever_they_are() {
    let origin = Mock::named("page");
    let key = key_file("a secret of some length\n");
    let config =
        SwitchConfig::reverse(origin.address).set(&format!("icp.key_file = {:?}", key.path()));
    let caches = config.start_caches(
        "a b c",
        &format!("--origin {} --key-file {}", origin.address, key.path().display()),
    );
    for number in 0..60 {
        caches[number % 3].get(&format!("/{number}"));
    }
    let switch = config.reporting(&caches).start();
    switch.await_metric("l5_cache_digest_objects", 60);
    for number in 0..60 {
        let response = switch.get(&format!("/{number}"));
        assert_eq!((response.is_hit(), response.cache()), (true, caches[number % 3].name.clone()));
    }
    assert_eq!(switch.metric("l5_requests_total reason=digest"), 60.0);

    caches[0].connect().ask("PURGE /0", "").read();
    switch.await_metric("l5_cache_digest_objects cache=a", 19);
}

#[test]
fn workload_and_round_trip_are_polled() {
    let origin = Mock::scripted();
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a", &format!("--origin {} --max-requests 4", origin.address));
    let switch = config.reporting(&caches).start();
    let mut clients = [(); 3].map(|()| caches[0].connect());
    clients[0].ask("GET /0", "");
    clients[1].ask("GET /1", "");
    switch.await_metric("l5_cache_workload_ratio", 0.5);
    assert!(switch.metric("l5_cache_rtt_seconds") > 0.0);
}

#[test]
fn a_cache_whose_reporter_is_silent_is_still_used() {
    let origin = Mock::named("page");
    let key = key_file("only the cache has this key");
    let config = SwitchConfig::reverse(origin.address);
    let mut caches = config.start_caches(
        "a",
        &format!("--origin {} --key-file {}", origin.address, key.path().display()),
    );
    let mut switch = config.reporting(&caches).start();
    switch.process.await_output("both have the same key");
    caches[0].process.await_output("both ends need the same key");
    assert!(!switch.get("/").is_hit() && switch.get("/").is_hit());
    assert_eq!(switch.metric("l5_cache_reporting"), 0.0);
    assert!(caches[0].metric("l5_icp_rejected_total reason=forged") >= 2.0);
}

#[test]
fn the_switch_counts_bad_datagrams_and_believes_none() {
    let secret = "a secret of some length";
    let cache = Mock::named("a");
    let key = key_file(secret);
    let socket = UdpSocket::bind(free_address()).unwrap();
    let config = SwitchConfig::reverse(free_address())
        .set(&format!("icp.key_file = {:?}\nrouting.poll_interval = '1h'", key.path()));
    let switch = config
        .clone()
        .cache("a", cache.address)
        .tables(&format!("icp = '{}'", socket.local_addr().unwrap()))
        .start();
    let mut reporter = Reporter::new(SharedKey::from_file_contents(secret.as_bytes()).ok(), 1);
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut answer_poll = |in_flight| {
        let mut poll = [0; 1500];
        let len = socket.recv(&mut poll).unwrap();
        reporter
            .handle_datagram(Instant::now(), &poll[..len], Workload { in_flight, capacity: 10 })
            .unwrap();
        reporter.poll_transmit(Instant::now()).unwrap()
    };
    let first = answer_poll(1);
    socket.send_to(&first, config.icp).unwrap();
    let second = answer_poll(9);

    let altered = |at: usize, byte| [&second[..at], &[byte], &second[at + 1..]].concat();
    let stranger = UdpSocket::bind(free_address()).unwrap();
    for (from, datagram, reason) in [
        (&socket, altered(49, 5), "forged"),
        (&socket, first, "replayed"),
        (&socket, second[..40].to_vec(), "malformed"),
        (&socket, altered(0, 99), "unsupported"),
        (&stranger, second.clone(), "unknown_source"),
    ] {
        from.send_to(&datagram, config.icp).unwrap();
        switch.await_metric(&format!("l5_icp_rejected_total reason={reason}"), 1);
        assert_eq!(switch.metric("l5_cache_workload_ratio"), 0.1);
    }
    socket.send_to(&second, config.icp).unwrap();
    switch.await_metric("l5_cache_workload_ratio", 0.9);
}

#[test]
fn a_cache_never_answers_an_unknown_source() {
    let [known, stranger] = [(); 2].map(|()| UdpSocket::bind(free_address()).unwrap());
    let cache = Cache::before(free_address(), &format!("--switch {}", known.local_addr().unwrap()));
    let now = Instant::now();
    let poll = Monitor::new(now, MonitorSettings::default(), 1).poll_transmit(now).unwrap();
    stranger.send_to(&poll, cache.icp).unwrap();
    known.send_to(&poll, cache.icp).unwrap();

    known.set_read_timeout(Some(PATIENCE)).unwrap();
    known.recv(&mut [0; 1500]).unwrap();
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.recv(&mut [0; 1500]).is_err());
    assert_eq!(cache.metric("l5_icp_rejected_total reason=unknown_source"), 1.0);
}

#[test]
fn a_cache_answers_plain_icp_as_squid_does() {
    let origin = Mock::named("page");
    let cache = Cache::before(origin.address, "");
    let socket = UdpSocket::bind(free_address()).unwrap();
    cache.get("http://a.test/p80");
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for (url, opcode) in
        [("http://a.test/p80", 2), ("http://a.test/p81", 3), ("this is not a URL", 3)]
    {
        let packet = |opcode: u8, requester: &[u8]| {
            [
                &[opcode, 2, 0, 38 + requester.len() as u8, 0, 0, 0, 7],
                &[0; 12][..],
                requester,
                url.as_bytes(),
                &[0],
            ]
            .concat()
        };
        socket.send_to(&packet(1, &[0; 4]), cache.icp).unwrap();
        let mut answer = [0; 100];
        let len = socket.recv(&mut answer).unwrap();
        assert_eq!(answer[..len], packet(opcode, &[]));
    }
}

#[test]
fn a_cache_that_ignores_queries_is_soon_not_waited_for() {
    let cache = Mock::named("a");
    let deaf = UdpSocket::bind(free_address()).unwrap();
    let reports = format!("reports = 'icp-query'\nicp = '{}'", deaf.local_addr().unwrap());
    let mut switch =
        SwitchConfig::reverse(free_address()).cache("a", cache.address).tables(&reports).start();
    (0..50).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "a"));
    assert_eq!(switch.metric("l5_limits_met_total limit=query_timeout"), 20.0);
    switch.process.await_output("udp_incoming_address");
}

#[test]
fn a_squid_digest_of_megabytes_arrives_whole() {
    const MASK_LEN: u32 = 3_000_000;
    // Versions, capacity, objects, deletions, the mask's length, bits an object and probes.
    let header = [0x0005_0003, 0, 1234, 0, MASK_LEN, 0x1004_0000].map(u32::to_be_bytes).concat();
    let digest = [header, vec![0; 104], vec![0xff; MASK_LEN as usize]].concat();
    let squid = Mock::serving(move |request| match request.target().ends_with("store_digest") {
        true => ok(&digest),
        false => ok("page"),
    });
    let config = SwitchConfig::reverse(free_address()).cache("squid", squid.address);
    let switch = config.tables("reports = 'squid-digest'").start();
    switch.await_metric("l5_cache_digest_objects", 1234);
    assert_eq!(switch.get("/").text(), "page");
    assert_eq!(switch.metric("l5_requests_total reason=digest"), 1.0);
}

#[test]
fn hit_marks_show_how_often_a_digest_was_wrong() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address).set("routing.poll_interval = '1h'");
    let socket = UdpSocket::bind(free_address()).unwrap();
    let cache = Cache::before(origin.address, "");
    let switch = config
        .clone()
        .cache("a", cache.address)
        .tables(&format!("icp = '{}'", socket.local_addr().unwrap()))
        .start();
    let listed = ["right", "gone"].map(|name| Holding {
        key: Url::parse(format!("http://site.test/{name}").as_bytes()).unwrap().key(),
        requests: 1,
    });
    let mut reporter = Reporter::new(None, 1);
    reporter.publish(DigestBuilder::default().build(&listed).into());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for _greeting_then_echo in 0..2 {
        let mut poll = [0; 1500];
        let len = socket.recv(&mut poll).unwrap();
        reporter.handle_datagram(Instant::now(), &poll[..len], Workload::default()).unwrap();
        std::iter::from_fn(|| reporter.poll_transmit(Instant::now()))
            .for_each(|datagram| _ = socket.send_to(&datagram, config.icp));
    }
    switch.await_metric("l5_cache_digest_objects", 2);

    ["/right", "/unlisted"].iter().for_each(|path| drop(cache.get(path)));
    ["/right", "/gone", "/unlisted", "/new", "/new"].iter().for_each(|path| drop(switch.get(path)));
    let counts = [
        "responses_total result=hit",
        "responses_total result=miss",
        "digest_errors_total kind=false_hit",
        "digest_errors_total kind=false_miss",
    ];
    assert_eq!(counts.map(|name| switch.metric(&format!("l5_cache_{name}"))), [3.0, 2.0, 1.0, 1.0]);
}
