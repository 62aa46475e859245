//! Text in a rule that has parts of the request filled in, such as `https://{host}{path}`.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;
use std::str::FromStr;

use lbl5::url::Url;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use strum::VariantNames;

use super::unknown;

/// Besides these, every byte that is not ASCII is encoded. Browsers take `\` for `/`.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

#[derive(Clone, Debug, PartialEq)]
pub struct Template(Vec<Piece>);

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Text(String),
    Variable(Variable),
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase")]
enum Variable {
    Scheme,
    /// With its port, unless that is the default.
    Host,
    Path,
    /// With its `?`, or empty.
    Query,
    Client,
}

impl FromStr for Template {
    type Err = String;

    /// Only a word in braces is a variable, so JSON needs no escapes.
    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(|it: char| !it.is_ascii() || (it.is_control() && it != '\t')) {
            return Err("a header holds one line of ASCII; percent-encode anything else".into());
        }
        if text.contains("%[") {
            return Err("`%[…]` is HAProxy's; write a variable in braces, like {client}".into());
        }
        let is_word = |it: &str| !it.is_empty() && it.bytes().all(|it| it.is_ascii_alphabetic());
        let mut pieces = Vec::new();
        for (index, part) in text.trim().split('{').enumerate() {
            match part.split_once('}').filter(|(name, _)| index > 0 && is_word(name)) {
                Some((name, rest)) => {
                    let variable = name.parse();
                    let variable =
                        variable.map_err(|_| unknown("variable", name, Variable::VARIANTS))?;
                    pieces.extend([Piece::Variable(variable), Piece::Text(rest.into())]);
                }
                None if index > 0 => pieces.push(Piece::Text(format!("{{{part}"))),
                None => pieces.push(Piece::Text(part.into())),
            }
        }
        pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        Ok(Self(pieces))
    }
}

impl Template {
    /// The request's path and query after `start`, which is a scheme and a host.
    pub fn same_page_at(start: String) -> Self {
        Self(vec![
            Piece::Text(start),
            Piece::Variable(Variable::Path),
            Piece::Variable(Variable::Query),
        ])
    }

    /// The result is a valid field value, whatever the URL.
    pub fn fill(&self, url: Url<'_>, client: IpAddr) -> Cow<'_, [u8]> {
        if let [Piece::Text(text)] = self.0.as_slice() {
            return text.as_bytes().into();
        }
        let mut out = Vec::new();
        let encode = |out: &mut Vec<u8>, bytes| {
            out.extend(percent_encode(bytes, ENCODED).flat_map(str::bytes))
        };
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => out.extend(text.bytes()),
                Piece::Variable(Variable::Scheme) => out.extend(url.scheme().as_str().bytes()),
                Piece::Variable(Variable::Host) => url.authority().write_to(&mut out),
                Piece::Variable(Variable::Client) => drop(write!(out, "{client}")),
                Piece::Variable(Variable::Path) => {
                    // At the start of a `Location`, the path `//other.example` would name a host.
                    let path = url.path();
                    let is_first = matches!(out.as_slice(), [] | [b'/']);
                    if is_first {
                        out = b"/".into();
                    }
                    let slashes = path.iter().take_while(|&&it| is_first && it == b'/').count();
                    encode(&mut out, &path[slashes..]);
                }
                Piece::Variable(Variable::Query) => {
                    if let Some(query) = url.query() {
                        out.push(b'?');
                        encode(&mut out, query);
                    }
                }
            }
        }
        out.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_can_add_nothing_but_text_and_cannot_name_another_host() {
        for (template, url, filled) in [
            ("{scheme}://{host}/v2{path}{query}", "A.test:81/x?y", "http://a.test:81/v2/x?y"),
            ("{path}/", "a.test///b.test", "/b.test/"),
            ("/{path}", "a.test/b.test", "/b.test"),
            ("{path}", "a.test/\\b.test/é\"", "/%5Cb.test/%C3%A9%22"),
            ("{\"for\": {\"ip\": \"{client}\"}}", "a.test", "{\"for\": {\"ip\": \"192.0.2.1\"}}"),
        ] {
            let template: Template = template.parse().unwrap();
            let url = format!("http://{url}");
            let result = template.fill(Url::parse(url.as_bytes()).unwrap(), [192, 0, 2, 1].into());
            assert_eq!(str::from_utf8(&result), Ok(filled));
        }
    }
}
