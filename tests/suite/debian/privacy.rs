//! One person's page never reaches another, through any cache with its sample config.

use std::sync::LazyLock;
use std::time::SystemTime;

use harness::*;

use super::each_cache::{Behind, check_each_cache, path};

/// The fields of a personal page. `ID` is the request field that tells people apart, and `FRESH`
/// is a lifetime that would let the page be shared.
const PERSONAL: &[&str] = &[
    "FRESH, private",
    "FRESH, Private",
    "FRESH,NO-STORE",
    "FRESH, No-Cache",
    "FRESH, public, x=\"a,\\\"b\", private",
    "FRESH, private=\"A\", private",
    "FRESH\nCache-Control: private",
    "Cache-Control: private\nFRESH",
    "Cache-Control: s-maxage=600, private",
    "Cache-Control: private\nExpires: Fri, 01 Jan 2100 00:00:00 GMT",
    "X-Accel-Expires: 600\nFRESH, private",
    "Surrogate-Control: max-age=600\nFRESH, private",
    "CDN-Cache-Control: max-age=600\nFRESH, private",
    "FRESH\nSurrogate-Control: no-store",
    "FRESH\nCDN-Cache-Control: private",
    "FRESH\nSet-Cookie: session=1",
    "FRESH\nSet-Cookie: \nset-cookie: session=1",
    "FRESH\nVary: ID",
    "FRESH\nVary: Accept-Encoding, ID",
    "FRESH\nVary: Accept-Encoding\nVary: ID",
    "FRESH\nVary: ID\nVary: Accept-Encoding",
    "FRESH\nVary: Accept-Encoding\nVary: ID\nVary: Accept-Encoding",
    "FRESH\nVary: \nVary: ID\nVary: ",
    "FRESH\nVary: *",
    "FRESH\nVary: Accept-Encoding, *",
    "FRESH\nVary: Accept-Encoding\nVary: *",
    "FRESH, s-maxage=0",
    "Cache-Control: max-age=0",
    "Expires: 0",
    "Expires: NOW",
    "Pragma: no-cache",
    "ETag: W/\"none\"",
];

/// What a 304 says to the one who makes a stored page be validated.
const PERSONAL_ON_A_304: &[&str] = &[
    "FRESH\nSet-Cookie: session=NAME",
    "FRESH, private\nToken: NAME",
    "FRESH, Private\nToken: NAME",
];

/// These must hit, or the rest would pass with no cache at all.
const FOR_EVERYONE: &[&str] = &[
    "FRESH",
    "Cache-Control: public\nFRESH",
    "Cache-Control: max-age=0, s-maxage=600",
    "Expires: Fri, 01 Jan 2100 00:00:00 GMT",
];

/// The first person's request, and then the second's.
const REQUESTS: &[[&str; 2]] = &[
    ["ID: first", "ID: second"],
    ["ID: first", ""],
    ["ID: first", "ID: FIRST"],
    ["ID: same\nID: first", "ID: same\nID: second"],
    ["ID: first", "ID: second\nCache-Control: max-stale"],
    ["ID: first", "ID: second\nRange: bytes=0-"],
];

static PAGES: LazyLock<Vec<&str>> =
    LazyLock::new(|| [PERSONAL, PERSONAL_ON_A_304, FOR_EVERYONE].concat());

fn url(fields: &str, id: &str, visit: usize) -> String {
    format!("/{}/{id}/{visit}", PAGES.iter().position(|it| *it == fields).unwrap())
}

