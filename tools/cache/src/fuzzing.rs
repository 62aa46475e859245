//! The entry point for `tests/fuzz/targets/esi.rs`. It is not part of the program.

use l5_origin_client::CacheKey;
use lbl5::url::Url;

use crate::compose::esi::parser::{Parser, Token};
use crate::compose::esi::reference::resolve;

/// Parses a template that arrives in these pieces, and resolves the URL of each include. Returns
/// `None` if the template is invalid.
pub fn expand<'a>(base: Url<'_>, pieces: impl Iterator<Item = &'a [u8]>) -> Option<Expansion> {
    let base = CacheKey::from(base);
    let mut parser = Parser::default();
    let mut page = Expansion::default();
    for piece in pieces.map(Some).chain([None]) {
        parser.push(piece.unwrap_or_default());
        while let Some(token) = parser.next_token(piece.is_none()).ok()? {
            match token {
                Token::Text(text) => page.text.extend(text),
                Token::Include(include) => {
                    let sources = [include.src].into_iter().chain(include.alt);
                    let keys = sources.filter_map(|source| resolve(&base, &source));
                    let url = |key: CacheKey| [key.site(), key.target()].concat();
                    page.includes.extend(keys.map(|key| (page.text.len(), url(key))));
                }
            }
        }
    }
    Some(page)
}

#[derive(Debug, Default, PartialEq)]
pub struct Expansion {
    pub text: Vec<u8>,
    /// Each include's offset in the text, and its URL.
    pub includes: Vec<(usize, Vec<u8>)>,
}
