//! The switch's own host runs short.

use harness::*;

#[test]
#[ignore = "needs root"]
fn root_a_hundred_ports_serve_a_thousand_short_requests_and_no_cache_is_blamed() {
    for cache_keeps_alive in [true, false] {
        let lab = Lab::default();
        let status = if cache_keeps_alive { "200 OK" } else { "200 OK\r\nConnection: close" };
        let cache = lab.farm.run(|| {
            Mock::serving_at(address("10.3.0.2:80"), move |_| Message::response(status, "cache"))
        });
        let _visit = lab.gateway.enter();
        let mut config = SwitchConfig::reverse(address("10.2.0.2:80")).cache("a", cache.address);
        config.address = address("10.1.0.1:80");
        let switch = config.start();
        lab.gateway.sh("echo 40000 40099 > /proc/sys/net/ipv4/ip_local_port_range");

        lab.client.run(|| {
            for _ in 0..5 {
                let mut burst: Vec<Wire> = (0..200).map(|_| switch.connect()).collect();
                burst.iter_mut().for_each(|client| _ = client.ask("GET /", "Connection: close"));
                burst.iter_mut().for_each(|client| assert_eq!(client.read().text(), "cache"));
            }
        });
        assert!(
            switch.metric("l5_cache_up") == 1.0 && !switch.process.output().contains("is down")
        );
        assert!(!cache_keeps_alive || switch.metric("l5_upstream_connections_total") < 500.0);
    }
}

#[test]
#[ignore = "needs root"]
fn root_with_no_port_free_a_request_waits_for_one_or_gets_503() {
    let lab = Lab::default();
    let cache = lab.farm.run(|| Mock::scripted_at(address("10.3.0.2:80")));
    let _visit = lab.gateway.enter();
    let mut config = SwitchConfig::reverse(cache.address)
        .set("health.check_interval = '1h'")
        .cache("a", cache.address);
    config.address = address("10.1.0.1:80");
    let switch = config.start();
    lab.gateway.sh("echo 40000 40009 > /proc/sys/net/ipv4/ip_local_port_range; echo 1 > /proc/sys/net/ipv4/tcp_tw_reuse");
    let ask = || {
        let mut client = lab.client.run(|| switch.connect());
        client.ask("GET /", "");
        client
    };
    let mut held: Vec<(Wire, Wire)> = (0..10).map(|_| (ask(), cache.accept())).collect();
    assert_eq!(ask().read().status(), 503);

    let mut waiting = ask();
    let (_, upstream) = &mut held[0];
    upstream.answer(&ok("first"));
    upstream.answer(&ok("second"));
    assert_eq!((waiting.read().text(), switch.metric("l5_cache_up")), ("second".into(), 1.0));
}

#[test]
#[ignore = "needs root and nftables"]
fn root_kept_source_addresses_share_ports_between_destinations() {
    let gateway = super::gateway::Gateway::start("tproxy", "nftables", |config| {
        config.listener("keep_source = true")
    });
    let servers = ["10.2.0.2:81", "10.2.0.3:81"]
        .map(|at| gateway.lab.origin.run(|| Mock::scripted_at(address(at))));
    gateway.lab.gateway.sh("echo 20000 20009 > /proc/sys/net/ipv4/ip_local_port_range");
    let open = |server: &Mock| {
        let mut client = gateway.dial(&server.address.to_string());
        client.ask("POST /", "");
        (client, server.accept())
    };
    let held: Vec<_> = servers.iter().flat_map(|server| (0..10).map(|_| open(server))).collect();
    assert!(
        held.iter()
            .all(|(_, upstream)| upstream.socket().peer_addr().unwrap().ip().to_string()
                == "10.1.0.2")
    );
}

#[test]
#[ignore = "needs root"]
fn root_past_an_unprivileged_users_pipe_quota_bodies_are_copied() {
    // A thread of the same user takes all of the quota but two pipes, however large it is here.
    let take_quota = || {
        rustix::thread::set_thread_uid(rustix::thread::Uid::from_raw(65534)).unwrap();
        let large_pipe = || {
            std::io::pipe()
                .ok()
                .filter(|pipe| rustix::pipe::fcntl_setpipe_size(&pipe.0, 1 << 20).is_ok())
        };
        std::iter::from_fn(large_pipe).take(5000).collect::<Vec<_>>().split_off(2)
    };
    let _ballast = std::thread::spawn(take_quota).join().unwrap();
    // The switch may read the test's files, and do nothing else.
    let nobody =
        "setpriv --reuid 65534 --inh-caps +dac_read_search --ambient-caps +dac_read_search";
    let (switch, pipes) = crate::splicing::slow_downloads(|config| config.under(nobody));
    assert!(pipes < 50 && switch.metric("l5_body_bytes_total path=copied") > 10e6, "{pipes}");
}
