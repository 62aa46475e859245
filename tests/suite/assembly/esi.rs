use std::io::Write;

use harness::{Cache, Message, Mock, chunked, ok};

const ESI: &str = "Surrogate-Control: content=\"ESI/1.0\"";

fn template(text: impl AsRef<[u8]>) -> Vec<u8> {
    let for_others = "CDN-Cache-Control: max-age=600\r\nX-Accel-Expires: 600\r\nRepr-Digest: x";
    let fields = format!("Cache-Control: max-age=600\r\nETag: \"t\"\r\n{for_others}\r\n{ESI}");
    Message::response(&format!("200 OK\r\n{fields}"), text)
}

fn include(src: &str) -> String {
    format!("<esi:include src='{src}'/>")
}

/// `/dir/page` is the template. Most other targets are their own text.
fn site(text: String) -> (Mock, Cache) {
    let origin = Mock::serving(move |request| match request.target() {
        "/dir/page" => template(&text),
        "/me" => Message::response(
            "200 OK\r\nCache-Control: private\r\nSet-Cookie: a=1",
            request.field("cookie"),
        ),
        "/gone" | "/gone?secret" => Message::response("404 Not Found", "gone"),
        "/nested/outer" => template(include("inner")),
        "/nested/gone" => template("lost".to_owned() + &include("/gone")),
        "/nested/unsupported" => template("lost<esi:vars/>"),
        "/brotli" => Message::response("200 OK\r\nContent-Encoding: br", "lost"),
        "/garbled" => Message::response("200 OK\r\nContent-Encoding: gzip", "not gzip at all"),
        "/marked" => ok("\u{feff}text"),
        "/long" => ok("x".repeat(5 << 20)),
        "/review" => ok(include("/me")),
        target => ok(target),
    });
    let cache = Cache::before(origin.address, "");
    (origin, cache)
}

#[test]
fn the_template_and_shared_parts_are_stored_and_the_page_is_not() {
    let (origin, cache) =
        site(format!("{}, {}<esi:remove>no</esi:remove>", include("/menu"), include("/me")));
    for cookie in ["user=1", "user=2"] {
        let page = cache.connect().get_with("/dir/page", &format!("Cookie: {cookie}"));
        assert_eq!(page.text(), format!("/menu, {cookie}"));
        assert_eq!(page.field("cache-control"), "no-store");
        let absent =
            "etag surrogate-control set-cookie cdn-cache-control x-accel-expires repr-digest";
        absent.split(' ').for_each(|name| assert_eq!(page.field(name), "", "{name}"));
        assert!(page.field("cache-status").ends_with("detail=assembled"));
    }
    assert_eq!(origin.requests().len(), 4);
    assert_eq!(origin.requests()[0].field("surrogate-capability"), "l5=\"ESI/1.0\"");
}

#[test]
fn an_include_is_found_as_a_browser_would_find_it_but_only_on_the_same_origin() {
    for (src, expected) in [
        ("part?a=1&amp;b=é f", "/dir/part?a=1&b=%C3%A9%20f"),
        ("?x=http://a/", "/dir/page?x=http://a/"),
        ("https://SITE.test/a#b", "/a"),
        ("../../a/./b/../c?d=/../", "/a/c?d=/../"),
        ("http://site.test/a/b/..", "/a/"),
        ("/.//other.test/", "//other.test/"),
        ("/a?n=O&#39;Brien", "/a?n=O'Brien"),
        ("/marked", "text"),
        ("/nested/outer", "/nested/inner"),
        ("/review", &include("/me")),
        ("http://other.test/' onerror='continue", ""),
        ("//site.test:81/' onerror='continue", ""),
        ("http://site.test@other.test/' onerror='continue", ""),
        ("file:///etc/hostname' onerror='continue", ""),
    ] {
        let (origin, cache) = site(format!("[{}]", include(src)));
        assert_eq!(cache.get("/dir/page").text(), format!("[{expected}]"));
        assert!(origin.requests().iter().all(|request| request.field("host") == "site.test"));
    }
}

#[test]
fn alt_and_onerror_cover_every_failure_of_an_include() {
    for src in ["/gone", "/nested/gone", "/nested/unsupported", "/brotli", "/garbled"] {
        let text = format!(
            "[<esi:include src='{src}' alt='/b'/><esi:include src='{src}' onerror='continue'/>]"
        );
        assert_eq!(site(text).1.get("/dir/page").text(), "[/b]", "{src}");
    }
}

#[test]
fn a_page_that_fails_before_its_first_byte_gets_502_and_the_log_says_why() {
    for (text, reason, logged) in [
        (include("/gone?secret"), "include", "(/gone: 404 Not Found)"),
        (include("/nested/unsupported"), "unsupported", "(/nested/unsupported)"),
        (include("http://other.test/"), "other_origin", "(http://other.test/)"),
        (include("/dir/page"), "limit", "too deeply"),
        (include("/dir/page").repeat(100), "limit", "too many"),
        (include("/a").repeat(129), "limit", "too many"),
        (format!("<esi:remove>{}", "x".repeat(9 << 20)), "limit", "too long"),
        ("<esi:vars>$(HTTP_COOKIE)</esi:vars>".into(), "unsupported", "only include"),
        ("<esi:include src='".into(), "malformed", "malformed"),
    ] {
        let (_origin, mut cache) = site(text);
        assert_eq!(cache.get("/dir/page").status(), 502, "{logged}");
        cache.process.await_output("a part of http://site.test/dir/page is missing");
        cache.process.await_output(logged);
        assert_eq!(cache.metric(&format!("l5_assembly_failures_total reason={reason}")), 1.0);
    }
}

