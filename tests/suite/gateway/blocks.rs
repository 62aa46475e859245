use std::thread;

use harness::{Branch, Message, Mock, Prose, chunked, eventually, noise};

use super::unstorable;

/// 200 KB of noise, of which the number in the URL changes one place.
fn edited(target: &str) -> Vec<u8> {
    let number: u64 = target[1..].parse().unwrap();
    let mut page = noise(0, 200_000);
    let at = fastrand::Rng::with_seed(number).usize(..199_000);
    page.splice(at..at + 20, noise(number + 1, 30));
    page
}

fn editing_origin() -> Mock {
    Mock::serving(|request| unstorable(edited(request.target())))
}

#[test]
fn a_page_that_changes_in_one_place_under_new_urls_costs_at_most_6_percent() {
    let origin = editing_origin();
    let Branch { cache, link, gateway } = Branch::start(origin.address, "", "");
    let mut client = cache.connect();
    for target in (0..100).map(|number| format!("/{number}")) {
        assert!(client.get(&target).body == edited(&target));
    }
    assert!(link.bytes() <= 100 * 200_000 * 6 / 100, "{}", link.bytes());
    assert!(link.connections() < 50, "{}", link.connections());
    assert_eq!(cache.metric("l5_link_content_bytes_total"), 100.0 * 200_010.0);
    assert!(cache.metric("l5_link_saved_bytes") >= (100 * 200_010 - link.bytes()) as f64);
    assert_eq!(gateway.metric("l5_gateway_saved_bytes"), cache.metric("l5_link_saved_bytes"));
}

#[test]
fn new_blocks_are_compressed() {
    let text = Prose::default().articles(0..200);
    let response = unstorable(&text);
    let origin = Mock::serving(move |_| response.clone());
    let branch = Branch::start(origin.address, "", "");
    assert!(branch.cache.get("/").text() == text);
    assert!(branch.link.bytes() < text.len() / 2);
}

