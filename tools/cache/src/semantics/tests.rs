use std::time::{Duration, Instant};

use http::{HeaderMap, StatusCode};

use super::*;

const NOON: &str = "Mon, 01 Jan 2024 12:00:00 GMT";
const ELEVEN: &str = "Mon, 01 Jan 2024 11:00:00 GMT";

fn headers(text: &str) -> HeaderMap {
    let fields = text.lines().filter_map(|line| line.split_once(": "));
    fields.fold(HeaderMap::new(), |mut headers, (name, value)| {
        headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        headers
    })
}

/// Assesses a response that is requested and received at noon.
fn assess(now: Instant, request: &str, status: u16, response: &str) -> Option<Freshness> {
    let wall_clock = httpdate::parse_http_date(NOON).unwrap();
    let timing = ResponseTiming { requested: now, received: now, wall_clock };
    let status = StatusCode::from_u16(status).unwrap();
    Freshness::assess(&headers(request), status, &headers(response), timing, Duration::ZERO)
}

#[test]
fn what_is_personal_or_useless_is_not_stored() {
    let modified = format!("Last-Modified: {ELEVEN}");
    for (request, status, response) in [
        ("", 200, "Cache-Control: max-age=60, Private"),
        ("", 200, "Cache-Control: max-age=60, private=\"x\""),
        ("", 200, "Cache-Control: max-age=60\nCache-Control: no-store"),
        ("", 200, "Cache-Control: public, max-age=60\nSet-Cookie: a=b"),
        ("", 200, "Cache-Control: max-age=60\nVary: Accept, *"),
        ("", 200, "Cache-Control: max-age=60, private; x"),
        ("", 200, "Cache-Control: max-age=60, x=1; private"),
        ("", 200, "Cache-Control: max-age=60, x=\", private"),
        ("", 200, "Cache-Control: max-age=60\nVary: Cookie; Accept"),
        ("", 200, "Cache-Control: max-age=60\nSurrogate-Control: content=\"ESI/1.0\", No-Store"),
        ("", 200, "Cache-Control: max-age=60\nSurrogate-Control: no-store;l5"),
        ("", 200, "Cache-Control: max-age=60\nSurrogate-Control: max-age=0"),
        ("", 206, "Cache-Control: max-age=60"),
        ("", 400, "Cache-Control: max-age=60"),
        ("", 302, &modified),
        ("Cookie: a=b", 200, &modified),
        ("", 200, ""),
        ("", 200, "Expires: 0"),
        ("", 200, "Cache-Control: max-age=-1"),
        ("", 200, "Cache-Control: max-age=60\nAge: 99999999999999999999999"),
    ] {
        assert!(assess(Instant::now(), request, status, response).is_none(), "{status} {response}");
    }
}

#[test]
fn the_time_left_follows_the_rfcs_order() {
    let now = Instant::now();
    for (response, ttl) in [
        ("Cache-Control: max-age=60, s-maxage=5".to_owned(), 5),
        (format!("Cache-Control: max-age=\"60\", max-age=9\nExpires: {ELEVEN}"), 60),
        ("Cache-Control: max-age=60\nSurrogate-Control: max-age=5+600".to_owned(), 5),
        ("Cache-Control: max-age=60\nSurrogate-Control: max-age=600, no-store;cdn".to_owned(), 60),
        ("Cache-Control: max-age=60\nAge: 50".to_owned(), 10),
        (format!("Cache-Control: max-age=4000\nDate: {ELEVEN}"), 400),
        ("Expires: Monday, 01-Jan-24 12:01:00 GMT".to_owned(), 60),
        (format!("Last-Modified: {ELEVEN}"), 360),
        ("Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT".to_owned(), 86_400),
        ("Cache-Control: no-cache, max-age=60\nETag: \"a\"".to_owned(), 0),
        ("Cache-Control: max-age=99999999999999999999999".to_owned(), 1 << 31),
    ] {
        assert_eq!(assess(now, "", 200, &response).unwrap().ttl(now), ttl, "{response}");
    }
}

