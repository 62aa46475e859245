//! Heads and trailers, between HTTP/2 and HTTP/1 (RFC 9113, sections 8.2 and 8.3).
//!
//! The h2 crate has refused line breaks, fields that are for one connection, and a length that the
//! body belies. The head that is written here is then read by the parser that reads any other.

use http::header::{CONTENT_LENGTH, COOKIE, HOST, TRAILER};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use lbl5::http::{
    FORWARDED_PROTO_FIELD, FieldEdit, Persistence, ResponseEdits, ResponseHead, Version,
};

use crate::config::OWN_FIELDS;
use crate::outcome::Refusal;
use crate::proxy::{HeadOptions, OwnResponse};

/// These frame or route a message, or say who sent it. A server may merge trailers into the head.
fn not_in_trailers() -> impl Iterator<Item = &'static str> {
    OWN_FIELDS.into_iter().chain(["x-forwarded-for", FORWARDED_PROTO_FIELD])
}

/// Writes the HTTP/1.1 head that stands for a request.
pub(super) fn write_request(
    request: &Parts,
    has_body: bool,
    out: &mut Vec<u8>,
) -> Result<(), Refusal> {
    let Parts { method, uri, headers, .. } = request;
    // With any other target the request line could name a second host.
    let target = uri.path_and_query().map(|it| it.as_str());
    let target =
        target.filter(|it| it.starts_with('/') || (*it == "*" && method == Method::OPTIONS));
    let target = target.filter(|_| matches!(uri.scheme_str(), None | Some("https" | "http")));
    let target = target.ok_or(Refusal::BadTarget)?;
    let authority = uri.authority().map(|it| it.as_str().as_bytes());
    let mut hosts =
        authority.into_iter().chain(headers.get_all(HOST).iter().map(HeaderValue::as_bytes));
    let host = hosts.next().filter(|first| hosts.all(|other| other.eq_ignore_ascii_case(first)));

    for piece in [method.as_str(), " ", target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(piece.as_bytes());
    }
    write_field(out, "Host", host.ok_or(Refusal::BadHost)?);
    // In HTTP/1 only a chunked body can have trailers.
    let is_chunked =
        has_body && (headers.contains_key(TRAILER) || !headers.contains_key(CONTENT_LENGTH));
    let mut has_cookie = false;
    for (name, value) in headers {
        let value = value.as_bytes();
        if value.trim_ascii().len() != value.len() {
            return Err(Refusal::BadHead);
        }
        if name == COOKIE && has_cookie {
            // The lines of one field come together, so this joins the line just written.
            out.truncate(out.len() - b"\r\n".len());
            [b"; ", value, b"\r\n"].iter().for_each(|piece| out.extend_from_slice(piece));
        } else if name != HOST && !(is_chunked && name == CONTENT_LENGTH) {
            has_cookie |= name == COOKIE;
            write_field(out, name.as_str(), value);
        }
    }
    if is_chunked {
        write_field(out, "transfer-encoding", b"chunked");
    }
    out.extend_from_slice(b"\r\n");
    Ok(())
}

/// Writes the last chunk of a request's body.
pub(super) fn write_trailers(trailers: &HeaderMap, out: &mut Vec<u8>) {
    out.extend_from_slice(b"0\r\n");
    for (name, value) in trailers.iter().filter(|(name, _)| may_be_trailer(name.as_str())) {
        write_field(out, name.as_str(), value.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}

/// `lines` follow a response's last chunk, and have been found well formed.
pub(super) fn read_trailers(lines: &[u8]) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    for line in lines.split(|&byte| byte == b'\n') {
        if let Some(colon) = memchr::memchr(b':', line)
            && let Ok(name) = str::from_utf8(&line[..colon])
            && may_be_trailer(name)
        {
            append(&mut trailers, name, &line[colon + 1..]);
        }
    }
    trailers
}

pub(super) fn response(head: &ResponseHead<'_>, options: HeadOptions<'_>) -> Response<()> {
    let mut response = with_status(head.status);
    let headers = response.headers_mut();
    let _ = headers.try_reserve(head.fields.iter().len() + 1);
    let mut edits = ResponseEdits::new(Version::Http11, Persistence::KeepAlive);
    edits.fields = options.fields;
    // Clients of HTTP/2 refuse a length where there can be no body.
    let has_no_length = matches!(head.status, ..200 | 204);
    head.for_each_forwarded_field(&edits, |name, value| {
        let is_length = has_no_length && name.eq_ignore_ascii_case("content-length");
        if !is_length && !name.eq_ignore_ascii_case("transfer-encoding") {
            append(headers, name, value);
        }
    });
    if let Some(name) = options.via {
        append(headers, "via", [head.version.number(), " ", name].concat().as_bytes());
    }
    response
}

pub(super) fn own_response(own: &OwnResponse) -> Response<()> {
    let mut response = with_status(own.code());
    own.fields.iter().for_each(|(name, value)| append(response.headers_mut(), name, value));
    response.headers_mut().insert(CONTENT_LENGTH, own.body.len().into());
    response
}

fn with_status(code: u16) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::from_u16(code).unwrap_or(StatusCode::BAD_GATEWAY);
    response
}

/// A field that HTTP/2 cannot carry is left out.
fn append(headers: &mut HeaderMap, name: &str, value: &[u8]) {
    if let Ok(name) = HeaderName::from_bytes(name.as_bytes())
        && let Ok(value) = HeaderValue::from_bytes(value.trim_ascii())
    {
        let _ = headers.try_append(name, value);
    }
}

fn may_be_trailer(name: &str) -> bool {
    !not_in_trailers().any(|barred| FieldEdit { name: barred, value: None }.covers(name))
}

fn write_field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    [name.as_bytes(), b": ", value, b"\r\n"].iter().for_each(|piece| out.extend_from_slice(piece));
}
