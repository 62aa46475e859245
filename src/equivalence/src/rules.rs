//! All that one response says about the other requests that it answers.

use std::collections::BTreeSet;
use std::sync::Arc;

use lbl5::url::{Key, Url};

use crate::control::kind_of;
use crate::grammar::{self, ParseBudget};
use crate::network::MAX_CLUSTERS;
use crate::no_vary::NoVarySearch;
use crate::phrase::{Phrase, Shape};
use crate::request::path_of;
use crate::{Argument, Directive, Request, split_directives};

const MAX_DIRECTIVES: usize = 64;
const MAX_PHRASES: usize = 4096;

/// Phrases with ranges go into a tree, which takes ten times as long.
const MAX_PHRASES_WITH_RANGES: usize = 256;

/// The memory that the network takes for a path or a cluster, charged in case no other page shares
/// it.
const TABLE_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The page is the answer.
    Equivalent,
    /// The page may be shown until the answer comes.
    Partial,
}

/// Why a rule was ignored.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum RuleError {
    #[error("a quote is not closed, or text follows it")]
    Quote,
    #[error("the parentheses do not pair")]
    Parenthesis,
    #[error("a test is missing, or is not written name=pattern")]
    Test,
    #[error("tests are joined by &&, | or ||, and & or = in a value is written %26 or %3D")]
    Operator,
    #[error("a range is two plain numbers under 2^53, like [-1.5,20]")]
    Range,
    #[error("_IP_address takes an address, a network, a wildcard or an expression")]
    Address,
    #[error("a regular expression is malformed, or needs look-around or back-references")]
    Expression,
    #[error("No-Vary-Search is not a dictionary of key-order, params and except")]
    NoVarySearch,
    #[error("it is past a limit on size")]
    TooLarge,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    /// The rules apply only to the clients that they name.
    Stated,
    /// Tests of cookies, address and domain are left out, which is close enough for routing.
    Anyone,
}

#[derive(Debug)]
pub struct Rules {
    pub(crate) path: Box<[u8]>,
    pub(crate) phrases: Box<[Phrase]>,
    /// The cookies, address and domain that are tested. If there are any, the page is not for every
    /// client that requests its URL.
    pub about_client: Box<[Argument]>,
    /// The cache key that the page is listed and routed by: its URL's, after `No-Vary-Search`.
    pub key: Key,
    /// See [`path_key`].
    pub path_key: Key,
    /// The memory that the rules take, including their entries in a network.
    pub size: usize,
}

#[derive(Debug, Default)]
pub struct ParsedRules {
    pub rules: Option<Rules>,
    pub flaws: Vec<RuleError>,
    /// Set if an ignored rule may have been the only thing that kept the page from other clients.
    pub may_be_personal: bool,
}

impl Rules {
    /// Reads the lines of `Cache-Control` and `No-Vary-Search` in the response for `url`.
    pub fn read<'a>(
        url: Url<'_>,
        control: impl Iterator<Item = &'a [u8]>,
        no_vary: impl Iterator<Item = &'a [u8]>,
        audience: Audience,
    ) -> ParsedRules {
        let mut builder = RulesBuilder::default();
        let mut flaws = Vec::new();
        let control: Vec<&[u8]> = control.collect();
        let texts = control.iter().copied().flat_map(split_directives).filter_map(|it| match it {
            Directive::Rule(kind, text) => Some((kind, text)),
            Directive::Other(text) => kind_of(text).map(|kind| (kind, Err(RuleError::Quote))),
        });
        for (index, (kind, text)) in texts.take(MAX_DIRECTIVES + 1).enumerate() {
            let text = if index < MAX_DIRECTIVES { text } else { Err(RuleError::TooLarge) };
            flaws.extend(text.and_then(|text| builder.add_rule(kind, &text, audience)).err());
        }
        let may_be_personal = !flaws.is_empty() && control.into_iter().any(mentions_client);
        let no_vary = no_vary.collect::<Vec<_>>().join(&b", "[..]);
        // `No-Vary-Search` is skipped for a personal page, because it would offer the page to every
        // client.
        if !no_vary.is_empty() && builder.about_client.is_empty() {
            flaws.extend(builder.add_no_vary(&no_vary, url).err());
        }
        ParsedRules { rules: builder.finish(url), flaws, may_be_personal }
    }
}