#[test]
fn both_ends_directives_decide_what_may_be_used() {
    use Usability::*;
    let now = Instant::now();
    for (response, age, request, usability, on_error) in [
        ("max-age=10", 9, "", Usable, false),
        ("max-age=10", 10, "", Stale, false),
        ("max-age=10", 1, "Pragma: no-cache", RefusedByClient, false),
        ("max-age=10", 0, "Cache-Control: max-age=0", RefusedByClient, false),
        ("max-age=10", 6, "Cache-Control: max-age=5", RefusedByClient, false),
        ("max-age=10", 6, "Cache-Control: min-fresh=5", RefusedByClient, false),
        ("max-age=10", 14, "Cache-Control: max-stale=5", Usable, false),
        ("max-age=10", 999, "Cache-Control: max-stale", Usable, false),
        ("s-maxage=10", 14, "Cache-Control: max-stale, stale-if-error=9", Stale, false),
        ("max-age=10", 14, "Cache-Control: stale-if-error=9", Stale, true),
        ("s-maxage=10, stale-while-revalidate=5", 14, "", UsableWhileRenewed, false),
        ("max-age=10, stale-while-revalidate=5, stale-if-error=9", 15, "", Stale, true),
        ("max-age=10, stale-if-error=9", 19, "", Stale, false),
        (
            "max-age=10, must-revalidate, stale-while-revalidate=5, stale-if-error=9",
            11,
            "",
            Stale,
            false,
        ),
    ] {
        let freshness = assess(now, "", 200, &format!("Cache-Control: {response}")).unwrap();
        let later = now + Duration::from_secs(age);
        let control = CacheControl::of_request(&headers(request));
        let verdict =
            (freshness.usability(later, &control), freshness.is_usable_on_error(later, &control));
        assert_eq!(verdict, (usability, on_error), "{response} at {age} s, {request}");
    }
}

#[test]
fn a_tag_outranks_a_date() {
    let stored = headers(&format!("ETag: W/\"a,b\"\nLast-Modified: {ELEVEN}"));
    for (request, not_modified) in [
        ("If-None-Match: \"x\", \"a,b\"".to_owned(), true),
        ("If-None-Match: *".to_owned(), true),
        (format!("If-None-Match: \"x\"\nIf-Modified-Since: {NOON}"), false),
        (format!("If-Modified-Since: {ELEVEN}"), true),
        ("If-Modified-Since: Sat, 01 Jan 2000 00:00:00 GMT".to_owned(), false),
        ("If-Modified-Since: soon".to_owned(), false),
    ] {
        assert_eq!(is_not_modified(&headers(&request), &stored), not_modified, "{request}");
    }
}

#[test]
fn ranges_are_read_as_the_rfc_says() {
    let stored = headers(&format!("ETag: \"a\"\nLast-Modified: {ELEVEN}\nDate: {NOON}"));
    for (range, part) in [
        ("bytes=2-4", Part::Bytes(2..5)),
        ("bytes=7-", Part::Bytes(7..10)),
        ("bytes=-3", Part::Bytes(7..10)),
        ("bytes=-99", Part::Bytes(0..10)),
        ("bytes=9-99999999999999999999999", Part::Bytes(9..10)),
        ("bytes=10-", Part::Unsatisfiable),
        ("bytes=-0", Part::Unsatisfiable),
        ("bytes=4-2", Part::Whole),
        ("bytes=0-1,3-4", Part::Whole),
        ("lines=0-1", Part::Whole),
        ("bytes=0-0\nIf-Range: \"a\"", Part::Bytes(0..1)),
        ("bytes=0-0\nIf-Range: W/\"a\"", Part::Whole),
        (&format!("bytes=0-0\nIf-Range: {ELEVEN}"), Part::Bytes(0..1)),
        (&format!("bytes=0-0\nIf-Range: {NOON}"), Part::Whole),
    ] {
        assert_eq!(wanted_part(&headers(&format!("Range: {range}")), &stored, 10), part, "{range}");
    }
}

#[test]
fn a_variant_matches_only_the_same_values() {
    let address = Some([192, 0, 2, 1].into());
    let requester = Requester { headers: &headers("Accept-Encoding: gzip, br"), address };
    let selector = VariantSelector::new(requester, &headers("Vary: accept-encoding, X-A"), &[]);
    let matches = |fields| selector.matches(Requester { headers: &headers(fields), address });
    assert!(matches("Accept-Encoding: GZIP\nAccept-Encoding: br\nX-B: 1"));
    assert!(!matches("Accept-Encoding: gzip"));
    assert!(!matches("Accept-Encoding: gzip, br\nX-A: "));
}