#[test]
fn any_response_arrives_as_the_origin_sent_it() {
    let origin = Mock::scripted();
    let branch = Branch::start(origin.address, "", "");
    let mut client = branch.cache.connect();
    client.ask("POST /form", "Content-Length: 4\nCookie: a=1\nL5-Link: mine").send("data");
    let mut fetch = origin.accept();
    let fields = "Set-Cookie: a=2\r\nSet-Cookie: b=\u{e9}\r\nContent-Encoding: br\r\nL5-Link: its";
    let request = fetch.answer(&Message::response(&format!("422 No\r\n{fields}"), noise(1, 9000)));
    assert_eq!(
        [request.text(), request.field("cookie"), request.field("l5-link")],
        ["data", "a=1", ""]
    );
    let response = client.read();
    assert_eq!((response.status(), &response.body), (422, &noise(1, 9000)));
    assert_eq!(response.field("set-cookie"), "a=2, b=\u{c3}\u{a9}");
    assert_eq!([response.field("content-encoding"), response.field("l5-link")], ["br", ""]);
    assert_eq!(response.field("via").matches("1.1 l5-").count(), 2);

    client.ask("HEAD /", "Cache-Control: no-store");
    let mut fetch = origin.accept();
    fetch.answer(b"HTTP/1.1 200 OK\r\nContent-Length: 77\r\n\r\n");
    assert_eq!(client.read_head().field("content-length"), "77");
    for status in [204, 304] {
        client.ask("GET /", "Cache-Control: no-store");
        fetch.answer(format!("HTTP/1.1 {status} Nothing\r\n\r\n").as_bytes());
        assert_eq!(client.read().status(), status);
    }

    client.ask("GET /", "Cache-Control: no-store\nTE: trailers");
    fetch.answer(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: Sum\r\n\r\n");
    fetch.send("2\r\nab\r\n0\r\nSum: 3\r\n\r\n");
    let response = client.read();
    assert_eq!((response.text(), response.trailers), ("ab".into(), "Sum: 3".into()));
}

#[test]
fn what_may_be_stored_is_stored_as_ever() {
    let origin = Mock::serving(|_| harness::ok(noise(1, 100_000)));
    let branch = Branch::start(origin.address, "", "");
    let responses = [(); 2].map(|()| branch.cache.get("/"));
    assert!(responses[1].is_hit() && responses.iter().all(|it| it.body == noise(1, 100_000)));
}

#[test]
fn a_stream_is_passed_on_as_it_comes_even_on_a_named_path() {
    for gateway_flags in ["", "--pages /*"] {
        let origin = Mock::scripted();
        let branch = Branch::start(origin.address, "", gateway_flags);
        let mut client = branch.cache.connect();
        client.ask("GET /events", "");
        let mut fetch = origin.accept();
        fetch.answer(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        client.read_head();
        for event in [b"first".to_vec(), noise(1, 20_000), b"last".to_vec()] {
            let chunks = chunked(&event, 3000);
            fetch.send(chunks.strip_suffix(b"0\r\n\r\n").unwrap());
            let mut arrived = Vec::new();
            while arrived.len() < event.len() {
                arrived.extend(client.try_read_chunk().unwrap());
            }
            assert!(arrived == event);
        }
        drop(client);
        eventually("both ends let go", || {
            branch.gateway.metric("l5_gateway_in_flight_requests") == 0.0
        });
    }
}

#[test]
fn a_body_that_the_origin_cuts_short_is_cut_short_for_the_client() {
    for (gateway_flags, rest) in [
        ("", "Content-Length: 9\r\n\r\nabcd"),
        ("", "Transfer-Encoding: chunked\r\n\r\n4\r\nabcd\r\n"),
        ("--pages /*", "Content-Length: 9\r\n\r\nabcd"),
        ("--pages /*", "Transfer-Encoding: chunked\r\n\r\n4\r\nabcd\r\n"),
    ] {
        let origin = Mock::scripted();
        let branch = Branch::start(origin.address, "", gateway_flags);
        let mut client = branch.cache.connect();
        client.ask("GET /", "");
        origin.accept().answer(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes());
        assert!(client.try_read().is_err(), "{gateway_flags} {rest}");
    }
}

#[test]
fn blocks_that_never_arrived_are_fetched_from_the_transmit_buffer() {
    let origin = Mock::scripted();
    let branch = Branch::start(origin.address, "", "");
    let mut client = branch.cache.connect();
    let body = noise(1, 500_000);
    client.ask("POST /", "");
    let mut fetch = origin.accept();
    fetch.read();
    branch.link.partition(true);
    fetch.send(unstorable(&body));
    eventually("all was sent", || {
        branch.gateway.metric("l5_gateway_content_bytes_total") == 500_000.0
    });
    branch.link.cut_connections();
    branch.link.partition(false);
    assert_eq!(client.read().status(), 502);

    client.ask("POST /", "");
    let serve = thread::spawn({
        let response = unstorable(&body);
        move || match fetch.try_read() {
            Ok(_) => drop(fetch.send(response)),
            Err(_) => drop(origin.accept().answer(&response)),
        }
    });
    assert!(client.read().body == body);
    serve.join().unwrap();
    let refetched = branch.cache.metric("l5_link_refetched_blocks_total");
    assert!(
        refetched > 100.0 && refetched == branch.gateway.metric("l5_gateway_resent_blocks_total")
    );
}

#[test]
fn a_store_smaller_than_the_page_serves_many_connections_at_once() {
    let origin = editing_origin();
    let branch = Branch::start(origin.address, "--block-memory 190KB", "");
    thread::scope(|scope| {
        for first in (0..8).map(|thread| thread * 20) {
            let mut client = branch.cache.connect();
            scope.spawn(move || {
                for target in (first..first + 20).map(|number| format!("/{number}")) {
                    assert!(client.get(&target).body == edited(&target));
                }
            });
        }
    });
    assert!(branch.cache.metric("l5_link_block_bytes") <= 190_000.0);
}

#[test]
fn after_either_end_restarts_the_page_is_sent_whole_once() {
    let origin = editing_origin();
    let mut branch = Branch::start(origin.address, "", "");
    let restarts: [fn(&mut Branch); 2] = [|it| it.cache.restart(), |it| it.gateway.restart()];
    for restart in restarts {
        branch.cache.get("/1");
        restart(&mut branch);
        let costs = [(); 2].map(|()| {
            let before = branch.link.bytes();
            assert!(branch.cache.get("/1").body == edited("/1"));
            branch.link.bytes() - before
        });
        assert!(costs[0] > 200_000 && costs[1] < 20_000, "{costs:?}");
    }
}

#[test]
fn the_origin_is_asked_not_to_compress_only_if_the_operator_says_so() {
    let origin = Mock::serving(|request| unstorable(request.field("accept-encoding")));
    for (flags, asked) in [("", "gzip"), ("--uncompressed", "identity")] {
        let branch = Branch::start(origin.address, "", flags);
        assert_eq!(branch.cache.connect().get_with("/", "Accept-Encoding: gzip").text(), asked);
    }
}
