//! A transparent switch must act as the wire would.

use std::net::TcpListener;

use harness::*;

use super::gateway::*;

fn through_the_gateway(mode: &str, backend: &str) {
    for keep_source in [false, true] {
        let gateway = Gateway::start(mode, backend, |config| {
            config.listener(&format!("keep_source = {keep_source}"))
        });
        let Gateway { lab, switch, .. } = &gateway;
        for (family, site, client, own) in [
            ("-4", "10.2.0.2:80", "10.1.0.2", "10.2.0.1"),
            ("-6", "[fd02::2]:80", "fd01::2", "fd02::1"),
        ] {
            let fetch = || lab.curl(&format!("{family} --include http://site.test/page{family}"));
            assert!(
                fetch().contains("Cache-Status: a; fwd=uri-miss")
                    && fetch().contains("Cache-Status: a; hit")
            );
            let source = if keep_source { client } else { own };
            assert_eq!(
                lab.curl(&format!("{family} --data x http://site.test/form")),
                format!("{site} to {source}")
            );
        }
        assert_eq!(
            [switch.metric("l5_requests_total"), switch.metric("l5_requests_total reason=loop")],
            [6.0, 0.0]
        );
    }
}

#[test]
#[ignore = "needs root, curl and nftables"]
fn root_curl_goes_through_tproxy_by_nftables_in_both_families() {
    through_the_gateway("tproxy", "nftables");
}

#[test]
#[ignore = "needs root, curl and iptables"]
fn root_curl_goes_through_tproxy_by_iptables_in_both_families() {
    through_the_gateway("tproxy", "iptables");
}

#[test]
#[ignore = "needs root, curl and nftables"]
fn root_curl_goes_through_redirect_by_nftables_in_both_families() {
    through_the_gateway("redirect", "nftables");
}

#[test]
#[ignore = "needs root, curl and iptables"]
fn root_curl_goes_through_redirect_by_iptables_in_both_families() {
    through_the_gateway("redirect", "iptables");
}

#[test]
#[ignore = "needs root, apt and nftables"]
fn root_apt_downloads_a_package_and_the_second_time_it_is_a_hit() {
    let mut gateway = Gateway::tproxy();
    let work = tempfile::TempDir::new().unwrap();
    let folder = work.path().display().to_string();
    gateway.lab.client.sh(&format!(
        "cd {folder}; umask 022; mkdir -p tree/DEBIAN repo etc/apt.conf.d etc/preferences.d state/lists/partial first second
         printf 'Package: sample\\nVersion: 1\\nArchitecture: all\\nMaintainer: none\\nDescription: none\\n' > tree/DEBIAN/control
         head -c 2000000 /dev/urandom > tree/data; dpkg-deb --build tree repo/sample.deb
         {{ cat tree/DEBIAN/control; echo Filename: sample.deb; echo Size: $(wc -c < repo/sample.deb)
           echo SHA256: $(sha256sum < repo/sample.deb | cut -c-64); }} > repo/Packages
         echo 'deb [trusted=yes] http://site.test/ ./' > etc/sources.list
         echo 'Dir::Etc \"{folder}/etc\"; Dir::State \"{folder}/state\"; Dir::Cache \"{folder}/state\";
               APT::Sandbox::User root; Acquire::ForceIPv4 true;' > apt.conf"
    ));
    let repository = work.path().join("repo");
    // Like a plain web server, it gives no lifetime.
    let serve = move |request: &Message| match std::fs::read(
        repository.join(request.target().rsplit('/').next().unwrap()),
    ) {
        Ok(file) => {
            Message::response("200 OK\r\nLast-Modified: Sat, 01 Jan 2000 00:00:00 GMT", file)
        }
        Err(_) => Message::response("404 Not Found", ""),
    };
    gateway.site.clear();
    let origin = gateway.lab.origin.run(|| Mock::serving_at(address("10.2.0.2:80"), serve));

    let apt = format!("APT_CONFIG={folder}/apt.conf {} apt-get", gateway.lab.with_names());
    gateway.lab.client.sh(&format!("{apt} update"));
    let hits = ["first", "second"].map(|place| {
        gateway.lab.client.sh(&format!(
            "cd {folder}/{place}; {apt} download sample; cmp sample_1_all.deb ../repo/sample.deb"
        ));
        gateway.lab.farm.run(|| gateway.cache.metric("l5_store_requests_total outcome=hit"))
    });
    assert_eq!(hits[1] - hits[0], 1.0);
    assert_eq!(
        origin.requests().iter().filter(|request| request.target().ends_with(".deb")).count(),
        1
    );
}

#[test]
#[ignore = "needs root and nftables"]
fn root_a_connection_to_the_listener_itself_gets_one_error_and_no_dial() {
    for mode in MODES {
        let gateway =
            Gateway::start(mode, "nftables", |config| config.set("health.check_interval = '1h'"));
        let Gateway { switch, .. } = &gateway;
        for _ in 0..20 {
            for mut client in [
                gateway.dial("10.1.0.1:3129"),
                gateway.dial("[fd01::1]:3129"),
                Wire::connect(address("127.0.0.9:3129")),
            ] {
                assert!(client.get("/").text().contains("firewall diverts"));
            }
        }
        switch.await_metric("l5_client_connections", 0);
        assert!(
            switch.metric("l5_upstream_connections_total") == 0.0
                && switch.process.descriptors().len() < 30
        );
    }
}

