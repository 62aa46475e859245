//! A streaming parser for ESI tags. It holds back only the bytes that may begin a tag.

use bytes::{Buf, Bytes, BytesMut};

use crate::assembly::AssemblyError;

const MAX_TAG: usize = 8192;

const OPENING: &[u8] = b"<esi:";
const CLOSING: &[u8] = b"</esi:";
const END_OF_REMOVE: &[u8] = b"</esi:remove";

/// This matches either byte order. A UTF-16 template would otherwise be passed on unexpanded.
const OPENING_IN_UTF_16: &[u8] = b"<\0e\0s\0i\0:";

/// Text between these markers is hidden from a browser, but not from ESI.
const HIDE: &[u8] = b"<!--esi";
const END_OF_HIDE: &[u8] = b"-->";

#[derive(Debug, PartialEq)]
pub enum Token {
    Text(Bytes),
    Include(Include),
}

#[derive(Debug, Default, PartialEq)]
pub struct Include {
    pub src: String,
    pub alt: Option<String>,
    /// The tag has `onerror="continue"`.
    pub is_optional: bool,
}

#[derive(Default)]
pub struct Parser {
    unread: BytesMut,
    is_removing: bool,
    is_hidden: bool,
}

impl Parser {
    pub fn push(&mut self, data: &[u8]) {
        self.unread.extend_from_slice(data);
    }

    /// Returns `None` if more input is needed, or if `is_at_end` and all input is read.
    pub fn next_token(&mut self, is_at_end: bool) -> Result<Option<Token>, AssemblyError> {
        loop {
            let (at, marker) = self.next_marker(is_at_end);
            let text = self.unread.split_to(at).freeze();
            if !text.is_empty() && !self.is_removing {
                return Ok(Some(Token::Text(text)));
            }
            match marker {
                None if is_at_end && self.is_removing => return Err(AssemblyError::Malformed),
                None => return Ok(None),
                Some(OPENING_IN_UTF_16) => return Err(AssemblyError::Coding),
                Some(marker @ (HIDE | END_OF_HIDE)) => {
                    self.unread.advance(marker.len());
                    self.is_hidden = marker == HIDE;
                }
                Some(_) => match tag_len(&self.unread) {
                    None if is_at_end || self.unread.len() >= MAX_TAG => {
                        return Err(AssemblyError::Malformed);
                    }
                    None => return Ok(None),
                    Some(len) => {
                        let tag = self.unread.split_to(len);
                        if let Some(include) = self.read_tag(&tag[1..len - 1])? {
                            return Ok(Some(Token::Include(include)));
                        }
                    }
                },
            }
        }
    }

    /// Returns where the text ends, and the marker there if all of the marker has arrived.
    fn next_marker(&self, is_at_end: bool) -> (usize, Option<&'static [u8]>) {
        let markers: &[&[u8]] = match (self.is_removing, self.is_hidden) {
            (true, _) => &[END_OF_REMOVE],
            (false, true) => &[OPENING, CLOSING, END_OF_HIDE],
            (false, false) => &[OPENING, CLOSING, HIDE, OPENING_IN_UTF_16],
        };
        for at in memchr::memchr2_iter(b'<', b'-', &self.unread) {
            let rest = &self.unread[at..];
            let whole = markers.iter().copied().find(|marker| rest.starts_with(marker));
            if whole.is_some() || !is_at_end && markers.iter().any(|it| it.starts_with(rest)) {
                return (at, whole);
            }
        }
        (self.unread.len(), None)
    }

    fn read_tag(&mut self, inside: &[u8]) -> Result<Option<Include>, AssemblyError> {
        let inside = String::from_utf8_lossy(inside);
        let is_empty = inside.ends_with('/');
        let inside = inside.trim_end_matches('/');
        let (name, attributes) = inside.split_once(char::is_whitespace).unwrap_or((inside, ""));
        match name {
            "esi:include" => {
                return read_include(attributes).map(Some).ok_or(AssemblyError::Malformed);
            }
            "esi:remove" => self.is_removing = !is_empty,
            "/esi:remove" => self.is_removing = false,
            "esi:comment" | "/esi:comment" | "/esi:include" => {}
            _ => return Err(AssemblyError::Unsupported),
        }
        Ok(None)
    }
}

