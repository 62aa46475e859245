//! What a rule can ask about a request.

use std::borrow::Cow;
use std::net::IpAddr;

use lbl5::url::Url;
use percent_encoding::percent_decode;
use smallvec::SmallVec;

/// A request that exceeds any of these limits satisfies no rule.
const MAX_QUERY_LEN: usize = 8192;
const MAX_PARAMETERS: usize = 64;
const MAX_COOKIES: usize = 256;

/// Above this number, a float cannot tell every whole number from the next.
const MAX_NUMBER: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Argument {
    Parameter(Box<[u8]>),
    Cookie(Box<[u8]>),
    Address,
    Domain,
}

impl Argument {
    pub(crate) fn named(name: &[u8]) -> Self {
        // The paper writes the reserved names both with one underscore and with two.
        let reserved = name.strip_prefix(b"__").or(name.strip_prefix(b"_")).unwrap_or_default();
        match name.split_at_checked("cookie:".len()) {
            Some((prefix, cookie)) if prefix.eq_ignore_ascii_case(b"cookie:") => {
                Self::Cookie(cookie.into())
            }
            _ if reserved.eq_ignore_ascii_case(b"domain") => Self::Domain,
            _ if reserved.eq_ignore_ascii_case(b"IP_address") => Self::Address,
            _ => Self::Parameter(form_decode(name).into()),
        }
    }

    /// Whether two requests for one URL can differ in this argument.
    pub(crate) fn is_about_client(&self) -> bool {
        !matches!(self, Self::Parameter(_))
    }

    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Parameter(name) | Self::Cookie(name) => size_of::<Self>() + name.len(),
            Self::Address | Self::Domain => size_of::<Self>(),
        }
    }
}

pub struct Client<'a> {
    cookies: Vec<(&'a [u8], &'a [u8])>,
    /// If the address is unknown, no test of it matches.
    address: Option<IpAddr>,
    /// The domain is in lower case, with no final dot.
    pub domain: Option<&'a str>,
}

impl<'a> Client<'a> {
    pub fn new(address: Option<IpAddr>, cookie_lines: impl Iterator<Item = &'a [u8]>) -> Self {
        let cookies = cookies(cookie_lines).take(MAX_COOKIES + 1).collect();
        Self { cookies, address: address.map(|it| it.to_canonical()), domain: None }
    }
}

pub(crate) type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

pub struct Request<'a> {
    pub url: Url<'a>,
    /// The canonical URL without its query. A rule applies only within one path.
    pub(crate) path: Vec<u8>,
    pub(crate) parameters: SmallVec<[Pair<'a>; 6]>,
    pub client: Option<Client<'a>>,
}

impl<'a> Request<'a> {
    /// Returns `None` if the request is too large to be matched in bounded time.
    pub fn new(url: Url<'a>, client: Option<Client<'a>>) -> Option<Self> {
        let query = Some(url.query().unwrap_or_default()).filter(|it| it.len() <= MAX_QUERY_LEN)?;
        let pairs =
            query.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()).map(split_pair);
        let decoded = pairs.map(|(name, value)| (form_decode(name), form_decode(value)));
        let parameters: SmallVec<_> = decoded.take(MAX_PARAMETERS + 1).collect();
        let fits = parameters.len() <= MAX_PARAMETERS
            && client.as_ref().is_none_or(|client| client.cookies.len() <= MAX_COOKIES);
        fits.then(|| Self { url, path: path_of(url), parameters, client })
    }

    /// An argument that is given twice has no value, since applications differ on which counts.
    pub(crate) fn value(&self, argument: &Argument) -> Option<Cow<'_, [u8]>> {
        match argument {
            Argument::Parameter(name) => {
                let named = self.parameters.iter().filter(|(given, _)| **given == **name);
                only(named).map(|(_, value)| &**value).or_else(|| self.click(name)).map(Cow::from)
            }
            Argument::Cookie(name) => {
                let cookies = self.client.as_ref()?.cookies.iter();
                let (_, value) = only(cookies.filter(|(given, _)| **given == **name))?;
                Some(percent_decode(value).into())
            }
            Argument::Address => {
                Some(self.client.as_ref()?.address?.to_string().into_bytes().into())
            }
            Argument::Domain => Some(self.client.as_ref()?.domain?.as_bytes().into()),
        }
    }

    /// A click on a server-side image map has the query `?x,y`, with no names.
    fn click(&self, name: &[u8]) -> Option<&[u8]> {
        let query = self.url.query().filter(|_| matches!(name, b"x" | b"y"))?;
        let (x, y) = str::from_utf8(query).ok()?.split_once(',')?;
        let is_click = x.parse::<u16>().is_ok() && y.parse::<u16>().is_ok();
        is_click.then_some(if name == b"x" { x } else { y }.as_bytes())
    }
}

/// The values of the cookie `name` in these lines of `Cookie`, undecoded.
pub fn cookie_values<'a>(
    lines: impl Iterator<Item = &'a [u8]>,
    name: &[u8],
) -> impl Iterator<Item = &'a [u8]> {
    cookies(lines).filter(move |(given, _)| *given == name).map(|(_, value)| value)
}

fn cookies<'a>(
    lines: impl Iterator<Item = &'a [u8]>,
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let pairs = lines.flat_map(|line| line.split(|&byte| byte == b';')).map(split_pair);
    pairs.map(|(name, value)| (name.trim_ascii(), value.trim_ascii()))
}

fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = pair.splitn(2, |&byte| byte == b'=');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

pub(crate) fn path_of(url: Url<'_>) -> Vec<u8> {
    let mut path = Vec::with_capacity(128);
    Url::new(url.authority(), url.path()).write_to(&mut path);
    path
}

/// Decodes to bytes and not to text, so that values which are not UTF-8 stay distinct.
pub(crate) fn form_decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect::<Vec<u8>>().into()
}

/// Plain decimals only: applications would not agree on `1e3`, `0x10` or `inf`.
pub(crate) fn number(text: &[u8]) -> Option<f64> {
    let is_plain = text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-' | b'+'));
    let value: f64 = str::from_utf8(text).ok().filter(|_| is_plain)?.parse().ok()?;
    (value.abs() < MAX_NUMBER).then_some(value)
}
