//! What is stored, and when it is used. An `Age` from the origin makes a response stale at once.

use harness::*;

const STALE: &str = "200 OK\r\nETag: \"1\"\r\nAge: 100\r\nCache-Control: max-age=10";

/// A cache that holds "old" for `/`, and the connection that its next fetch will use.
fn holding(start: &str) -> (Cache, Mock, Wire) {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /", "");
    origin.accept().answer(&Message::response(&format!("{start}\r\nConnection: close"), "old"));
    assert_eq!(client.read().text(), "old");
    (cache, origin, client)
}

#[test]
fn a_fresh_response_is_a_hit_with_its_age() {
    let (_cache, _origin, mut client) =
        holding("200 OK\r\nAge: 100\r\nCache-Control: max-age=600\r\nCache-Status: cdn; hit");
    let hit = client.get("http://SITE.test:80/");
    let age: u32 = hit.field("age").parse().unwrap();
    assert!((100..130).contains(&age));
    assert_eq!(hit.field("cache-status"), format!("cdn; hit, a; hit; ttl={}", 600 - age));
    assert_eq!(client.ask("HEAD /", "").read_head().field("content-length"), "3");
    assert_eq!(client.get("/").text(), "old");
}

#[test]
fn nothing_personal_is_ever_stored() {
    let origin = Mock::serving(|request| {
        let field = request.field("x-answer-with");
        Message::response(&format!("200 OK\r\nCache-Control: max-age=600\r\n{field}"), "mine")
    });
    let cache = Cache::before(origin.address, "");
    let cases = [
        "X-Answer-With: Cache-Control: private",
        "X-Answer-With: Cache-Control: no-store",
        "X-Answer-With: Set-Cookie: id=1",
        "X-Answer-With: A: b\nAuthorization: Basic eA==",
        "X-Answer-With: A: b\nCache-Control: no-store",
    ];
    for (number, fields) in cases.iter().enumerate() {
        assert_eq!(cache.connect().get_with(&format!("/{number}"), fields).text(), "mine");
        assert_eq!(
            cache
                .connect()
                .get_with(&format!("/{number}"), "Cache-Control: only-if-cached")
                .status(),
            504,
            "{fields}"
        );
    }
    assert_eq!(origin.requests().len(), cases.len());
}

#[test]
fn a_stale_response_is_validated_and_its_fields_renewed() {
    let (_cache, origin, mut client) = holding(&format!("{STALE}\r\nX-Edition: 1"));
    client.ask("GET /", "If-None-Match: \"0\"");
    let request = origin
        .accept()
        .answer(b"HTTP/1.1 304 Not Modified\r\nCache-Control: max-age=600\r\nX-Edition: 2\r\n\r\n");
    assert_eq!(request.field("if-none-match"), "\"1\"");
    assert_eq!(client.read().field("cache-status"), "a; fwd=stale; fwd-status=304; stored");
    let hit = client.get("/");
    assert_eq!(
        (hit.is_hit(), hit.text(), hit.field("x-edition")),
        (true, "old".into(), "2".into())
    );
}

#[test]
fn a_cookie_on_a_304_reaches_one_client_only() {
    let (_cache, origin, mut client) = holding(STALE);
    client.ask("GET /", "");
    origin.accept().answer(
        b"HTTP/1.1 304 Not Modified\r\nCache-Control: max-age=600\r\nSet-Cookie: id=1\r\n\r\n",
    );
    assert_eq!(client.read().field("set-cookie"), "id=1");
    assert_eq!(client.get_with("/", "Cache-Control: only-if-cached, max-stale").status(), 504);
}

#[test]
fn a_304_for_another_entity_is_not_believed() {
    let (_cache, origin, mut client) = holding(STALE);
    client.ask("GET /", "");
    origin
        .accept()
        .answer(b"HTTP/1.1 304 Not Modified\r\nETag: \"2\"\r\nConnection: close\r\n\r\n");
    assert_eq!(origin.accept().answer(&ok("new")).field("if-none-match"), "");
    assert_eq!(client.read().text(), "new");
}

#[test]
fn a_client_can_force_a_fresh_copy() {
    let (_cache, origin, mut client) = holding("200 OK\r\nCache-Control: max-age=600");
    client.ask("GET /", "Cache-Control: no-cache");
    origin.accept().answer(&ok("new"));
    assert!(client.read().field("cache-status").contains("fwd=request"));
    assert_eq!(client.get("/").text(), "new");
}

