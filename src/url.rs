//! The canonical spelling of a URL, which the switch and every cache agree on, and its cache key.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use md5::{Digest, Md5};

const MAX_HOST_LEN: usize = 255;

/// Squid refuses longer URLs, and nginx longer request lines.
const MAX_USUAL_LEN: usize = 7 * 1024;

/// Squid answers such paths itself.
const SQUID_INTERNAL: &[u8] = b"/squid-internal-";

/// The byte that Squid puts before a URL to say that it was fetched with GET.
const SQUID_GET: u8 = 1;

/// The cache key, by which digests and the router know an object. It is also Squid's store key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key([u8; 16]);

impl Key {
    /// A cache key that was computed elsewhere.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The key's bytes, which are an MD5 sum.
    pub const fn to_bytes(self) -> [u8; 16] {
        self.0
    }

    pub(crate) const fn halves(self) -> (u64, u64) {
        let whole = u128::from_be_bytes(self.0);
        ((whole >> 64) as u64, whole as u64)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A URL's scheme. It is a part of the cache key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::VariantNames, strum::EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Scheme {
    /// `http`.
    Http,
    /// `https`.
    Https,
}

impl Scheme {
    /// The name, in lower case.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    /// The port of a URL that gives none.
    pub const fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }

    const fn prefix(self) -> &'static [u8] {
        match self {
            Self::Http => b"http://",
            Self::Https => b"https://",
        }
    }
}

/// A host and port, as in a `Host` field, and the scheme that says which port may be left out.
#[derive(Clone, Copy, Debug)]
pub struct Authority<'a> {
    pub(crate) host: &'a str,
    pub(crate) port: u16,
    pub(crate) scheme: Scheme,
}

impl<'a> Authority<'a> {
    /// Reads `host[:port]` of an `http` URL. Credentials, spaces and escapes are refused, since
    /// peers would not agree on which host they name.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        Self::parse_for(Scheme::Http, text)
    }

    /// As [`Self::parse`], for either scheme.
    pub fn parse_for(scheme: Scheme, text: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let (host, port) = if let Some(bracketed) = text.strip_prefix('[') {
            let (literal, _) = bracketed.split_once(']')?;
            literal.parse::<Ipv6Addr>().ok()?;
            text.split_at(literal.len() + 2)
        } else {
            let (name, port) = text.split_at(text.find(':').unwrap_or(text.len()));
            let name = name.strip_suffix('.').unwrap_or(name);
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
            if name.ends_with('.') || !name.bytes().all(allowed) {
                return None;
            }
            (name, port)
        };
        let port = match port.as_bytes() {
            [] | [b':'] => scheme.default_port(),
            [b':', b'0'..=b'9', ..] => port[1..].parse().ok()?,
            _ => return None,
        };
        (1..=MAX_HOST_LEN).contains(&host.len()).then_some(Self { host, port, scheme })
    }

    /// The same host under another scheme. One scheme's default port becomes the other's.
    pub fn with_scheme(self, scheme: Scheme) -> Self {
        let port = if self.has_default_port() { scheme.default_port() } else { self.port };
        Self { port, scheme, ..self }
    }

    /// Whether the canonical spelling leaves the port out.
    pub fn has_default_port(&self) -> bool {
        self.port == self.scheme.default_port()
    }

    /// The host in its original case, without a trailing dot. IPv6 keeps its brackets.
    pub fn host(&self) -> &'a str {
        self.host
    }

    /// The port, which is the scheme's default if none was given.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The host, if it is an address and not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.trim_start_matches('[').trim_end_matches(']').parse().ok()
    }

    /// Appends the canonical spelling: lower case, with no trailing dot and no default port.
    pub fn write_to(&self, out: &mut Vec<u8>) {
        self.spell(&mut |piece| out.extend_from_slice(piece));
    }

    fn spell(&self, emit: &mut impl FnMut(&[u8])) {
        if self.host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            emit(self.host.to_ascii_lowercase().as_bytes());
        } else {
            emit(self.host.as_bytes());
        }
        if !self.has_default_port() {
            emit(b":");
            for scale in [10_000, 1_000, 100, 10, 1] {
                if self.port >= scale || scale == 1 {
                    emit(&[b'0' + (self.port / scale % 10) as u8]);
                }
            }
        }
    }
}

