//! Fetches that many clients share, and the memory that they take.

use harness::*;

const FRESH: &str = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600";

/// Clients that have all asked for `/`, each with its own fields.
fn crowd(cache: &Cache, fields: &[&str]) -> Vec<Wire> {
    let mut clients: Vec<Wire> = fields.iter().map(|_| cache.connect()).collect();
    for (count, (client, fields)) in clients.iter_mut().zip(fields).enumerate() {
        client.ask("GET /", fields);
        eventually("it was taken", || {
            cache.metric("l5_store_in_flight_requests") == (count + 1) as f64
        });
    }
    clients
}

#[test]
fn misses_collapse_and_stream_while_the_body_fills() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut clients = crowd(&cache, &[""; 10]);
    let mut upstream = origin.accept();
    drop(clients.remove(0));
    upstream.answer(format!("{FRESH}\r\nContent-Length: 10\r\n\r\nfirst").as_bytes());
    for client in &mut clients {
        assert!(client.read_head().field("cache-status").ends_with("collapsed"));
        assert_eq!(client.read_bytes(5), b"first");
    }
    let mut late = cache.connect();
    assert!(late.ask("GET /", "").read_head().is_hit());
    assert_eq!(late.read_bytes(5), b"first");

    upstream.send("later");
    clients
        .iter_mut()
        .chain([&mut late])
        .for_each(|client| assert_eq!(client.read_bytes(5), b"later"));
    assert!(!origin.has_pending_connection());
}

#[test]
fn those_who_waited_for_a_private_response_each_get_their_own_at_once() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut clients = crowd(&cache, &["Cookie: 0", "Cookie: 1", "Cookie: 2", "Cookie: 3"]);
    let answer = |mut upstream: Wire| {
        let owner = upstream.read().field("cookie");
        upstream.send(Message::response(
            "200 OK\r\nCache-Control: private\r\nConnection: close",
            owner,
        ));
    };
    answer(origin.accept());
    [(); 3].map(|()| origin.accept()).into_iter().for_each(answer);
    assert_eq!(clients.iter_mut().map(|client| client.read().text()).collect::<String>(), "0123");
}

#[test]
fn those_who_waited_for_another_variant_share_one_more_fetch() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut clients = crowd(&cache, &["A: 1", "A: 2", "A: 1", "A: 2"]);
    for _ in 0..2 {
        let mut upstream = origin.accept();
        let variant = upstream.read().field("a");
        upstream.send(format!(
            "{FRESH}\r\nVary: A\r\nConnection: close\r\nContent-Length: 1\r\n\r\n{variant}"
        ));
    }
    assert_eq!(clients.iter_mut().map(|client| client.read().text()).collect::<String>(), "1212");
}

#[test]
fn a_silent_origin_times_out_once_for_all_who_wait() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "--origin-timeout 2s");
    let mut clients = crowd(&cache, &[""; 3]);
    let _upstream = origin.accept();
    clients.iter_mut().for_each(|client| assert_eq!(client.read().status(), 504));
    assert!(!origin.has_pending_connection());
}

#[test]
fn a_cut_body_is_seen_to_be_cut_and_is_not_kept() {
    for framing in
        ["Content-Length: 10\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"]
    {
        let origin = Mock::scripted();
        let cache = Cache::before(origin.address, "");
        let mut client = crowd(&cache, &[""]).remove(0);
        origin.accept().answer(format!("{FRESH}\r\n{framing}").as_bytes());
        let head = client.read_head();
        assert!(client.try_read_body(head).is_err());
        assert_eq!(cache.connect().get_with("/", "Cache-Control: only-if-cached").status(), 504);
    }
}

#[test]
fn a_purge_during_a_fetch_keeps_its_result_out() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = crowd(&cache, &[""]).remove(0);
    let mut upstream = origin.accept();
    cache.connect().ask("PURGE /", "").read();
    upstream.answer(&ok("old"));
    assert_eq!(client.read().text(), "old");
    assert_eq!(client.get_with("/", "Cache-Control: only-if-cached").status(), 504);
}