/// A cache lists this key in its digest while it has rules for the URL's path, so that a switch
/// knows to send it purges. The key cannot collide with a page's, because no request to a cache has
/// a `#`.
pub fn path_key(url: Url<'_>) -> Key {
    Url::new(url.authority(), &[url.path(), b"#rules"].concat()).key()
}

#[derive(Default)]
struct RulesBuilder {
    budget: ParseBudget,
    phrases: Vec<Phrase>,
    shapes: Vec<Arc<Shape>>,
    about_client: BTreeSet<Argument>,
    key: Option<Key>,
}

impl RulesBuilder {
    fn add_rule(&mut self, kind: Kind, text: &[u8], audience: Audience) -> Result<(), RuleError> {
        let mut alternatives = grammar::parse(text, &mut self.budget)?;
        if audience == Audience::Anyone {
            for tests in &mut alternatives {
                tests.retain(|test| !test.argument.is_about_client());
            }
        }
        let arguments = alternatives.iter().flatten().map(|test| &test.argument);
        self.about_client.extend(arguments.filter(|it| it.is_about_client()).cloned());
        self.add(alternatives.into_iter().map(|tests| Phrase::of_tests(kind, tests)).collect())
    }

    fn add_no_vary(&mut self, field: &[u8], url: Url<'_>) -> Result<(), RuleError> {
        if let (Some(no_vary), Some(own)) = (NoVarySearch::parse(field)?, Request::new(url, None)) {
            let key = no_vary.key(&own);
            self.add(vec![Phrase::of_query(no_vary, &own)])?;
            self.key = Some(key);
        }
        Ok(())
    }

    /// Adds all of the phrases, or none of them.
    fn add(&mut self, mut phrases: Vec<Phrase>) -> Result<(), RuleError> {
        let all = || self.phrases.iter().chain(&phrases);
        if all().count() > MAX_PHRASES
            || all().filter(|phrase| phrase.bounds.is_some()).count() > MAX_PHRASES_WITH_RANGES
        {
            return Err(RuleError::TooLarge);
        }
        let mut shapes = self.shapes.clone();
        for phrase in &mut phrases {
            match shapes.iter().find(|shape| **shape == phrase.shape) {
                Some(shape) => phrase.shape = shape.clone(),
                None if shapes.len() < MAX_CLUSTERS => shapes.push(phrase.shape.clone()),
                None => return Err(RuleError::TooLarge),
            }
        }
        self.shapes = shapes;
        self.phrases.extend(phrases);
        Ok(())
    }

    fn finish(self, url: Url<'_>) -> Option<Rules> {
        self.phrases.first()?;
        let path = path_of(url);
        let size = size_of::<Rules>()
            + TABLE_BYTES
            + 2 * allocated(path.len())
            + self.budget.automata_bytes
            + self.about_client.iter().map(|argument| allocated(argument.size())).sum::<usize>()
            + self.shapes.iter().map(|shape| TABLE_BYTES + shape.size()).sum::<usize>()
            + self.phrases.iter().map(Phrase::size).sum::<usize>();
        Some(Rules {
            path: path.into(),
            phrases: self.phrases.into(),
            about_client: self.about_client.into_iter().collect(),
            key: self.key.unwrap_or_else(|| url.key()),
            path_key: path_key(url),
            size,
        })
    }
}

fn mentions_client(line: &[u8]) -> bool {
    let line = line.to_ascii_lowercase();
    ["cookie:", "_domain", "_ip_address"]
        .iter()
        .any(|word| memchr::memmem::find(&line, word.as_bytes()).is_some())
}

/// The size of an allocation, including the allocator's overhead.
pub(crate) fn allocated(bytes: usize) -> usize {
    bytes + 32
}