/// An `http` or `https` URL. Path and query count byte for byte, as they do in Squid and nginx.
#[derive(Clone, Copy, Debug)]
pub struct Url<'a> {
    authority: Authority<'a>,
    path_and_query: &'a [u8],
}

impl<'a> Url<'a> {
    /// The URL of an origin-form request. It has the authority's scheme.
    pub fn new(authority: Authority<'a>, path_and_query: &'a [u8]) -> Self {
        Self { authority, path_and_query }
    }

    /// Reads an absolute `http://` URL.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        Self::parse_as(Scheme::Http, text)
    }

    /// Reads an absolute `http://` or `https://` URL.
    pub fn parse_any_scheme(text: &'a [u8]) -> Option<Self> {
        Self::parse_as(Scheme::Http, text).or_else(|| Self::parse_as(Scheme::Https, text))
    }

    fn parse_as(scheme: Scheme, text: &'a [u8]) -> Option<Self> {
        let (prefix, rest) = text.split_at_checked(scheme.prefix().len())?;
        prefix.eq_ignore_ascii_case(scheme.prefix()).then(|| Self::parse_after(scheme, rest))?
    }

    fn parse_after(scheme: Scheme, rest: &'a [u8]) -> Option<Self> {
        let (authority, path_and_query) =
            rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
        Some(Self::new(Authority::parse_for(scheme, authority)?, path_and_query))
    }

    /// The same path and query at another host, under that authority's scheme.
    pub fn at(self, authority: Authority<'a>) -> Self {
        Self { authority, ..self }
    }

    /// The same page under another scheme. See [`Authority::with_scheme`].
    pub fn with_scheme(self, scheme: Scheme) -> Self {
        self.at(self.authority.with_scheme(scheme))
    }

    /// The scheme.
    pub fn scheme(&self) -> Scheme {
        self.authority.scheme
    }

    /// The same URL with no query.
    pub fn without_query(self) -> Self {
        Self { path_and_query: self.path(), ..self }
    }

    /// The URL that a `Location` names, if it is a path from the root or a whole URL at this host
    /// and port. The other scheme counts too, because a server behind the end of TLS may not know
    /// which one its client used.
    pub fn same_origin_reference(&self, reference: &'a [u8]) -> Option<Self> {
        let reference = reference.split(|&byte| byte == b'#').next()?;
        if reference.starts_with(b"/") && !reference.starts_with(b"//") {
            return Some(Self::new(self.authority, reference));
        }
        let ours = self.authority;
        let url = match reference.strip_prefix(b"//") {
            Some(rest) => Self::parse_after(ours.scheme, rest)?,
            None => Self::parse_any_scheme(reference)?,
        };
        let theirs = url.authority;
        let same_port =
            ours.port == theirs.port || ours.port == theirs.with_scheme(ours.scheme).port;
        (same_port && ours.host.eq_ignore_ascii_case(theirs.host)).then_some(url.at(ours))
    }

    /// Whether some stock cache would refuse this URL, answer it by itself, or ask the origin for a
    /// different URL, even though the origin may serve this one.
    pub fn is_odd(&self) -> bool {
        let Authority { host, port, .. } = self.authority;
        port == 0 || is_odd_host(host.as_bytes()) || is_odd_target(self.path_and_query)
    }

    /// Whether every cache accepts this URL in absolute form. nginx accepts an underscore in the
    /// host only in `Host`.
    pub fn suits_absolute_form(&self) -> bool {
        !self.authority.host.as_bytes().contains(&b'_')
    }

    /// The host and port.
    pub fn authority(&self) -> Authority<'a> {
        self.authority
    }

    /// Everything between the authority and the `?`, or `/` if that is nothing.
    pub fn path(&self) -> &'a [u8] {
        match self.path_and_query.split(|&byte| byte == b'?').next() {
            None | Some([]) => b"/",
            Some(path) => path,
        }
    }

    /// Everything after the first `?`.
    pub fn query(&self) -> Option<&'a [u8]> {
        self.path_and_query.splitn(2, |&byte| byte == b'?').nth(1)
    }

    /// The cache key: the MD5 sum of the byte 1 and the canonical URL.
    pub fn key(&self) -> Key {
        let mut md5 = Md5::new_with_prefix([SQUID_GET]);
        self.spell(&mut |piece| md5.update(piece));
        Key(md5.finalize().into())
    }

    pub(crate) fn path_and_query(&self) -> &'a [u8] {
        self.path_and_query
    }

    pub(crate) fn key_with_suffix(&self, suffix: &[u8]) -> Key {
        let mut md5 = Md5::new_with_prefix([SQUID_GET]);
        self.spell(&mut |piece| md5.update(piece));
        Key(md5.chain_update(suffix).finalize().into())
    }

    /// Appends the canonical URL.
    pub fn write_to(&self, out: &mut Vec<u8>) {
        self.spell(&mut |piece| out.extend_from_slice(piece));
    }

    /// Appends the path and the query, as a request to an origin has them.
    pub fn write_origin_form(&self, out: &mut Vec<u8>) {
        self.spell_origin_form(&mut |piece| out.extend_from_slice(piece));
    }

    fn spell(&self, emit: &mut impl FnMut(&[u8])) {
        emit(self.scheme().prefix());
        self.authority.spell(emit);
        self.spell_origin_form(emit);
    }

    fn spell_origin_form(&self, emit: &mut impl FnMut(&[u8])) {
        if matches!(self.path_and_query, [] | [b'?', ..]) {
            emit(b"/");
        }
        emit(self.path_and_query);
    }
}

