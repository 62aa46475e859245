use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, HeaderMap, HeaderName, VARY};

use super::list;

/// The request fields that a response depends on, with the values that they had
/// (RFC 9111, section 4.1).
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(Vec<(HeaderName, Option<Vec<u8>>)>);

impl Selector {
    pub fn new(request: &HeaderMap, response: &HeaderMap) -> Self {
        Self::over(
            list(response, &VARY).filter_map(|name| HeaderName::from_bytes(name).ok()),
            request,
        )
    }

    /// The same fields, with another request's values.
    pub fn for_request(&self, request: &HeaderMap) -> Self {
        Self::over(self.0.iter().map(|(name, _)| name.clone()), request)
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|(name, value)| normalized(request, name) == *value)
    }

    pub fn size(&self) -> usize {
        let size = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            name.as_str().len() + value.as_ref().map_or(0, Vec::len)
        };
        self.0.iter().map(size).sum::<usize>() + size_of_val(self.0.as_slice())
    }

    fn over(names: impl Iterator<Item = HeaderName>, request: &HeaderMap) -> Self {
        Self(names.map(|name| (name.clone(), normalized(request, &name))).collect())
    }
}

fn normalized(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    let lines: Vec<&[u8]> = request.get_all(name).iter().map(|line| line.as_bytes()).collect();
    let mut value = (!lines.is_empty()).then(|| lines.join(&b", "[..]))?;
    // Only where the grammar is known can case and spaces be said to mean nothing.
    if name == ACCEPT_ENCODING || name == ACCEPT_LANGUAGE {
        value.retain(|byte| !byte.is_ascii_whitespace());
        value.make_ascii_lowercase();
    }
    Some(value)
}