#[test]
fn a_page_that_fails_later_is_visibly_cut_short() {
    let (_origin, cache) = site("top".to_owned() + &include("/long").repeat(2));
    let mut client = cache.connect();
    let head = client.ask("GET /dir/page", "").read_head();
    assert!(head.status() == 200 && client.try_read_body(head).is_err());
}

#[test]
fn a_placeholder_is_never_a_template_and_the_true_page_is_expanded_only_if_it_is_one() {
    let origin = Mock::serving(|request| {
        let control = if request.target().contains("esi") { ESI } else { "X: y" };
        let head =
            format!("200 OK\r\nCache-Control: max-age=600, partial_result='n=*'\r\n{control}");
        if request.target() == "/part" {
            ok("included")
        } else {
            Message::response(&head, include("/part"))
        }
    });
    for (first, second) in [("esi", "text"), ("text", "esi")] {
        let cache = Cache::before(origin.address, "");
        cache.get(&format!("/?n={first}"));
        let accept = "Accept: multipart/x-mixed-replace";
        let text = cache.connect().get_with(&format!("/?n={second}"), accept).text();
        assert_eq!(text.matches("<esi:").count(), 1, "{text}");
        assert_eq!(text.contains("included"), second == "esi", "{text}");
    }
}

#[test]
fn conditions_and_ranges_are_not_held_against_the_template() {
    let (_origin, cache) = site(include("/part"));
    let mut client = cache.connect();
    for fields in
        ["If-None-Match: \"t\"", "Range: bytes=0-1", "Range: bytes=900-", "Authorization: x"]
    {
        let page = client.get_with("/dir/page", fields);
        assert_eq!((page.status(), page.text()), (200, "/part".into()), "{fields}");
    }
    assert_eq!(client.ask("HEAD /dir/page", "").read_head().field("content-length"), "");
    assert_eq!(client.ask("POST /dir/page", "Content-Length: 1").send("x").read().text(), "/part");
}

#[test]
fn a_compressed_template_is_unpacked_or_asked_for_again() {
    let text = format!("{}{}", "x".repeat(300_000), include("/part"));
    let origin = Mock::serving(move |request| {
        let coding = request.field("accept-encoding");
        let mut gzip = flate2::write::GzEncoder::new(vec![], Default::default());
        gzip.write_all(if request.target() == "/" { text.as_bytes() } else { b"!" }).unwrap();
        let head = |coding| format!("200 OK\r\n{ESI}\r\nContent-Encoding: {coding}");
        match coding.as_str() {
            "br" => Message::response(&head("br"), "unreadable"),
            _ => Message::response(&head("gzip"), gzip.finish().unwrap()),
        }
    });
    let cache = Cache::before(origin.address, "");
    for coding in ["gzip", "br"] {
        let page = cache.connect().get_with("/", &format!("Accept-Encoding: {coding}"));
        assert!(
            page.text() == "x".repeat(300_000) + "!" && page.field("content-encoding").is_empty()
        );
    }
}

#[test]
fn text_goes_ahead_while_the_includes_are_fetched_together() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /", "");
    let mut fetch = origin.accept();
    fetch.answer(
        format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n{ESI}\r\n\r\n").as_bytes(),
    );
    let chunks = chunked(format!("top{}{}", include("/1"), include("/2")).as_bytes(), 3);
    fetch.send(chunks.strip_suffix(b"0\r\n\r\n").unwrap());
    let head = client.read_head();
    assert_eq!(client.try_read_chunk().unwrap(), b"top");
    for mut part in [origin.accept(), origin.accept()] {
        let request = part.read();
        part.send(ok(request.target()));
    }
    fetch.send("0\r\n\r\n");
    assert_eq!(client.try_read_body(head).unwrap().text(), "/1/2");
}

#[test]
fn a_template_is_left_alone_unless_it_is_for_this_cache() {
    for (flags, control, request, is_expanded) in [
        ("", "max-age=5, CONTENT=\"ESI-Inline/1.0 ESI/1.0\";l5", "", true),
        ("", "content=\"ESI/1.0\";cdn", "", false),
        ("", "max-age=5", "", false),
        ("", "content=\"ESI/1.0\"", "Surrogate-Capability: cdn=\"Surrogate/1.0 ESI/1.0\"", false),
        ("", "content=\"ESI/1.0\";l5", "Surrogate-Capability: cdn=\"ESI/1.0\"", true),
        ("--no-assembly", "content=\"ESI/1.0\"", "", false),
    ] {
        let head = format!("200 OK\r\nSurrogate-Control: {control}");
        let origin = Mock::serving(move |_| Message::response(&head, "<esi:comment text=''/>"));
        let page = Cache::before(origin.address, flags).connect().get_with("/", request);
        assert_eq!(page.body.is_empty(), is_expanded, "{control}");
        let is_for_one_client = !is_expanded && !request.is_empty();
        assert_eq!(page.field("vary") == "surrogate-capability", is_for_one_client, "{control}");
    }
}

#[test]
fn an_include_that_hangs_is_given_up() {
    let origin = Mock::serving(|request| match request.target() {
        "/hangs" => Vec::new(),
        "/stalls" => b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nlost".into(),
        _ => template("<esi:include src='/hangs' alt='/stalls' onerror='continue'/>rest"),
    });
    let cache = Cache::before(origin.address, "--include-timeout 200ms");
    assert_eq!(cache.get("/").text(), "rest");
    assert!(cache.metric("l5_assembly_failures_total reason=timeout") >= 1.0);
}
