//! Rules of HTTP that the switch, the cache and the gateway all follow.

use std::any::Any;
use std::net::SocketAddr;

use harness::*;

/// Runs `test` on each program, with an origin of its own.
fn on_each(make_origin: impl Fn() -> Mock, test: impl Fn(SocketAddr, &Mock)) {
    for program in ["switch", "cache", "gateway", "cache behind gateway"] {
        let origin = make_origin();
        let (address, _running): (_, Box<dyn Any>) = match program {
            "switch" => {
                let switch = SwitchConfig::reverse(origin.address).start();
                (switch.address, Box::new(switch))
            }
            "cache" => {
                let cache = Cache::before(origin.address, "");
                (cache.address, Box::new(cache))
            }
            "gateway" => {
                let gateway = LinkGateway::start(&format!("--origin {}", origin.address));
                (gateway.address, Box::new(gateway))
            }
            _ => {
                let branch = Branch::start(origin.address, "", "");
                (branch.cache.address, Box::new(branch))
            }
        };
        println!("the {program}");
        test(address, &origin);
    }
}

fn private_site() -> Mock {
    Mock::serving(|request| match request.target() {
        "/refused" => Message::response("403 Forbidden", ""),
        _ => Message::response("200 OK\r\nCache-Control: no-store", "page"),
    })
}

/// Whether the origin's connection for `request` is used again for another client.
fn is_shared_after(address: SocketAddr, origin: &Mock, request: &str) -> bool {
    Wire::connect(address).send(request).read();
    let used = origin.requests().last().unwrap().peer;
    (0..20).any(|_| {
        get(address, "/").status() == 200 && origin.requests().last().unwrap().peer == used
    })
}

#[test]
fn a_connection_that_may_be_signed_in_is_not_shared() {
    on_each(private_site, |address, origin| {
        for (scheme, is_shared) in
            [("Basic", true), ("Kerberos", false), ("NTLM", false), ("Unheard-Of", false)]
        {
            let request = format!("GET / HTTP/1.1\r\nHost: a\r\nAuthorization: {scheme} x\r\n\r\n");
            assert_eq!(is_shared_after(address, origin, &request), is_shared, "{scheme}");
        }
    });
}

#[test]
fn a_connection_with_a_body_that_may_be_unread_is_not_shared() {
    on_each(private_site, |address, origin| {
        for (start, is_shared) in [("POST /", true), ("POST /refused", false), ("GET /", false)] {
            let request = format!("{start} HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody");
            assert_eq!(is_shared_after(address, origin, &request), is_shared, "{start}");
        }
    });
}

#[test]
fn a_client_that_half_closes_is_answered() {
    on_each(Mock::scripted, |address, origin| {
        let mut client = Wire::connect(address);
        client.ask("GET /", "").finish();
        origin.accept().answer(&ok("page"));
        assert_eq!(client.read().text(), "page");
    });
}

#[test]
fn early_hints_come_before_the_page_is_ready() {
    on_each(Mock::scripted, |address, origin| {
        let mut client = Wire::connect(address);
        client.ask("GET /", "");
        let mut fetch = origin.accept();
        fetch.answer(b"HTTP/1.1 103 Early Hints\r\nLink: </style.css>\r\n\r\n");
        let hints = client.read();
        assert_eq!((hints.status(), hints.field("link")), (103, "</style.css>".into()));
        fetch.send(ok("page"));
        assert_eq!(client.read().text(), "page");
    });
}

#[test]
fn an_http_10_client_can_tell_a_cut_body() {
    on_each(Mock::scripted, |address, origin| {
        let mut client = Wire::connect(address);
        client.send("GET / HTTP/1.0\r\nHost: site.test\r\n\r\n");
        let mut fetch = origin.accept();
        fetch.answer(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\n");
        client.read_head();
        assert_eq!(client.read_bytes(4), b"part");
        fetch.reset();
        assert!(client.read_up_to(1, &mut Vec::new()).is_err());
    });
}

#[test]
fn max_forwards_is_counted_down_and_answered_at_zero() {
    on_each(private_site, |address, origin| {
        let ask = |start, hops| {
            let fields = format!("Max-Forwards: {hops}\nCookie: secret");
            Wire::connect(address).ask(start, &fields).read()
        };
        assert_eq!(ask("OPTIONS /", 0).status(), 200);
        let echo = ask("TRACE /path", 0).text();
        assert!(echo.starts_with("TRACE /path ") && !echo.contains("secret"), "{echo}");
        assert!(origin.requests().is_empty());

        ask("OPTIONS /", 9);
        ask("GET /", 0);
        let [options, get] = &origin.requests()[..] else { panic!() };
        let hops = options.field("via").split(',').count();
        assert_eq!(options.field("max-forwards"), (9 - hops).to_string());
        assert_eq!(get.field("max-forwards"), "0");
    });
}

#[test]
fn a_purge_that_came_through_a_proxy_on_this_host_is_refused() {
    on_each(private_site, |address, origin| {
        let purge = |fields| Wire::connect(address).ask("PURGE /", fields).read().status();
        for field in [
            "Forwarded: for=192.0.2.1",
            "Via: 1.1 proxy",
            "X-Forwarded-For: 192.0.2.1",
            "X-Forwarded-Proto: https",
            "X-Real-IP: 192.0.2.1",
        ] {
            assert_eq!(purge(field), 403, "{field}");
        }
        assert!(purge("") != 403 && origin.requests().is_empty());
    });
}
