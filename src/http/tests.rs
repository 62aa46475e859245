use super::*;
use crate::url::Url;

fn request(text: &str) -> Result<Option<RequestHead<'_>>, HeadError> {
    RequestHead::parse(text.as_bytes(), HeadLimits::default())
}

fn response<'a>(text: &'a str, method: &str) -> Result<ResponseHead<'a>, HeadError> {
    ResponseHead::parse(text.as_bytes(), method, HeadLimits::default()).map(Option::unwrap)
}

fn forwarded(text: &str, edits: RequestEdits<'_>) -> String {
    let mut out = Vec::new();
    request(text).unwrap().unwrap().forward(&edits, &mut out);
    String::from_utf8(out).unwrap()
}

#[test]
fn a_head_is_incomplete_until_its_last_byte() {
    let text = "\r\nGET /a?b HTTP/1.1\r\nHost: a.test\r\n\r\n";
    for len in 0..text.len() {
        assert!(request(&text[..len]).unwrap().is_none(), "{len}");
    }
    assert_eq!(request(text).unwrap().unwrap().len, text.len());
}

#[test]
fn other_protocols_are_told_apart_without_waiting() {
    for text in ["SSH-2.0-x", "\x16", "PRI * HTTP/2", "EHLO a\r\n", "OPTIONS / RTSP", " GET"] {
        assert_eq!(request(text).unwrap_err(), HeadError::NotHttp, "{text}");
    }
}

#[test]
fn framing_that_two_parsers_could_read_differently_is_refused() {
    for fields in [
        "Content-Length: 1\r\nTransfer-Encoding: chunked",
        "Content-Length: 1\r\nContent-Length: 1",
        "Content-Length: 1, 1",
        "Content-Length: +1",
        "Content-Length:",
        "Content-Length: 9223372036854775808",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: ,chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding:",
        "Transfer-Encoding:",
        "Transfer-Encoding : chunked",
        "A: b\r\n Transfer-Encoding: chunked",
        "A: b\rTransfer-Encoding: chunked",
        "Host: a\r\nHost: b",
    ] {
        assert!(request(&format!("POST / HTTP/1.1\r\n{fields}\r\n\r\n")).is_err(), "{fields}");
    }
    assert!(request("POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n").is_err());
}

#[test]
fn limits_hold_to_the_byte_and_the_field() {
    let text = format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(100));
    let error =
        |bytes, fields| RequestHead::parse(text.as_bytes(), HeadLimits { bytes, fields }).err();
    assert_eq!(error(text.len(), 100), None);
    assert_eq!(error(text.len() - 1, 100), Some(HeadError::TooLarge));
    assert_eq!(error(text.len(), 99), Some(HeadError::TooManyFields));
}

#[test]
fn a_responses_framing_depends_on_the_method_and_status() {
    for (method, head, framing) in [
        ("GET", "200 OK\r\nContent-Length: 9", Framing::Length(9)),
        ("HEAD", "200 OK\r\nContent-Length: 9", Framing::NONE),
        ("GET", "304 Not Modified\r\nContent-Length: 9", Framing::NONE),
        ("GET", "200 OK\r\nTransfer-Encoding: Chunked", Framing::Chunked),
        ("GET", "200", Framing::UntilClose),
    ] {
        assert_eq!(response(&format!("HTTP/1.1 {head}\r\n\r\n"), method).unwrap().framing, framing);
    }
    let two_lengths = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nContent-Length: 8\r\n\r\n";
    assert_eq!(response(two_lengths, "GET").unwrap_err(), HeadError::AmbiguousFraming);
}