/// Whether the host has a `~` or an empty label.
fn is_odd_host(host: &[u8]) -> bool {
    let is_odd_pair = |pair: &[u8]| pair == b".." || pair[1] == b'~';
    matches!(host, [] | [b'.' | b'~', ..] | [.., b'.']) || host.windows(2).any(is_odd_pair)
}

fn is_odd_target(target: &[u8]) -> bool {
    const REFUSED: u8 = 1;
    const SPECIAL: u8 = 2;
    const CLASSES: [u8; 256] = {
        let mut classes = [REFUSED; 256];
        let mut byte = b'!';
        while byte <= b'~' {
            classes[byte as usize] = match byte {
                b'"' | b'#' | b'<' | b'>' | b'`' => REFUSED,
                b'%' | b'.' | b';' | b'?' => SPECIAL,
                _ => 0,
            };
            byte += 1;
        }
        classes
    };
    let classes = target.iter().fold(0, |seen, &byte| seen | CLASSES[usize::from(byte)]);
    // Traffic Server takes `//a`, `/a;` and `/a?` for `/a`.
    let is_altered = |(path, query): (&[u8], &[u8])| path.ends_with(b";") || query == b"?";
    let parts = || target.split_at(memchr::memchr(b'?', target).unwrap_or(target.len()));
    target.len() > MAX_USUAL_LEN
        || classes & REFUSED != 0
        || target.starts_with(b"//")
        || target.starts_with(SQUID_INTERNAL)
        || (classes & SPECIAL != 0 && (is_altered(parts()) || is_refused_path(parts().0)))
}

/// nginx refuses a bad escape, a NUL, and dots that may lead above the root.
fn is_refused_path(path: &[u8]) -> bool {
    let climbs = |path: &[u8]| path.split(|&byte| byte == b'/').any(|segment| segment == b"..");
    match path.contains(&b'%') {
        true => decoded(path).is_none_or(|path| {
            path.contains(&0) || path.starts_with(SQUID_INTERNAL) || climbs(&path)
        }),
        false => path.windows(2).any(|pair| pair == b"..") && climbs(path),
    }
}

