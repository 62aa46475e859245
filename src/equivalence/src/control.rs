//! Finds the equivalence rules in a line of `Cache-Control`. The paper puts them in single quotes,
//! which mean nothing to HTTP, so they must be cut out before the line is split at its commas.

use std::borrow::Cow;

use crate::{Kind, RuleError};

pub enum Directive<'a> {
    /// A rule's text, without its quotes.
    Rule(Kind, Result<Cow<'a, [u8]>, RuleError>),
    Other(&'a [u8]),
}

pub fn split_directives(mut line: &[u8]) -> impl Iterator<Item = Directive<'_>> {
    std::iter::from_fn(move || {
        if line.is_empty() {
            return None;
        }
        let (directive, rest) = first(line);
        line = rest.get(1..).unwrap_or_default();
        Some(directive)
    })
}

/// Returns the first directive, and the rest of the line from the comma after it.
fn first(line: &[u8]) -> (Directive<'_>, &[u8]) {
    let (plain, after_plain) = line.split_at(next_comma(line));
    let Some(kind) = kind_of(plain) else { return (Directive::Other(plain), after_plain) };
    let name_len = name_len(plain);
    let rule = |text| Directive::Rule(kind, text);
    match plain.get(name_len + 1..).unwrap_or_default().trim_ascii() {
        [b'\'', ..] => match single_quoted(line[name_len + 1..].trim_ascii_start()) {
            Some((text, rest)) => (rule(Ok(text.into())), rest),
            // Parsing resumes at the first comma, because a `private` may follow and must be
            // obeyed.
            None => (
                rule(Err(RuleError::Quote)),
                &line[memchr::memchr(b',', line).unwrap_or(line.len())..],
            ),
        },
        [b'"', text @ .., b'"'] => (rule(Ok(unescape(text).into())), after_plain),
        // A stray quote is left for the ordinary `Cache-Control` parser to reject.
        text if text.contains(&b'"') => (Directive::Other(plain), after_plain),
        _ => {
            let (plain, rest) = line.split_at(unquoted_len(line));
            (rule(Ok(plain.get(name_len + 1..).unwrap_or_default().trim_ascii().into())), rest)
        }
    }
}

/// Returns `None` if the directive is not an equivalence rule.
pub(crate) fn kind_of(directive: &[u8]) -> Option<Kind> {
    match directive[..name_len(directive)].trim_ascii() {
        name if name.eq_ignore_ascii_case(b"equivalent_result") => Some(Kind::Equivalent),
        name if name.eq_ignore_ascii_case(b"partial_result") => Some(Kind::Partial),
        _ => None,
    }
}

fn name_len(directive: &[u8]) -> usize {
    memchr::memchr(b'=', directive).unwrap_or(directive.len())
}

/// The length of an unquoted rule, as the paper's grammar writes it. A comma inside a range does
/// not end the rule: no directive looks like the second half of a range.
fn unquoted_len(line: &[u8]) -> usize {
    let is_in_range = |&comma: &usize| {
        let mut after = line[comma + 1..].iter();
        after.find(|byte| !byte.is_ascii_digit() && !b" .-".contains(byte)) == Some(&b']')
    };
    memchr::memchr_iter(b',', line).find(|comma| !is_in_range(comma)).unwrap_or(line.len())
}

fn single_quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.strip_prefix(b"'")?;
    let (inside, rest) = text.split_at(memchr::memchr(b'\'', text)?);
    let rest = rest[1..].trim_ascii_start();
    matches!(rest, [] | [b',', ..]).then_some((inside, rest))
}

/// The position of the first comma outside double quotes, or else the line's length.
fn next_comma(line: &[u8]) -> usize {
    let mut quoted = false;
    let mut escaped = false;
    let is_separator = |&byte: &u8| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    };
    line.iter().position(is_separator).unwrap_or(line.len())
}

fn unescape(text: &[u8]) -> Vec<u8> {
    let mut escaped = false;
    let is_kept = |&byte: &u8| {
        escaped = byte == b'\\' && !escaped;
        !escaped
    };
    text.iter().copied().filter(is_kept).collect()
}
