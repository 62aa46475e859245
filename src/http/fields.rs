use httparse::{EMPTY_HEADER, Header, Status};

use super::names::NameFilter;
use super::{Framing, HeadError, Version};

/// Nearly every head has fewer fields than this, and is parsed only once.
const USUAL_FIELDS: usize = 24;

/// The field lines of a head, in order and as they were spelled.
#[derive(Debug)]
pub struct Fields<'a> {
    /// The lines are on the heap, because a head is moved more often than it is made.
    lines: Vec<Header<'a>>,
    names: NameFilter,
}

impl<'a> Fields<'a> {
    /// Calls `parse` with room for the fields. `parse` returns how many bytes and fields it read.
    pub(super) fn parse_with(
        limit: usize,
        mut parse: impl FnMut(&mut [Header<'a>]) -> httparse::Result<(usize, usize)>,
    ) -> Result<Option<(usize, Self)>, HeadError> {
        let mut usual = [EMPTY_HEADER; USUAL_FIELDS];
        let mut all = Vec::new();
        let mut room = &mut usual[..limit.min(USUAL_FIELDS)];
        let mut outcome = parse(room);
        if outcome == Err(httparse::Error::TooManyHeaders) && room.len() < limit {
            all.resize(limit, EMPTY_HEADER);
            room = &mut all;
            outcome = parse(room);
        }
        match outcome {
            Ok(Status::Complete((len, count))) => {
                let lines = room[..count].to_vec();
                let names = lines.iter().map(|line| line.name.as_bytes()).collect();
                Ok(Some((len, Self { lines, names })))
            }
            Ok(Status::Partial) => Ok(None),
            Err(httparse::Error::TooManyHeaders) => Err(HeadError::TooManyFields),
            Err(httparse::Error::Version | httparse::Error::Status) => Err(HeadError::NotHttp),
            Err(_) => Err(HeadError::MalformedField),
        }
    }

    /// Every name and value.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&'a str, &'a [u8])> + ExactSizeIterator {
        self.lines.iter().map(|line| (line.name, line.value))
    }

    /// The value of each line with this name.
    #[inline]
    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let lines = if self.may_have(name) { &*self.lines } else { &[] };
        lines.iter().filter(move |line| line.name.eq_ignore_ascii_case(name)).map(|line| line.value)
    }

    /// The value of the first line with this name.
    #[inline]
    pub fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.values(name).next()
    }

    /// The members of a comma-separated list, over all its lines.
    #[inline]
    pub fn list(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let members = self.values(name).flat_map(|value| value.split(|&byte| byte == b','));
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    }

    /// Whether the list `name` has this member, ignoring case.
    #[inline(always)]
    pub fn lists(&self, name: &str, member: &str) -> bool {
        self.may_have(name)
            && self.list(name).any(|listed| listed.eq_ignore_ascii_case(member.as_bytes()))
    }

    #[inline]
    pub(super) fn may_have(&self, name: &str) -> bool {
        self.names.may_have(name.as_bytes())
    }

    pub(super) fn keep_alive(&self, version: Version) -> bool {
        !self.lists("connection", "close")
            && (version == Version::Http11 || self.lists("connection", "keep-alive"))
    }

    /// The framing that the fields declare, if any (RFC 9112, section 6.3).
    pub(super) fn framing(&self, version: Version) -> Result<Option<Framing>, HeadError> {
        let mut lengths = self.values("content-length");
        let length = lengths.next();
        // Only a lone `chunked` is accepted. Nobody uses another coding, and parsers differ on
        // lists, empty members and repeated lines.
        let mut codings = self.values("transfer-encoding");
        if let Some(coding) = codings.next() {
            let plain = coding.eq_ignore_ascii_case(b"chunked") && codings.next().is_none();
            let clear = plain && length.is_none() && version == Version::Http11;
            return clear.then_some(Some(Framing::Chunked)).ok_or(HeadError::AmbiguousFraming);
        }
        let Some(length) = length else { return Ok(None) };
        match decimal(length) {
            Some(bytes) if lengths.all(|other| other == length) => Ok(Some(Framing::Length(bytes))),
            _ => Err(HeadError::AmbiguousFraming),
        }
    }
}

/// Accepts only digits, and only values that fit a peer's signed 64-bit integer.
fn decimal(digits: &[u8]) -> Option<u64> {
    let value = digits.iter().try_fold(0i64, |value, &digit| {
        value.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    })?;
    (!digits.is_empty()).then_some(value.unsigned_abs())
}

/// Splits a `Cache-Control` value into names and arguments. An argument loses its quotes, and a
/// comma inside them separates nothing.
pub fn directives(value: &[u8]) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    let mut quoted = false;
    let mut escaped = false;
    let is_separator = move |&byte: &u8| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    };
    value.split(is_separator).filter_map(|directive| {
        let mut parts = directive.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
        let name = parts.next().filter(|name| !name.is_empty())?;
        let argument = parts.next().map(|argument| match argument {
            [b'"', inner @ .., b'"'] => inner,
            token => token,
        });
        Some((name, argument))
    })
}
