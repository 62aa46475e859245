//! Which other requests a page answers, after Smith, Acharya, Yang and Zhu, *Exploiting Result
//! Equivalence in Caching Dynamic Web Content*. docs/optional-features/equivalence.md is the manual.
//!
//! A response's fields are read into [`Rules`]. A [`Network`] holds the rules of many pages, and
//! finds those that a [`Request`] satisfies. The cache keeps one to answer from, and the switch one
//! to route by. Nothing here does I/O or reads a clock.

mod bucket;
mod budget;
mod control;
mod grammar;
mod network;
mod no_vary;
mod pattern;
mod phrase;
mod request;
mod rules;

pub use control::{Directive, split_directives};
pub use network::{Network, Page, Search};
pub use request::{Argument, Client, Request, cookie_values};
pub use rules::{Audience, Kind, ParsedRules, RuleError, Rules, path_key};

/// A client that lists this type in `Accept` can be sent a placeholder before the real page.
pub const REPLACING_TYPE: &str = "multipart/x-mixed-replace";

/// Whether these members of `Accept` name [`REPLACING_TYPE`]. A wildcard does not.
pub fn takes_placeholder<'a>(mut accepted: impl Iterator<Item = &'a [u8]>) -> bool {
    accepted.any(|member| {
        let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let refuses = |part: &[u8]| match part {
            [b'q' | b'Q', b'=', weight @ ..] => request::number(weight) == Some(0.0),
            _ => false,
        };
        parts.next().is_some_and(|it| it.eq_ignore_ascii_case(REPLACING_TYPE.as_bytes()))
            && !parts.any(refuses)
    })
}

#[cfg(test)]
mod tests;
