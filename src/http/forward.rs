//! Writes heads for the next hop. Spelling, order and target are kept, and hop-by-hop fields are
//! dropped.

use smallvec::SmallVec;

use super::names::NameFilter;
use super::{Fields, RequestHead, ResponseHead, Version};
use crate::url::Url;

const HOP_BY_HOP: [&str; 5] = ["connection", "keep-alive", "proxy-connection", "te", "upgrade"];

/// `Connection` cannot remove these: the next hop would frame or route the message differently.
const NEVER_HOP_BY_HOP: [&str; 3] = ["content-length", "transfer-encoding", "host"];

/// Replaces every line of a field, or removes them all.
///
/// A line counts even if it has `_` in place of `-`, since nginx and CGI take that for the same name.
#[derive(Clone, Copy, Debug)]
pub struct FieldEdit<'a> {
    /// The field's name.
    pub name: &'a str,
    /// `None` removes the field. The caller must see that a value has no line break.
    pub value: Option<&'a [u8]>,
}

impl FieldEdit<'_> {
    /// Whether the edit is of the field with this name.
    #[inline]
    pub fn covers(&self, name: &str) -> bool {
        let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        name.len() == self.name.len() && name.bytes().map(fold).eq(self.name.bytes().map(fold))
    }
}

/// What changes in a request on its way upstream. The default changes the least.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RequestEdits<'a> {
    /// Replaces the target and `Host` with this URL's canonical spelling.
    pub url: Option<Url<'a>>,
    /// Sends [`Self::url`] whole, as a proxy expects it.
    pub absolute_form: bool,
    /// The name to add to `Via`.
    pub via: Option<&'a str>,
    /// The client's address, to add to `X-Forwarded-For`.
    pub forwarded_for: Option<&'a str>,
    /// Keeps `Proxy-Authorization`, which is meant for another proxy if the client did not choose
    /// this one.
    pub keep_proxy_credentials: bool,
    /// Replaces the value of `Max-Forwards`.
    pub max_forwards: Option<u32>,
    /// Fields to set or remove, each named once.
    pub fields: &'a [FieldEdit<'a>],
    /// The head stands for a request that came by HTTP/2, which `Via` then says.
    pub was_http2: bool,
}

/// What changes in a response on its way to the client.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ResponseEdits<'a> {
    /// The client's version. HTTP/1.0 knows no chunks, so the body must be decoded for it.
    pub client: Version,
    /// What becomes of the client's connection.
    pub persistence: Persistence,
    /// The name to add to `Via`.
    pub via: Option<&'a str>,
    /// Fields to set or remove, each named once.
    pub fields: &'a [FieldEdit<'a>],
}

impl ResponseEdits<'_> {
    /// The edits that every response needs.
    pub fn new(client: Version, persistence: Persistence) -> Self {
        Self { client, persistence, via: None, fields: &[] }
    }
}

/// What becomes of a connection after a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    /// The connection takes another request.
    KeepAlive,
    /// The connection closes.
    Close,
}

impl RequestHead<'_> {
    /// Appends the head to send upstream, always as HTTP/1.1.
    pub fn forward(&self, edits: &RequestEdits<'_>, out: &mut Vec<u8>) {
        append(out, &[self.method.as_bytes(), b" "]);
        match edits.url {
            Some(url) if edits.absolute_form => url.write_to(out),
            Some(url) => url.write_origin_form(out),
            None => out.extend_from_slice(self.target),
        }
        out.extend_from_slice(b" HTTP/1.1\r\n");

        let write_host = |out: &mut Vec<u8>, name: &str, url: Url<'_>| {
            append(out, &[name.as_bytes(), b": "]);
            url.authority().write_to(out);
            out.extend_from_slice(b"\r\n");
        };
        if let Some(url) = edits.url
            && self.fields.get("host").is_none()
        {
            write_host(out, "Host", url);
        }
        let hop = HopFields::of(&self.fields, self.offers_upgrade());
        let is_dropped = |name| hop.contains(name) || is_edited(edits.fields, name);
        // Many servers read only one line of this field, so the client is appended to the last
        // line.
        let last_forwarded_for = self.fields.iter().rposition(|(name, _)| {
            name.eq_ignore_ascii_case("x-forwarded-for") && !is_dropped(name)
        });
        for (index, (name, value)) in self.fields.iter().enumerate() {
            let for_us = name.eq_ignore_ascii_case("proxy-authorization");
            match (edits.url, edits.forwarded_for) {
                _ if is_dropped(name) || (for_us && !edits.keep_proxy_credentials) => {}
                _ if name.eq_ignore_ascii_case("connection") => {
                    write_upgrade_options(out, name, value, edits.fields)
                }
                (Some(url), _) if name.eq_ignore_ascii_case("host") => write_host(out, name, url),
                (_, Some(client)) if Some(index) == last_forwarded_for => {
                    append(
                        out,
                        &[name.as_bytes(), b": ", value, b", ", client.as_bytes(), b"\r\n"],
                    );
                }
                _ if edits.max_forwards.is_some() && name.eq_ignore_ascii_case("max-forwards") => {}
                _ => write_field(out, name, value),
            }
        }
        added(edits.fields).for_each(|(name, value)| write_field(out, name, value));
        if let Some(hops) = edits.max_forwards {
            write_field(out, "Max-Forwards", hops.to_string().as_bytes());
        }
        if let (Some(client), None) = (edits.forwarded_for, last_forwarded_for)
            && !added(edits.fields).any(|(name, _)| name.eq_ignore_ascii_case("x-forwarded-for"))
        {
            write_field(out, "X-Forwarded-For", client.as_bytes());
        }
        // Chunks are relayed unchanged, so the client's request for trailers holds for this hop
        // too.
        if self.version == Version::Http11 && self.fields.lists("te", "trailers") {
            out.extend_from_slice(b"TE: trailers\r\nConnection: TE\r\n");
        }
        finish(out, if edits.was_http2 { "2.0" } else { self.version.number() }, edits.via);
    }
}

