//! What the origin would serve is served, whichever cache is chosen.

use harness::*;

use super::each_cache::{Behind, check_each_cache, path};

/// Each is refused or altered by some stock cache.
const HOSTS: &[&str] =
    &["my_app", "a~b", "a..b", ".a", "site.test:0", "other.test:8080", "[::ffff:192.0.2.1]"];

const TARGETS: &[&str] = &[
    "/100%",
    "/%zz",
    "/%00",
    "/../x",
    "/%2e%2e/x",
    "/a//../../x",
    "//a",
    "/a?",
    "/a;",
    "/.lbl5-purge",
    "/squid-internal-static/icons/silk/image.png",
];

const FIELDS: &[&str] = &[
    "If-None-Match: \"a\"\nIf-None-Match: \"b\"",
    "If-Modified-Since: never\nIf-Modified-Since: never",
    "If-Unmodified-Since: never",
    "Expect: nothing",
    "Range: bytes=3-1",
    "Range: bytes=x",
    "Range: items=0-1",
    "CDN-Loop: cache",
    "Cache-Control: x-not-only-if-cached",
    "Odd_Name.1: kept",
];

/// The fields of a response, by its target.
fn odd_response(target: &str) -> Option<String> {
    Some(match target {
        "/long-field" => format!("A: {}", "x".repeat(40_000)),
        "/many-fields" => ["A: 1"; 90].join("\r\n"),
        "/redirect" => "Location: http://origin/x".into(),
        _ => return None,
    })
}

/// It ignores conditions and ranges, as an application may, and says what it was asked.
fn respond(request: &Message) -> Vec<u8> {
    let fields = odd_response(path(request)).unwrap_or("Accept-Ranges: bytes".into());
    let asked = format!("{} {}", path(request), request.field("odd_name.1"));
    dated(Message::response(&format!("200 OK\r\nCache-Control: max-age=600\r\n{fields}"), asked))
}

fn errors(Behind { switch, .. }: &Behind) -> Vec<String> {
    let large = [format!("Cookie: {}", "x".repeat(40_000)), ["A: 1"; 90].join("\n")];
    let fields = FIELDS.iter().copied().chain(large.iter().map(String::as_str));
    let odd_responses = ["/long-field", "/many-fields", "/redirect"];
    let requests = (HOSTS.iter().map(|host| (*host, "/".to_owned(), "")))
        .chain(TARGETS.iter().chain(&odd_responses).map(|it| ("site.test", it.to_string(), "")))
        .chain(fields.enumerate().map(|(number, it)| ("site.test", format!("/{number}"), it)));

    let mut errors = Vec::new();
    // Left behind by a cache that takes `//a` or `/a?` for it.
    switch.get("/a");
    for (host, target, fields) in requests {
        let lines: String = fields.lines().map(|line| format!("{line}\r\n")).collect();
        let request = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n{lines}\r\n");
        let expected = format!("{target} {}", if fields.ends_with("kept") { "kept" } else { "" });
        // The second may be a hit, which a cache judges by other rules.
        for response in [(); 2].map(|()| switch.connect().send(&request).read()) {
            if (response.status(), response.text()) != (200, expected.clone()) {
                errors.push(format!(
                    "{:.80} gets {}",
                    request.escape_debug().to_string(),
                    response.status()
                ));
            }
        }
    }
    if switch.get("/redirect").field("location") != "http://origin/x" {
        errors.push("Location is rewritten".into());
    }
    errors
}

#[test]
#[ignore = "needs root and the four caches"]
fn root_choosing_a_cache_never_turns_an_answer_into_an_error() {
    check_each_cache(respond, errors);
}
