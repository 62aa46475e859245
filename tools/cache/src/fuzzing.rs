//! The way in for `tests/fuzz/targets/esi.rs`. It is no part of the program.

use l5_origin_client::Name;
use lbl5::url::Url;

use crate::assembly::esi::parser::{Parser, Token};
use crate::assembly::esi::reference::resolve;

/// The template with the URL of each include in its place, when it arrives in these pieces.
/// `None` if it is flawed.
pub fn expand<'a>(base: Url<'_>, pieces: impl Iterator<Item = &'a [u8]>) -> Option<Expansion> {
    let base = Name::from(base);
    let mut parser = Parser::default();
    let mut page = Expansion::default();
    for piece in pieces.map(Some).chain([None]) {
        parser.push(piece.unwrap_or_default());
        while let Some(token) = parser.next_token(piece.is_none()).ok()? {
            match token {
                Token::Text(text) => page.text.extend(text),
                Token::Include(include) => {
                    let sources = [include.src].into_iter().chain(include.alt);
                    let names = sources.filter_map(|source| resolve(&base, &source));
                    let url = |name: Name| [name.site(), name.target()].concat();
                    page.includes.extend(names.map(|name| (page.text.len(), url(name))));
                }
            }
        }
    }
    Some(page)
}

#[derive(Debug, Default, PartialEq)]
pub struct Expansion {
    pub text: Vec<u8>,
    /// Each one's place in the text, and its URL.
    pub includes: Vec<(usize, Vec<u8>)>,
}