#[test]
fn a_request_keeps_its_spelling_and_loses_its_hop_by_hop_fields() {
    let edits = RequestEdits {
        url: Url::parse(b"http://A.test:80/%7e"),
        absolute_form: true,
        via: Some("sw"),
        forwarded_for: Some("::1"),
        ..RequestEdits::default()
    };
    let sent = "POST /%7e HTTP/1.1\nx-b: 1\nhOST: A.test:80\nConnection: x-hop, content-length\n\
                X-Hop: 1\nX-B: 2\nContent-Length: 0\nProxy-Authorization: x\nx-forwarded-for: a\n\n";
    assert_eq!(
        forwarded(sent, edits),
        "POST http://a.test/%7e HTTP/1.1\r\nx-b: 1\r\nhOST: a.test\r\nX-B: 2\r\n\
         Content-Length: 0\r\nx-forwarded-for: a, ::1\r\nVia: 1.1 sw\r\n\r\n"
    );
}

#[test]
fn a_client_cannot_remove_its_own_address_by_naming_the_field() {
    let edits = RequestEdits { forwarded_for: Some("::1"), ..RequestEdits::default() };
    let sent = "GET / HTTP/1.1\r\nConnection: x-forwarded-for\r\nX-Forwarded-For: a\r\n\r\n";
    assert_eq!(forwarded(sent, edits), "GET / HTTP/1.1\r\nX-Forwarded-For: ::1\r\n\r\n");
}

#[test]
fn an_upgrade_keeps_the_fields_that_arrange_it() {
    let sent = "GET / HTTP/1.1\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\n\
                HTTP2-Settings: AA\r\n\r\n";
    assert_eq!(forwarded(sent, RequestEdits::default()), sent);
    let sly = sent.replace("Upgrade, ", "Upgrade, Content-Length, X-Forwarded-For, close, ");
    assert_eq!(forwarded(&sly, RequestEdits::default()), sent);
}

#[test]
fn a_sloppy_response_is_mended() {
    let sent = "HTTP/1.0 200\nA : b\r\n c\r\nContent-Length: 1\r\nContent-Length: 1\r\n\r\n";
    let mut out = Vec::new();
    let edits = ResponseEdits::new(Version::Http10, Persistence::KeepAlive);
    response(sent, "GET").unwrap().forward(&edits, &mut out);
    assert_eq!(
        String::from_utf8(out).unwrap(),
        "HTTP/1.1 200 \r\nA: b   c\r\nContent-Length: 1\r\nConnection: keep-alive\r\n\r\n"
    );
}

#[test]
fn a_chunked_body_ends_after_its_trailers() {
    let body = b"3;a=b\r\nabc\r\nA \r\n0123456789\r\n000\r\nSum: 1\r\n\r\n";
    let mut tracker = BodyTracker::new(Framing::Chunked);
    let mut content = Vec::new();
    let stream = [body.as_slice(), b"GET"].concat();
    assert_eq!(tracker.scan(&stream, |data| content.extend_from_slice(data)), Ok(body.len()));
    assert!(tracker.is_done());
    assert_eq!(content, b"abc0123456789");
}

#[test]
fn chunk_lines_that_parsers_disagree_on_are_refused() {
    let endless_extension = format!("1;{}", "a".repeat(5000));
    for body in [
        "\r\n",
        "1\na",
        "1;a\nb\r\n",
        "1;a=\"\r\n",
        "1;a=\"\\\"\r\n",
        "0x1\r\n",
        "-1\r\n",
        "1 1\r\n",
        "1\r\nabc",
        "8000000000000000\r\n",
        "10000000000000001\r\n",
        "0\r\n\n",
        "0\r\nGET / HTTP/1.1\r\n",
        &endless_extension,
    ] {
        let scanned = BodyTracker::new(Framing::Chunked).scan(body.as_bytes(), |_| {});
        assert_eq!(scanned, Err(ChunkError), "{body:?}");
    }
}

#[test]
fn commas_inside_quotes_do_not_split_directives() {
    let split: Vec<_> = directives(br#"a, b="x,\",no-store" ,,c=1"#).collect();
    let expected: [(&[u8], Option<&[u8]>); 3] =
        [(b"a", None), (b"b", Some(br#"x,\",no-store"#)), (b"c", Some(b"1"))];
    assert_eq!(split, expected);
}