impl ResponseHead<'_> {
    /// Appends the head to send to the client.
    pub fn forward(&self, edits: &ResponseEdits<'_>, out: &mut Vec<u8>) {
        let space: &[u8] = if self.status_text.contains(&b' ') { b"" } else { b" " };
        append(out, &[b"HTTP/1.1 ", self.status_text, space, b"\r\n"]);

        self.for_each_forwarded_field(edits, |name, value| write_field(out, name, value));
        match (edits.persistence, edits.client) {
            _ if self.status < 200 => {}
            (Persistence::Close, _) => write_field(out, "Connection", b"close"),
            (Persistence::KeepAlive, Version::Http10) => {
                write_field(out, "Connection", b"keep-alive")
            }
            (Persistence::KeepAlive, Version::Http11) => {}
        }
        finish(out, self.version.number(), edits.via);
    }

    /// Gives `emit` the fields that the client is to get, but for this hop's `Connection` and `Via`.
    #[inline]
    pub fn for_each_forwarded_field(
        &self,
        edits: &ResponseEdits<'_>,
        mut emit: impl FnMut(&str, &[u8]),
    ) {
        let hop = HopFields::of(&self.fields, self.status == 101);
        let mut has_length = false;
        for (name, value) in self.fields.iter() {
            let repeated = name.eq_ignore_ascii_case("content-length")
                && std::mem::replace(&mut has_length, true);
            let decoded = edits.client == Version::Http10
                && is_one_of(name.as_bytes(), &["transfer-encoding", "trailer"]);
            if hop.contains(name) || repeated || decoded || is_edited(edits.fields, name) {
                continue;
            }
            let unfolded = self.may_be_folded.then(|| unfolded(value));
            emit(name, unfolded.as_deref().unwrap_or(value));
        }
        added(edits.fields).for_each(|(name, value)| emit(name, value));
    }
}

/// The fields that are for one connection only.
struct HopFields<'a> {
    named: SmallVec<[&'a [u8]; 4]>,
    /// A filter of both `named` and [`HOP_BY_HOP`].
    filter: NameFilter,
    /// An upgrade is between the client and the origin, so the fields that arrange it pass.
    upgrading: bool,
}

impl<'a> HopFields<'a> {
    fn of(fields: &Fields<'a>, upgrading: bool) -> Self {
        let named = fields.list("connection").filter(|name| !is_one_of(name, &NEVER_HOP_BY_HOP));
        let mut hop = Self {
            named: SmallVec::new(),
            filter: const { NameFilter::of(&HOP_BY_HOP) },
            upgrading,
        };
        named.for_each(|name| {
            hop.named.push(name);
            hop.filter.insert(name);
        });
        hop
    }

    #[inline]
    fn contains(&self, name: &str) -> bool {
        self.filter.may_have(name.as_bytes()) && self.lists(name.as_bytes())
    }

    fn lists(&self, name: &[u8]) -> bool {
        if self.upgrading {
            return is_one_of(name, &["keep-alive", "proxy-connection", "te"]);
        }
        is_one_of(name, &HOP_BY_HOP) || self.named.iter().any(|hop| hop.eq_ignore_ascii_case(name))
    }
}

/// Forwards an upgrade's `Connection`, without options that would make the next hop drop a needed
/// field.
fn write_upgrade_options(out: &mut Vec<u8>, name: &str, value: &[u8], edits: &[FieldEdit<'_>]) {
    let passes = |option: &&[u8]| {
        !is_one_of(option, &NEVER_HOP_BY_HOP)
            && !is_one_of(option, &["", "close", "via", "x-forwarded-for"])
            && !str::from_utf8(option).is_ok_and(|name| is_edited(edits, name))
    };
    let options: Vec<&[u8]> =
        value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(passes).collect();
    if !options.is_empty() {
        write_field(out, name, &options.join(&b", "[..]));
    }
}

#[inline]
fn is_edited(edits: &[FieldEdit<'_>], name: &str) -> bool {
    edits.iter().any(|edit| edit.covers(name))
}

fn added<'a>(edits: &[FieldEdit<'a>]) -> impl Iterator<Item = (&'a str, &'a [u8])> {
    edits.iter().filter_map(|edit| Some((edit.name, edit.value?)))
}

fn is_one_of(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()))
}

#[inline(always)]
fn append(out: &mut Vec<u8>, pieces: &[&[u8]]) {
    pieces.iter().for_each(|piece| out.extend_from_slice(piece));
}

fn write_field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    append(out, &[name.as_bytes(), b": ", value, b"\r\n"]);
}

/// Turns the line breaks inside a folded field into spaces.
#[cold]
fn unfolded(value: &[u8]) -> Vec<u8> {
    value.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect()
}

#[inline]
fn finish(out: &mut Vec<u8>, received_version: &str, via: Option<&str>) {
    if let Some(name) = via {
        append(out, &[b"Via: ", received_version.as_bytes(), b" ", name.as_bytes(), b"\r\n"]);
    }
    out.extend_from_slice(b"\r\n");
}