#[test]
fn a_body_that_outgrows_its_room_still_reaches_every_reader() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "--memory 1MiB");
    let mut clients = crowd(&cache, &[""; 3]);
    let mut upstream = origin.accept();
    let body = noise(1, 20 << 20);
    upstream.answer(format!("{FRESH}\r\nTransfer-Encoding: chunked\r\n\r\n").as_bytes());
    let heads: Vec<Message> = clients.iter_mut().map(Wire::read_head).collect();
    std::thread::scope(|scope| {
        for (client, head) in clients.iter_mut().zip(heads) {
            scope.spawn(|| assert!(client.try_read_body(head).unwrap().body == body));
        }
        upstream.send(chunked(&body, 50_000));
    });
    eventually("its memory was freed", || cache.metric("l5_store_bytes") < 1000.0);
}

#[test]
fn memory_stays_within_its_bound_and_the_least_recently_used_goes_first() {
    let origin = Mock::serving(|_| ok(noise(1, 100_000)));
    let cache = Cache::before(origin.address, "--memory 8MiB");
    let mut client = cache.connect();
    let at_rest = cache.process.memory("VmRSS");
    client.get("/favourite");
    for number in 0..1000 {
        client.get(&format!("/{number}"));
        assert!(client.get("/favourite").is_hit());
    }
    assert!(client.get("/999").is_hit() && !client.get("/0").is_hit());
    assert!((7 << 20..=8 << 20).contains(&(cache.metric("l5_store_bytes") as usize)));
    assert!(cache.process.memory("VmHWM") - at_rest < 24 << 20, "100 MB passed through");
}

#[test]
fn requests_past_the_limit_are_refused_at_once() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "--max-requests 2");
    let _waiting = crowd(&cache, &[""; 2]);
    assert_eq!(cache.get("/").status(), 503);
}

#[test]
fn an_http_10_client_can_tell_a_cut_body() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.send("GET / HTTP/1.0\r\n\r\n");
    origin
        .accept()
        .answer(format!("{FRESH}\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n").as_bytes());
    assert!(client.try_read().is_err());
}

#[test]
fn silence_ends_what_is_only_passing_through() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "--origin-timeout 1s");
    let mut download = crowd(&cache, &["Cache-Control: no-store"]).remove(0);
    let mut upstream = origin.accept();
    upstream.answer(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf");
    assert_eq!(cache.connect().ask("POST /", "Content-Length: 1").send("x").read().status(), 504);
    assert_eq!(download.try_read().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
}

#[test]
fn bytes_that_are_only_promised_evict_nothing() {
    let origin = Mock::serving(|request| match request.target() {
        "/small" => ok("small"),
        _ => format!("{FRESH}\r\nContent-Length: 250000\r\n\r\n").into(),
    });
    let cache = Cache::before(origin.address, "--memory 1MB");
    cache.get("/small");
    let mut stalled = [(); 6].map(|()| cache.connect());
    for (number, client) in stalled.iter_mut().enumerate() {
        client.ask(&format!("GET /{number}"), "").read_head();
    }
    assert!(cache.get("/small").is_hit());
}

#[test]
fn sigterm_lets_a_request_in_flight_finish() {
    let origin = Mock::scripted();
    let mut cache = Cache::before(origin.address, "");
    let mut client = crowd(&cache, &[""]).remove(0);
    cache.process.signal(rustix::process::Signal::TERM);
    eventually("it stopped accepting", || std::net::TcpStream::connect(cache.address).is_err());
    origin.accept().answer(&ok("late"));
    assert_eq!(client.read().text(), "late");
    assert!(cache.process.wait().success());
}

#[test]
fn a_request_does_not_wait_for_ever_behind_anothers_long_poll() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut clients = crowd(&cache, &["Cookie: first", "Cookie: second"]);
    let _long_poll = origin.accept();
    assert_eq!(origin.accept().answer(&ok("news")).field("cookie"), "second");
    assert_eq!(clients[1].read().text(), "news");
}