#[test]
fn stale_while_revalidate_answers_at_once_and_renews_once() {
    let (_cache, origin, mut client) = holding(&format!("{STALE}, stale-while-revalidate=600"));
    (0..3)
        .for_each(|_| assert!(client.get("/").field("cache-status").starts_with("a; hit; ttl=-")));
    origin.accept().answer(&ok("new"));
    eventually("it was renewed", || client.get("/").text() == "new");
    assert!(!origin.has_pending_connection());
}

#[test]
fn stale_if_error_covers_errors_and_a_dead_origin() {
    let (_cache, origin, mut client) = holding(&format!("{STALE}, stale-if-error=600"));
    client.ask("GET /", "");
    origin.accept().answer(&Message::response("503 Down\r\nCache-Control: max-age=60", "down"));
    let response = client.read();
    assert!(
        response.text() == "old"
            && response.field("cache-status").contains("fwd=stale; fwd-status=503")
    );
    drop(origin);
    assert_eq!(client.get("/").text(), "old");
}

#[test]
fn without_leave_a_stale_response_is_not_served() {
    for (directives, status) in [("", 502), (", must-revalidate, stale-if-error=600", 504)] {
        let (_cache, origin, mut client) = holding(&format!("{STALE}{directives}"));
        drop(origin);
        assert_eq!(client.get("/").status(), status);
    }
}

#[test]
fn variants_are_kept_apart_and_purged_together() {
    let vary = "200 OK\r\nCache-Control: max-age=600\r\nVary: Accept-Language";
    let origin =
        Mock::serving(move |request| Message::response(vary, request.field("accept-language")));
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    for (language, status) in
        [("fr", "fwd=uri-miss"), ("de", "fwd=vary-miss"), ("fr", "hit"), ("de", "hit")]
    {
        let response = client.get_with("/", &format!("Accept-Language: {language}"));
        assert!(
            response.text() == language && response.field("cache-status").contains(status),
            "{response:?}"
        );
    }
    assert_eq!([(); 2].map(|()| client.ask("PURGE /", "").read().status()), [200, 404]);
    assert!(!client.get_with("/", "Accept-Language: de").is_hit());
}

#[test]
fn conditions_and_ranges_are_answered_from_one_whole_fetch() {
    let origin = Mock::serving(|_| {
        Message::response("200 OK\r\nCache-Control: max-age=600\r\nETag: \"1\"", noise(1, 300_000))
    });
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    for _miss_then_hit in 0..2 {
        let part = client.get_with("/", "Range: bytes=100000-249999\nIf-Range: \"1\"");
        assert_eq!(
            (part.status(), part.field("content-range")),
            (206, "bytes 100000-249999/300000".into())
        );
        assert!(part.body == noise(1, 300_000)[100_000..250_000]);
    }
    assert_eq!(client.get_with("/", "If-None-Match: \"1\"").status(), 304);
    assert_eq!(
        client.get_with("/", "Range: bytes=300000-").field("content-range"),
        "bytes */300000"
    );
    assert_eq!(client.get_with("/", "Range: bytes=0-0\nIf-Range: \"0\"").body.len(), 300_000);
    assert_eq!(
        origin.requests().iter().map(|request| request.field("range")).collect::<Vec<_>>(),
        [""]
    );
}

#[test]
fn a_range_of_what_is_too_large_to_keep_comes_from_the_origin() {
    let origin = Mock::serving(|request| match request.field("range").as_str() {
        "" => Message::response(
            "200 OK\r\nCache-Control: max-age=600\r\nAccept-Ranges: bytes",
            noise(1, 100_000),
        ),
        _ => Message::response("206 Partial Content\r\nContent-Range: bytes 5-5/100000", "x"),
    });
    let cache = Cache::before(origin.address, "--max-object 10KB");
    (0..2).for_each(|_| assert_eq!(cache.connect().get_with("/", "Range: bytes=5-5").text(), "x"));
    assert_eq!(origin.requests().len(), 3, "only the first request tries for the whole");
}

#[test]
fn a_successful_write_invalidates_its_url_and_its_location() {
    let origin = Mock::serving(|request| match (request.method(), request.text().as_str()) {
        ("GET", _) => ok("page"),
        (_, "bad") => Message::response("400 Bad Request", ""),
        _ => Message::response("303 See Other\r\nLocation: /list", ""),
    });
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    let hits = || ["/item", "/list", "/other"].map(|path| cache.get(path).is_hit());
    hits();
    client.ask("POST /item", "Content-Length: 3").send("bad").read();
    assert_eq!(hits(), [true; 3]);
    client.ask("POST /item", "Transfer-Encoding: chunked").send(chunked(b"good", 3)).read();
    assert_eq!(hits(), [false, false, true]);
}