/// The length up to and including the first `>` outside quotes.
fn tag_len(text: &[u8]) -> Option<usize> {
    let mut quote = None;
    let is_end = |&byte: &u8| {
        quote = match quote {
            None => Some(byte).filter(|byte| b"\"'".contains(byte)),
            Some(open) => Some(open).filter(|open| *open != byte),
        };
        byte == b'>' && quote.is_none()
    };
    text.iter().take(MAX_TAG).position(is_end).map(|end| end + 1)
}

fn read_include(mut attributes: &str) -> Option<Include> {
    let mut include = Include::default();
    while !attributes.trim().is_empty() {
        let (name, rest) = attributes.split_once('=')?;
        let (quote, rest) = rest.trim_start().split_at_checked(1)?;
        let value;
        (value, attributes) = rest.split_once(quote).filter(|_| "\"'".contains(quote))?;
        let value = html_escape::decode_html_entities(value).into_owned();
        match name.trim() {
            "src" => include.src = value,
            "alt" => include.alt = Some(value).filter(|alt| !alt.is_empty()),
            "onerror" => include.is_optional = value == "continue",
            _ => {}
        }
    }
    Some(include).filter(|include| !include.src.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Expands the template with each include shown in braces.
    fn expand(template: &str, step: usize) -> Result<String, AssemblyError> {
        let mut parser = Parser::default();
        let mut page = Vec::new();
        for data in template.as_bytes().chunks(step).chain([&[][..]]) {
            parser.push(data);
            while let Some(token) = parser.next_token(data.is_empty())? {
                page.extend(match token {
                    Token::Text(text) => text.to_vec(),
                    Token::Include(Include { src, alt, is_optional }) => {
                        format!("{{{src} {} {is_optional}}}", alt.unwrap_or_default()).into()
                    }
                });
            }
        }
        Ok(String::from_utf8(page).unwrap())
    }

    #[test]
    fn a_template_reads_the_same_however_it_arrives() {
        let long = format!("<esi:comment text='{}'/>", "x".repeat(MAX_TAG));
        for (template, expected) in [
            ("a <b>é</b> <!-- c --> <es", Ok("a <b>é</b> <!-- c --> <es")),
            ("<<esi:include src=\"/a?b=1&amp;c=>\"/>.", Ok("<{/a?b=1&c=>  false}.")),
            (
                "<esi:include\n alt='/b' src = '/a/'\tonerror=\"continue\"></esi:include>",
                Ok("{/a/ /b true}"),
            ),
            ("a<esi:remove><esi:include src='/'/>it's</esi:remove >b<esi:remove/>c", Ok("abc")),
            (
                "<esi:include src='/?n=O&#39;B&#x27;&copy=1&b&amp;lt;&#99999999999;&#xD800;&é;'/>",
                Ok("{/?n=O'B'&copy=1&b&lt;&#99999999999;&#xD800;&é;  false}"),
            ),
            ("a<esi:comment text=\"it's > 1\" />b", Ok("ab")),
            ("<!--esi <esi:include src='/a'/> --->-->", Ok(" {/a  false} --->")),
            ("<esi:include src=/a/>", Err(AssemblyError::Malformed)),
            ("<esi:include src=é/>", Err(AssemblyError::Malformed)),
            ("<esi:include/>", Err(AssemblyError::Malformed)),
            ("<esi:include src='/a'", Err(AssemblyError::Malformed)),
            ("<esi:remove>the rest", Err(AssemblyError::Malformed)),
            (&long, Err(AssemblyError::Malformed)),
            ("\0<\0e\0s\0i\0:\0i", Err(AssemblyError::Coding)),
            ("<esi:choose>", Err(AssemblyError::Unsupported)),
        ] {
            for step in [1, 2, 7, 10_000] {
                assert_eq!(expand(template, step), expected.map(String::from), "{template}");
            }
        }
    }
}