#[test]
#[ignore = "needs root, curl and nftables"]
fn root_a_caches_miss_that_is_intercepted_stops_at_its_second_pass() {
    let gateway = Gateway::tproxy();
    gateway.lab.gateway.sh(&format!(
        "{} | grep -v 'caches, and exempt' | sh",
        rules(gateway.switch.file.path(), "")
    ));
    assert!(gateway.lab.curl("--include http://site.test/").contains("fwd-status=200; stored"));
    assert_eq!(
        [
            gateway.switch.metric("l5_requests_total"),
            gateway.switch.metric("l5_requests_total reason=loop")
        ],
        [2.0, 1.0]
    );
}

#[test]
#[ignore = "needs root and nftables"]
fn root_the_switchs_own_connection_that_is_intercepted_stops_at_its_second_pass() {
    let gateway = Gateway::start("redirect", "nftables", |config| config);
    gateway.lab.gateway.sh("nft 'add table ip careless; add chain ip careless out { type nat hook output priority -100; };
                                add rule ip careless out tcp dport 80 redirect to :3129'");
    assert_eq!(gateway.dial("10.2.0.2:80").ask("POST /", "").read().status(), 508);
    assert!(gateway.dial("10.2.0.2:80").send("SSH-2.0-x\r\n").is_closed());
    assert!(gateway.dial("10.2.0.2:80").is_closed());
    assert_eq!(
        [
            gateway.switch.metric("l5_refusals_total reason=loop"),
            gateway.switch.metric("l5_upstream_connections_total")
        ],
        [3.0, 3.0]
    );
}

#[test]
#[ignore = "needs root and nftables"]
fn root_tproxy_raises_no_false_loop_alarm_even_on_the_listeners_own_port() {
    let gateway = Gateway::start("tproxy", "nftables", |mut config| {
        config.address = address("[::]:80");
        config
    });
    assert!(gateway.dial("10.2.0.2:80").get("/").field("cache-status").ends_with("stored"));
    assert_eq!(gateway.dial("10.1.0.1:80").get("/").status(), 400);
    assert_eq!(
        gateway.switch.metric("l5_requests_total"),
        1.0,
        "the cache's fetch must go past the switch"
    );
}

#[test]
#[ignore = "needs root and nftables"]
fn root_a_host_that_is_not_at_the_dialled_address_is_served_from_there_and_not_cached() {
    let gateway = Gateway::tproxy();
    let elsewhere = || gateway.dial("10.2.0.3:80").get("/");
    assert!(elsewhere().text().starts_with("10.2.0.3:80") && elsewhere().cache().is_empty());
    let named = gateway.dial("10.2.0.2:80").get("/");
    assert!(!named.text().starts_with("10.2.0.3") && named.cache() == "a" && !named.is_hit());
    assert!(elsewhere().text().starts_with("10.2.0.3:80"));

    let with_host = |host| {
        gateway.dial("10.2.0.3:80").send(format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n")).read()
    };
    let routes = ["10.2.0.3", "10.2.0.2", "unknown.test", "10.2.0.3:81"]
        .map(with_host)
        .map(|it| (it.status(), it.cache()));
    assert_eq!(routes, ["a", "", "", ""].map(|cache| (200, cache.to_owned())));
    assert_eq!(gateway.switch.metric("l5_requests_total reason=unverified_host"), 6.0);
}

#[test]
#[ignore = "needs root and nftables"]
fn root_a_listed_host_is_fetched_by_its_name_whatever_was_dialled() {
    let gateway =
        Gateway::start("tproxy", "nftables", |config| config.listener("hosts = '*.TEST'"));
    let response = gateway.dial("10.2.0.3:80").get("/");
    assert!(response.cache() == "a" && !response.text().starts_with("10.2.0.3"));
}

#[test]
#[ignore = "needs root and nftables"]
fn root_http_10_without_host_uses_the_original_destination_of_either_family() {
    let gateway = Gateway::start("redirect", "nftables", |config| config);
    for (index, (site, host)) in
        [("10.2.0.2:80", "10.2.0.2"), ("[fd02::2]:80", "[fd02::2]")].into_iter().enumerate()
    {
        assert!(gateway.dial(site).send("GET / HTTP/1.0\r\n\r\n").read().text().starts_with(site));
        assert_eq!(gateway.site[index].requests()[0].field("host"), host);
    }
}

#[test]
#[ignore = "needs root, curl, nftables and iptables"]
fn root_tproxy_needs_no_conntrack() {
    for backend in BACKENDS {
        let gateway =
            Gateway::start("tproxy", backend, |config| config.listener("keep_source = true"));
        gateway.lab.gateway.sh("nft 'add table inet raw; add chain inet raw in { type filter hook prerouting priority raw; };
                                    add rule inet raw in notrack'");
        assert_eq!(gateway.lab.curl("-4 --data x http://site.test/"), "10.2.0.2:80 to 10.1.0.2");
        assert_eq!(gateway.lab.curl("-6 --data x http://site.test/"), "[fd02::2]:80 to fd01::2");
        assert_eq!(gateway.switch.metric("l5_requests_total"), 2.0);
    }
}

#[test]
#[ignore = "needs root, curl, nftables and iptables"]
fn root_tproxy_needs_no_ipv6() {
    for backend in BACKENDS {
        let lab = Lab::default();
        lab.gateway.sh("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6");
        let gateway = Gateway::start_in(lab, "tproxy", backend, |config| config);
        assert_eq!(gateway.lab.curl("-4 --data x http://site.test/"), "10.2.0.2:80 to 10.2.0.1");
    }
}

#[test]
#[ignore = "needs root and strace"]
fn root_a_kernel_with_no_ipv6_still_gets_an_ipv4_listener() {
    let host = Host::default();
    let _visit = host.enter();
    let mut config = SwitchConfig::forward()
        .under("strace -D -o /dev/null -e inject=socket:error=EAFNOSUPPORT:when=1");
    config.address = address("[::]:3129");
    assert!(config.start().process.output().contains("listening on 0.0.0.0:3129"));
}

#[test]
#[ignore = "needs root and nftables"]
fn root_what_is_not_our_http_is_tunnelled_with_its_first_bytes() {
    let gateway = Gateway::tproxy();
    let server = gateway.lab.origin.run(|| Mock::scripted_at(address("10.2.0.2:81")));
    let huge_head = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "c".repeat(70_000));
    for opening in [
        &b"SSH-2.0-x\r\n"[..],
        b"\x16\x03\x01\x00\x05hello",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"PING",
        b"\r\n",
        b"GET /\r\n",
        b"GET /a b HTTP/1.1\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost : sloppy\r\n\r\n",
        b"GET / HTTP/1.1\r\n\r\n",
        b"CONNECT a.test:443 HTTP/1.1\r\n\r\n",
        b"GET http://other.test/ HTTP/1.1\r\nProxy-Connection: keep-alive\r\n\r\n",
        huge_head.as_bytes(),
    ] {
        let mut client = gateway.dial("10.2.0.2:81");
        client.send(opening);
        let mut upstream = server.accept();
        assert!(upstream.read_bytes(opening.len()) == opening, "{:?}", &opening[..2]);
        upstream.send("reply").finish();
        assert_eq!(client.read_to_close(), b"reply");
    }
    assert_eq!(gateway.switch.metric("l5_tunnels_total"), 12.0);
    let smuggler = gateway
        .dial("10.2.0.2:81")
        .ask("POST /", "Content-Length: 1\nTransfer-Encoding : chunked")
        .read();
    assert_eq!(smuggler.status(), 400);
}

#[test]
#[ignore = "needs root and nftables"]
fn root_a_bypassed_exchange_shows_no_trace_of_the_switch_whatever_the_origin_speaks() {
    let gateway = Gateway::tproxy();
    let server = gateway.lab.origin.run(|| Mock::scripted_at(address("10.2.0.2:81")));
    for response in ["ICY 200 OK\r\n\r\nmusic", "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\npage"]
    {
        let request = "GET /a HTTP/1.1\r\nhost: Unknown.test:81\r\nProxy-Authorization: x\r\n\r\n";
        let mut client = gateway.dial("10.2.0.2:81");
        client.send(request);
        assert_eq!(server.accept().answer(response.as_bytes()).head, request);
        assert_eq!(client.read_to_close(), response.as_bytes());
    }
}

#[test]
#[ignore = "needs root and nftables"]
fn root_a_server_that_speaks_first_is_heard() {
    let gateway = Gateway::tproxy();
    let server = gateway.lab.origin.run(|| TcpListener::bind("10.2.0.2:81").unwrap());
    let mut client = gateway.dial("10.2.0.2:81");
    socket2::SockRef::from(&server).set_read_timeout(Some(PATIENCE)).unwrap();
    let mut upstream = Wire::from(server.accept().unwrap().0);
    upstream.send("220 ready\r\n");
    assert_eq!(client.read_bytes(11), b"220 ready\r\n");
    client.send("GET / HTTP/1.1\r\n");
    assert_eq!(upstream.read_bytes(16), b"GET / HTTP/1.1\r\n");
    assert_eq!(gateway.switch.metric("l5_tunnels_total reason=server_first"), 1.0);
}

#[test]
#[ignore = "needs root and nftables"]
fn root_a_client_that_waits_past_the_limit_is_still_served_and_cached() {
    let gateway = Gateway::tproxy();
    let mut client = gateway.dial("10.2.0.2:80");
    gateway.switch.await_metric("l5_limits_met_total limit=sniff_timeout", 1);
    assert!(client.get("/").cache() == "a" && client.get("/").is_hit());
}