#[test]
fn a_default_lifetime_applies_only_where_none_is_given() {
    let origin = Mock::serving(|request| {
        Message::response(
            if request.target() == "/bare" { "200 OK" } else { "200 OK\r\nExpires: 0" },
            "x",
        )
    });
    for (flags, hits) in [("", [false, false]), ("--default-ttl 10m", [true, false])] {
        let cache = Cache::before(origin.address, flags);
        assert_eq!(
            ["/bare", "/expired"].map(|path| !cache.get(path).is_hit() && cache.get(path).is_hit()),
            hits
        );
    }
}

#[test]
fn a_link_that_works_once_is_asked_for_once() {
    let origin = Mock::serving(|_| {
        Message::response("200 OK\r\nCache-Control: no-store\r\nAccept-Ranges: bytes", "file")
    });
    let cache = Cache::before(origin.address, "");
    assert_eq!(cache.connect().get_with("/", "Range: bytes=0-").text(), "file");
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_late_304_does_not_bring_back_an_older_version() {
    let (cache, origin, mut client) = holding(STALE);
    client.ask("GET /", "");
    let mut late = origin.accept();
    let mut reloader = cache.connect();
    reloader.ask("GET /", "Cache-Control: no-cache");
    origin.accept().answer(&ok("new"));
    assert_eq!(reloader.read().text(), "new");
    late.answer(b"HTTP/1.1 304 Not Modified\r\nCache-Control: max-age=600\r\n\r\n");
    client.read();
    assert_eq!(client.get("/").text(), "new");
}

#[test]
fn a_304_does_not_make_a_weak_tag_strong() {
    let (_cache, origin, mut client) = holding(&STALE.replace("\"1\"", "W/\"1\""));
    client.ask("GET /", "");
    origin.accept().answer(b"HTTP/1.1 304 Not Modified\r\nETag: \"1\"\r\n\r\n");
    assert_eq!(client.read().field("etag"), "W/\"1\"");
}

#[test]
fn a_cut_renewal_leaves_the_stale_copy_for_errors() {
    let (cache, origin, mut client) = holding(&format!("{STALE}, stale-if-error=600"));
    client.ask("GET /", "");
    origin.accept().answer(ok("new and longer").strip_suffix(b"longer").unwrap());
    assert!(client.try_read().is_err());
    drop(origin);
    assert_eq!(cache.get("/").text(), "old");
}

#[test]
fn a_connection_that_was_signed_in_is_never_used_again() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /", "Authorization: NTLM alice");
    let mut upstream = origin.accept();
    upstream.answer(&ok("alice's"));
    assert_eq!(client.read().text(), "alice's");
    assert!(upstream.is_closed());
}

#[test]
fn a_requests_body_arrives_as_it_was_sent_or_not_at_all() {
    let origin = Mock::serving(|request| ok(&request.body));
    let cache = Cache::before(origin.address, "");
    let send = |codings| {
        cache
            .connect()
            .ask("GET /", &format!("Transfer-Encoding: {codings}"))
            .send(chunked(b"query", 2))
            .read()
    };
    assert_eq!((send("chunked").text(), send("gzip, chunked").status()), ("query".into(), 501));
}

#[test]
fn a_304_with_another_date_is_not_believed() {
    let date = |year| format!("Last-Modified: Mon, 01 Jan {year} 00:00:00 GMT");
    let (_cache, origin, mut client) =
        holding(&format!("200 OK\r\nAge: 100\r\nCache-Control: max-age=10\r\n{}", date(2018)));
    client.ask("GET /", "");
    let closing = format!("HTTP/1.1 304 Same\r\nConnection: close\r\n{}\r\n\r\n", date(2024));
    origin.accept().answer(closing.as_bytes());
    assert_eq!(origin.accept().answer(&ok("new")).field("if-modified-since"), "");
    assert_eq!(client.read().text(), "new");
}

#[test]
fn a_part_is_not_sent_with_the_checksums_of_the_whole() {
    let sums = "Content-Digest: sha-256=:x:\r\nContent-MD5: x\r\nRepr-Digest: sha-256=:x:";
    let (_cache, _origin, mut client) =
        holding(&format!("200 OK\r\nCache-Control: max-age=600\r\n{sums}"));
    let has = |response: Message| {
        ["content-digest", "content-md5", "repr-digest"].map(|it| !response.field(it).is_empty())
    };
    assert_eq!(has(client.get("/")), [true; 3]);
    assert_eq!(has(client.get_with("/", "Range: bytes=0-0")), [false, false, true]);
}
