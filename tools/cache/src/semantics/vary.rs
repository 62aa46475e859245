//! Which of a URL's variants a request selects.

use std::net::IpAddr;

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, COOKIE, HeaderMap, HeaderName, VARY};
use l5_equivalence::{Argument, cookie_values};

use super::{lines, list};

/// The parts of a request that can select a variant.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub headers: &'a HeaderMap,
    pub address: Option<IpAddr>,
}

/// What a response depends on beside its URL, with the values from its request: the fields in
/// `Vary` (RFC 9111, section 4.1), and whatever its equivalence rules test about the client.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct VariantSelector(Vec<(Dimension, Option<Vec<u8>>)>);

#[derive(Clone, Debug, PartialEq)]
enum Dimension {
    Field(HeaderName),
    Cookie(Box<[u8]>),
    Address,
}

impl VariantSelector {
    pub fn new(requester: Requester<'_>, response: &HeaderMap, tested: &[Argument]) -> Self {
        let fields = list(response, &VARY).filter_map(|name| HeaderName::from_bytes(name).ok());
        // The address stands for the domain, which the origin may know when the cache does not.
        let tested = tested.iter().map(|argument| match argument {
            Argument::Cookie(name) => Dimension::Cookie(name.clone()),
            _ => Dimension::Address,
        });
        Self::over(fields.map(Dimension::Field).chain(tested), requester)
    }

    /// Keeps the earlier tests of the client, since a page stays personal even if a 304 omits its
    /// rule.
    pub fn keep_client_tests(&mut self, before: &Self) {
        for test in
            before.0.iter().filter(|(dimension, _)| !matches!(dimension, Dimension::Field(_)))
        {
            if !self.0.iter().any(|(dimension, _)| *dimension == test.0) {
                self.0.push(test.clone());
            }
        }
    }

    /// Returns the same dimensions with another request's values.
    pub fn for_request(&self, requester: Requester<'_>) -> Self {
        Self::over(self.0.iter().map(|(dimension, _)| dimension.clone()), requester)
    }

    pub fn matches(&self, requester: Requester<'_>) -> bool {
        self.0.iter().all(|(dimension, value)| dimension.value(requester) == *value)
    }

    /// Whether the selector depends on an unknown address, and so would match every unknown client.
    pub fn lacks_address(&self) -> bool {
        self.0.contains(&(Dimension::Address, None))
    }

    /// Returns the part that comes from `Vary`, which no equivalence rule can widen.
    pub fn fields(&self) -> Self {
        Self(
            self.0
                .iter()
                .filter(|(dimension, _)| matches!(dimension, Dimension::Field(_)))
                .cloned()
                .collect(),
        )
    }

    pub fn size(&self) -> usize {
        let size = |(dimension, value): &(Dimension, Option<Vec<u8>>)| {
            dimension.name_len() + value.as_ref().map_or(0, Vec::len)
        };
        self.0.iter().map(size).sum::<usize>() + size_of_val(self.0.as_slice())
    }

    fn over(dimensions: impl Iterator<Item = Dimension>, requester: Requester<'_>) -> Self {
        Self(dimensions.map(|dimension| (dimension.clone(), dimension.value(requester))).collect())
    }
}

impl Dimension {
    fn value(&self, requester: Requester<'_>) -> Option<Vec<u8>> {
        match self {
            Self::Field(name) => {
                let mut value = join(lines(requester.headers, name), b", ")?;
                // Case and spaces are normalised only in the fields whose grammar is known.
                if name == ACCEPT_ENCODING || name == ACCEPT_LANGUAGE {
                    value.retain(|byte| !byte.is_ascii_whitespace());
                    value.make_ascii_lowercase();
                }
                Some(value)
            }
            Self::Cookie(name) => {
                join(cookie_values(lines(requester.headers, &COOKIE), name), b";")
            }
            Self::Address => requester.address.map(|address| address.to_string().into()),
        }
    }

    fn name_len(&self) -> usize {
        match self {
            Self::Field(name) => name.as_str().len(),
            Self::Cookie(name) => name.len(),
            Self::Address => 0,
        }
    }
}

fn join<'a>(values: impl Iterator<Item = &'a [u8]>, separator: &[u8]) -> Option<Vec<u8>> {
    let values: Vec<&[u8]> = values.collect();
    (!values.is_empty()).then(|| values.join(separator))
}
