//! `No-Vary-Search`: which parts of the query make no difference.

use lbl5::url::{Key, Url};
use sfv::{Dictionary, ListEntry, Parser};

use crate::request::{Pair, form_decode};
use crate::{Request, RuleError};

const MAX_FIELD_LEN: usize = 4096;

type Names = Vec<Box<[u8]>>;

#[derive(Clone, Debug, PartialEq)]
pub struct NoVarySearch {
    /// The names are sorted, for binary search.
    names: Names,
    /// Whether the names are of the parameters that matter, or of those that do not.
    names_matter: bool,
    order_matters: bool,
}

impl NoVarySearch {
    /// Returns `None` if the field says that the whole query matters.
    pub fn parse(field: &[u8]) -> Result<Option<Self>, RuleError> {
        if field.len() > MAX_FIELD_LEN {
            return Err(RuleError::TooLarge);
        }
        let dictionary = Parser::new(field).parse().ok();
        let this = dictionary.and_then(|it| Self::of(&it)).ok_or(RuleError::NoVarySearch)?;
        Ok((this.names_matter || !this.names.is_empty() || !this.order_matters).then_some(this))
    }

    /// Earlier drafts write `params, except=(…)` and `params` where later ones have `except` alone.
    fn of(dictionary: &Dictionary) -> Option<Self> {
        let order_matters = !dictionary.get("key-order").map_or(Some(false), boolean)?;
        let params = dictionary.get("params");
        let except = dictionary.get("except");
        let (mut names, names_matter) = match (params, params.and_then(boolean), except) {
            (None, _, None) => (Names::new(), false),
            (_, Some(ignores_all), None) => (Names::new(), ignores_all),
            (Some(ignored), None, None) => (names(ignored)?, false),
            (None, _, Some(kept)) | (_, Some(true), Some(kept)) => (names(kept)?, true),
            (Some(_), _, Some(_)) => return None,
        };
        names.sort();
        Some(Self { names, names_matter, order_matters })
    }

    /// The canonical spelling of the parts of the request's query that matter.
    pub fn canonical_query(&self, request: &Request<'_>) -> Vec<u8> {
        let matters = |(name, _): &&Pair<'_>| {
            self.names.binary_search_by(|it| (**it).cmp(name)).is_ok() == self.names_matter
        };
        let mut pairs: Vec<&Pair<'_>> = request.parameters.iter().filter(matters).collect();
        if !self.order_matters {
            pairs.sort_by_key(|(name, _)| name);
        }
        let mut query = Vec::new();
        for (name, value) in pairs {
            for (separator, text) in
                [(if query.is_empty() { b'?' } else { b'&' }, name), (b'=', value)]
            {
                query.push(separator);
                query.extend(form_urlencoded::byte_serialize(text).flat_map(str::bytes));
            }
        }
        query
    }

    /// The cache key that the request shares with all equivalent requests.
    pub fn key(&self, request: &Request<'_>) -> Key {
        Url::new(
            request.url.authority(),
            &[request.url.path(), &self.canonical_query(request)].concat(),
        )
        .key()
    }

    pub fn size(&self) -> usize {
        self.names.iter().map(|name| size_of_val(name) + crate::rules::allocated(name.len())).sum()
    }
}

fn boolean(entry: &ListEntry) -> Option<bool> {
    let ListEntry::Item(item) = entry else { return None };
    item.bare_item.as_boolean()
}

fn names(entry: &ListEntry) -> Option<Names> {
    let ListEntry::InnerList(list) = entry else { return None };
    let decode = |item: &sfv::Item| {
        Some(form_decode(item.bare_item.as_string()?.as_str().as_bytes()).into())
    };
    list.items.iter().map(decode).collect()
}
