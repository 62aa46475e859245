//! Rules that the switch, `l5 cache` and `l5 gateway` all follow, whichever parser read the
//! message.

use std::time::Duration;

/// Schemes whose credentials are known to cover one request. Any other may authenticate the
/// connection.
const PER_REQUEST_SCHEMES: [&str; 20] = [
    "api-key",
    "apikey",
    "aws",
    "aws4-hmac-sha256",
    "basic",
    "bearer",
    "digest",
    "dpop",
    "gnap",
    "hawk",
    "hmac",
    "jwt",
    "key",
    "mac",
    "oauth",
    "privatetoken",
    "sharedkey",
    "signature",
    "token",
    "vapid",
];

/// Whether an `Authorization` value may sign in the connection, and not just the request.
/// Such a connection must never carry another client's requests.
pub fn signs_in_connection(credentials: &[u8]) -> bool {
    let mut words = credentials.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let scheme = words.next().unwrap_or_default();
    let is_one_of =
        |names: &[&str]| names.iter().any(|it| scheme.eq_ignore_ascii_case(it.as_bytes()));
    match words.next() {
        Some(_) => !is_one_of(&PER_REQUEST_SCHEMES),
        // A single word is a bare API key, unless it opens a handshake.
        None => is_one_of(&["ntlm", "negotiate", "kerberos"]),
    }
}

/// Whether a server may have left a request's body unread. The server would parse that body as the
/// next request, so the connection must not be reused.
pub fn may_leave_body_unread(method: &str, status: u16) -> bool {
    status >= 300 || matches!(method, "GET" | "HEAD" | "OPTIONS" | "DELETE" | "TRACE")
}

/// What `Max-Forwards` asks of an intermediary (RFC 9110, section 7.6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaxForwards {
    /// Pass the request on with this value.
    Forward(u32),
    /// Answer the request here, with 200 and [`Self::answer`].
    Answer,
}

impl MaxForwards {
    /// The answer's media type and body. OPTIONS gets an empty body. TRACE gets its own head back,
    /// with only the fields that show its route, since the rest may hold credentials.
    pub fn answer<'a>(
        method: &str,
        target: &[u8],
        fields: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) -> (&'static str, Vec<u8>) {
        if method != "TRACE" {
            return ("text/plain", Vec::new());
        }
        let shows_way = |name: &str| {
            ["host", "max-forwards", "via"].iter().any(|it| name.eq_ignore_ascii_case(it))
        };
        let mut echo = [b"TRACE ", target, b" HTTP/1.1\r\n"].concat();
        for (name, value) in fields.filter(|(name, _)| shows_way(name)) {
            echo.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        }
        echo.extend(b"\r\n");
        ("message/http", echo)
    }

    /// Reads the field. Returns `None` if it does not apply, and should be forwarded unchanged.
    pub fn of(method: &str, value: &[u8]) -> Option<Self> {
        if !matches!(method, "OPTIONS" | "TRACE") {
            return None;
        }
        let push = |hops: u32, &digit| {
            Some(hops.saturating_mul(10).saturating_add(char::from(digit).to_digit(10)?))
        };
        let hops = value.iter().try_fold(0, push).filter(|_| !value.is_empty())?;
        Some(hops.checked_sub(1).map_or(Self::Answer, Self::Forward))
    }
}

/// Whether the request has a field that proxies add. Behind a proxy on this host every client comes
/// from loopback, so such a request must not be trusted as local.
pub fn came_through_a_proxy(has_field: impl FnMut(&str) -> bool) -> bool {
    ["forwarded", "via", "x-forwarded-for", "x-forwarded-proto", "x-real-ip"]
        .into_iter()
        .any(has_field)
}

/// A switch's name in `Via` begins with this prefix.
pub const SWITCH_VIA_PREFIX: &str = "lbl5-";

/// A switch ends its entry in `Via` with this comment when it has not added the client to
/// `X-Forwarded-For`. That field then holds only what the client claimed.
pub const ANONYMOUS_VIA_COMMENT: &str = " (anonymous)";

/// The name in one entry of `Via`.
pub fn via_name(entry: &[u8]) -> &[u8] {
    let mut words = entry.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    words.nth(1).unwrap_or_default()
}

/// The longest that a connection may have been idle and still carry a request that cannot be
/// retried. No server closes an idle connection so soon.
pub const SURELY_OPEN: Duration = Duration::from_millis(500);

/// A cache that fetches from any host that a request names puts this field in its answer to a
/// health check.
pub const FORWARDS_FIELD: &str = "l5-forwards";

/// A switch gives a cache the URL that it routed by in this field, so that the cache need not work
/// the key out.
pub const KEY_FIELD: &str = "L5-Key";

/// The name in `Via` of a switch that removes its clients' `L5-Key` begins with this prefix. The
/// first release passes that field on, and its name has only [`SWITCH_VIA_PREFIX`].
pub const KEYING_VIA_PREFIX: &str = "lbl5-2-";

/// A parent listener marks its answer to a slice's URL with this field. The value is the origin's
/// `Content-Range`, or `none` if the response is no slice.
pub const SLICE_FIELD: &str = "L5-Slice";

/// Beside [`SLICE_FIELD`], the host that the slice came from, if a rule lets that differ.
pub const MIRROR_FIELD: &str = "L5-Mirror";

/// The scheme that the client used.
pub const FORWARDED_PROTO_FIELD: &str = "X-Forwarded-Proto";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scheme_signs_in_the_connection_unless_it_is_known_not_to() {
        for text in ["NTLM x", "negotiate\tx", "Kerberos x", "Nego2 x", "GSSAPI x", "NTLM"] {
            assert!(signs_in_connection(text.as_bytes()), "{text}");
        }
        for text in ["Basic x", "BEARER x", "Digest a=b, c=d", "0123abcd", ""] {
            assert!(!signs_in_connection(text.as_bytes()), "{text}");
        }
    }

    #[test]
    fn max_forwards_counts_down_for_two_methods() {
        for (method, value, expected) in [
            ("OPTIONS", "0", Some(MaxForwards::Answer)),
            ("TRACE", "00", Some(MaxForwards::Answer)),
            ("TRACE", "3", Some(MaxForwards::Forward(2))),
            ("TRACE", "99999999999999", Some(MaxForwards::Forward(u32::MAX - 1))),
            ("TRACE", "-1", None),
            ("TRACE", "", None),
            ("GET", "0", None),
        ] {
            assert_eq!(MaxForwards::of(method, value.as_bytes()), expected, "{method} {value}");
        }
    }
}
