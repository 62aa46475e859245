use std::net::IpAddr;

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, COOKIE, HeaderMap, HeaderName, VARY};
use l5_equivalence::{Argument, cookie_values};

use super::{lines, list};

/// What sets one request for a URL apart from another.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    pub headers: &'a HeaderMap,
    pub address: Option<IpAddr>,
}

/// What a response depends on beside its URL, with the values that its request had: the fields in
/// `Vary` (RFC 9111, section 4.1), and whatever its rules test about the client.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(Vec<(Aspect, Option<Vec<u8>>)>);

#[derive(Clone, Debug, PartialEq)]
enum Aspect {
    Field(HeaderName),
    Cookie(Box<[u8]>),
    Address,
}

impl Selector {
    pub fn new(asker: Asker<'_>, response: &HeaderMap, tested: &[Argument]) -> Self {
        let fields = list(response, &VARY).filter_map(|name| HeaderName::from_bytes(name).ok());
        // The address stands for the domain, which the origin may know when the cache does not.
        let tested = tested.iter().map(|argument| match argument {
            Argument::Cookie(name) => Aspect::Cookie(name.clone()),
            _ => Aspect::Address,
        });
        Self::over(fields.map(Aspect::Field).chain(tested), asker)
    }

    /// A 304 may leave a rule out, but its page is no less personal for that.
    pub fn keep_client_tests(&mut self, before: &Self) {
        for test in before.0.iter().filter(|(aspect, _)| !matches!(aspect, Aspect::Field(_))) {
            if !self.0.iter().any(|(aspect, _)| *aspect == test.0) {
                self.0.push(test.clone());
            }
        }
    }

    /// The same aspects, with another request's values.
    pub fn for_request(&self, asker: Asker<'_>) -> Self {
        Self::over(self.0.iter().map(|(aspect, _)| aspect.clone()), asker)
    }

    pub fn matches(&self, asker: Asker<'_>) -> bool {
        self.0.iter().all(|(aspect, value)| aspect.value(asker) == *value)
    }

    /// Whether it depends on an address that was not known. It would then match every such client.
    pub fn lacks_address(&self) -> bool {
        self.0.contains(&(Aspect::Address, None))
    }

    /// The part that comes from `Vary`, which no rule can widen.
    pub fn fields(&self) -> Self {
        Self(
            self.0
                .iter()
                .filter(|(aspect, _)| matches!(aspect, Aspect::Field(_)))
                .cloned()
                .collect(),
        )
    }

    pub fn size(&self) -> usize {
        let size = |(aspect, value): &(Aspect, Option<Vec<u8>>)| {
            aspect.name_len() + value.as_ref().map_or(0, Vec::len)
        };
        self.0.iter().map(size).sum::<usize>() + size_of_val(self.0.as_slice())
    }

    fn over(aspects: impl Iterator<Item = Aspect>, asker: Asker<'_>) -> Self {
        Self(aspects.map(|aspect| (aspect.clone(), aspect.value(asker))).collect())
    }
}

impl Aspect {
    fn value(&self, asker: Asker<'_>) -> Option<Vec<u8>> {
        match self {
            Self::Field(name) => {
                let mut value = join(lines(asker.headers, name), b", ")?;
                // Only where the grammar is known can case and spaces be said to mean nothing.
                if name == ACCEPT_ENCODING || name == ACCEPT_LANGUAGE {
                    value.retain(|byte| !byte.is_ascii_whitespace());
                    value.make_ascii_lowercase();
                }
                Some(value)
            }
            Self::Cookie(name) => join(cookie_values(lines(asker.headers, &COOKIE), name), b";"),
            Self::Address => asker.address.map(|address| address.to_string().into()),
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