/// Percent-decodes `text`. Returns `None` if an escape is malformed.
fn decoded(text: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = text.split(|&byte| byte == b'%');
    let mut plain = pieces.next()?.to_vec();
    for piece in pieces {
        let (&[high, low], rest) = piece.split_first_chunk()?;
        let byte = char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?;
        plain.push(byte as u8);
        plain.extend_from_slice(rest);
    }
    Some(plain)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn numbered_key(number: u32) -> Key {
        Url::parse(format!("http://a.test/obj/{number}").as_bytes()).unwrap().key()
    }

    #[test]
    fn keys_are_those_recorded_from_squid() {
        assert_eq!(format!("{:?}", numbered_key(0)), "3722dbb8ecfae6b686f9e8e992915e79");
        assert_eq!(format!("{:?}", numbered_key(1)), "d437c61c0108b89869e781796b9876f5");
    }

    #[test]
    fn the_host_is_folded_and_the_rest_is_kept() {
        for (given, canonical) in [
            ("HTTP://A.Test.:80/obj/0", "http://a.test/obj/0"),
            ("http://a.test:", "http://a.test/"),
            ("http://a.test?q", "http://a.test/?q"),
            ("http://a.test:08000/%7e/../X//?", "http://a.test:8000/%7e/../X//?"),
            ("http://[FE80::1]:65535/", "http://[fe80::1]:65535/"),
        ] {
            let url = Url::parse(given.as_bytes()).unwrap();
            let mut written = Vec::new();
            url.write_to(&mut written);
            assert_eq!(written, canonical.as_bytes());
            assert_eq!(url.key(), Url::parse(&written).unwrap().key());
        }
    }

    #[test]
    fn the_scheme_is_in_the_key_and_has_its_own_default_port() {
        let spelled = |url: Url<'_>| {
            let mut written = Vec::new();
            url.write_to(&mut written);
            String::from_utf8(written).unwrap()
        };
        let parse = |text: &'static str| Url::parse_any_scheme(text.as_bytes()).unwrap();
        assert_eq!(spelled(parse("HTTPS://A.test:443/x")), "https://a.test/x");
        assert_eq!(spelled(parse("https://a.test:80/x")), "https://a.test:80/x");
        assert_eq!(spelled(parse("https://a.test/x").with_scheme(Scheme::Http)), "http://a.test/x");
        assert_ne!(parse("https://a.test/obj/0").key(), numbered_key(0));
        assert!(Url::parse(b"https://a.test/").is_none());
        let reference = parse("https://a.test/form").same_origin_reference(b"http://a.test/x");
        assert_eq!(reference.map(spelled).as_deref(), Some("https://a.test/x"));
    }

    #[test]
    fn a_reference_never_leads_to_another_origin() {
        let base = Url::parse(b"http://a.test/form").unwrap();
        let key = |reference: &'static str| {
            base.same_origin_reference(reference.as_bytes()).map(|it| it.key())
        };
        assert_eq!(
            [
                "/obj/0#top",
                "http://A.test:80/obj/0",
                "https://a.test/obj/0",
                "HTTPS://a.test:443/obj/0",
                "//a.test/obj/0"
            ]
            .map(key),
            [Some(numbered_key(0)); 5]
        );
        assert_eq!(
            ["//b.test/", "http://b.test/", "http://a.test:81/", "ftp://a.test/"].map(key),
            [None; 4]
        );
    }

    #[test]
    fn a_url_is_odd_if_any_stock_cache_mistreats_it() {
        let is_odd = |text: &str| Url::parse(format!("http://{text}").as_bytes()).unwrap().is_odd();
        let odd = "a/100% a/%zz a/%00 a/../x a/b/%2e%2E%2fx a//x a/x; a/x? a/squid-internal-mgr/ \
                   a/%73quid-internal-mgr/ a:0/ a..b/ .a/ a~b/";
        odd.split(' ').for_each(|text| assert!(is_odd(text), "{text}"));
        let usual = "a a/ a/100%25 a/?100%&../ a/b//c a/..b a/x;y a/x?? my_app/ [::1]:81/";
        usual.split(' ').for_each(|text| assert!(!is_odd(text), "{text}"));
    }

    #[test]
    fn ambiguous_hosts_are_refused() {
        for host in
            ["", ".", "a..", "u:p@a", "a b", "a:+1", "a:65536", "[::1", "[a]", "[::1]x", "é"]
        {
            assert!(Authority::parse(host.as_bytes()).is_none(), "{host}");
        }
    }
}