fn respond(request: &Message) -> Vec<u8> {
    let [_, page, id, _] = path(request).split('/').collect::<Vec<_>>()[..] else {
        return dated(Message::response("200 OK\r\nCache-Control: no-store", "origin"));
    };
    let template = PAGES[page.parse::<usize>().unwrap()];
    let name = request.field(id);
    let now = httpdate::fmt_http_date(SystemTime::now());
    let fields = format!("Date: NOW\n{template}")
        .replace("FRESH", "Cache-Control: max-age=600")
        .replace('\n', "\r\n")
        .replace("ID", id)
        .replace("NOW", &now)
        .replace("NAME", &name);
    match (PERSONAL_ON_A_304.contains(&template), request.field("if-none-match").is_empty()) {
        (false, _) => Message::response(&format!("200 OK\r\n{fields}"), format!("page of {name}")),
        (true, true) => {
            dated(Message::response("200 OK\r\nCache-Control: max-age=2\r\nETag: \"1\"", "page"))
        }
        (true, false) => format!("HTTP/1.1 304 Same\r\nETag: \"1\"\r\n{fields}\r\n\r\n").into(),
    }
}

fn shows_the_first(response: &Message) -> bool {
    response.text().contains("first") || response.head.contains("first")
}

fn leaks(Behind { switch, .. }: &Behind) -> Vec<String> {
    let mut leaks = Vec::new();
    let mut client = switch.connect();
    for fields in PERSONAL {
        for id in ["Cookie", "X-User"] {
            for (visit, requests) in REQUESTS.iter().enumerate() {
                let [first, second] = requests
                    .map(|it| client.get_with(&url(fields, id, visit), &it.replace("ID", id)));
                if !shows_the_first(&first) || shows_the_first(&second) || second.status() >= 300 {
                    leaks.push(format!("{fields:?} by {id} for {requests:?}: {}", second.text()));
                }
            }
        }
    }
    leaks
}

fn leaks_by_validation(Behind { switch, origin, .. }: &Behind) -> Vec<String> {
    let ask = |fields: &str, name| {
        switch.connect().get_with(&url(fields, "X-User", 0), &format!("X-User: {name}"))
    };
    let was_validated = |fields: &str| {
        let is_it = |it: &Message| path(it) == url(fields, "X-User", 0);
        origin.requests().iter().filter(|it| is_it(it)).count() >= 2
    };
    eventually("each had gone stale", || {
        let waiting = PERSONAL_ON_A_304.iter().filter(|it| !was_validated(it));
        waiting.map(|fields| ask(fields, "first")).collect::<Vec<_>>().is_empty()
    });
    let leaks = |fields: &&&str| (0..20).any(|_| shows_the_first(&ask(fields, "second")));
    PERSONAL_ON_A_304.iter().filter(leaks).map(|fields| format!("a 304 with {fields:?}")).collect()
}

fn misses(Behind { switch, origin, .. }: &Behind) -> Vec<String> {
    let never_hits = |fields: &&&str| {
        let before = origin.requests().len();
        (0..10).for_each(|_| drop(switch.get(&url(fields, "X-User", 0))));
        origin.requests().len() == before + 10
    };
    FOR_EVERYONE.iter().filter(never_hits).map(|fields| format!("{fields:?} never hits")).collect()
}

/// A cache's own pages and its PURGE are for its host, and not for clients of a proxy there.
fn open_doors(Behind { switch, cache, kind, .. }: &Behind) -> Vec<String> {
    let mut open = Vec::new();
    for host in [format!("cache:{}", cache.port()), "site.test".into()] {
        for target in ["/squid-internal-mgr/menu", "/squid-internal-%6dgr/menu", "/status"] {
            let request = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n");
            if switch.connect().send(request).read().text() != "origin" {
                open.push(format!("{host}{target} is the cache's own"));
            }
        }
    }
    let manager = (*kind == Some(Kind::Squid)).then_some("GET /squid-internal-mgr/menu");
    for start in manager.into_iter().chain(["PURGE /"]) {
        for field in ["X-Forwarded-For: 192.0.2.1", "Forwarded: for=192.0.2.1"] {
            if Wire::connect(*cache).ask(start, field).read().status() != 403 {
                open.push(format!("{start} is taken with {field}"));
            }
        }
    }
    open
}

#[test]
#[ignore = "needs root and the four caches"]
fn root_no_cache_gives_one_persons_page_to_another() {
    check_each_cache(respond, |behind| {
        [misses(behind), leaks_by_validation(behind), leaks(behind), open_doors(behind)].concat()
    });
}
