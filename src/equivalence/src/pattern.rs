//! The right side of `argument=pattern`. The paper's grammar calls everything but a range a regular
//! expression, while its examples are exact values and a wildcard, so the kind of a pattern is
//! inferred from its text.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use lbl5::access::Network;
use percent_encoding::percent_decode;
use regex_automata::nfa::thompson::{self, WhichCaptures, pikevm::PikeVM};
use regex_automata::util::syntax;

use crate::budget::StepBudget;
use crate::request::{form_decode, number};
use crate::{Argument, RuleError};

/// `.` and `+` are left out, because encoded values contain them and must match only themselves.
const REGEX_METACHARACTERS: &[u8] = br"\^$*?()[]{}";

const MAX_EXPRESSION_LEN: usize = 1024;
const MAX_AUTOMATON_BYTES: usize = 32 * 1024;

/// One step of the [`StepBudget`] advances this many of an automaton's states by one byte.
const STATES_PER_STEP: usize = 8;
const STEPS_TO_START: usize = 8;

#[derive(Clone, Debug)]
pub enum Pattern {
    Exact(Box<[u8]>),
    Range(RangeInclusive<f64>),
    Network(Network),
    Expression(Arc<PikeVM>),
}

impl Pattern {
    /// Parses an unquoted pattern.
    pub fn bare(argument: &Argument, text: &[u8]) -> Result<Self, RuleError> {
        if let [b'[', inside @ .., b']'] = text
            && !inside.contains(&b']')
            && let Some(comma) = memchr::memchr(b',', inside)
        {
            let ends = [&inside[..comma], &inside[comma + 1..]].map(|end| number(end.trim_ascii()));
            let [Some(one), Some(other)] = ends else { return Err(RuleError::Range) };
            return Ok(Self::Range(one.min(other)..=one.max(other)));
        }
        if is_wildcard(argument, text) {
            return Self::wildcard(argument, text);
        }
        if text.iter().any(|byte| REGEX_METACHARACTERS.contains(byte)) {
            return Self::expression(argument, text);
        }
        match argument {
            _ if holds_another_test(text) => Err(RuleError::Operator),
            Argument::Address => Self::address(text).ok_or(RuleError::Address),
            _ => Ok(Self::Exact(decode(argument, text).into())),
        }
    }

    fn wildcard(argument: &Argument, text: &[u8]) -> Result<Self, RuleError> {
        let spell = |byte: u8| match byte.is_ascii_alphanumeric() {
            true => char::from(byte).to_string(),
            false => format!(r"\x{byte:02x}"),
        };
        let literal = |text| decode(argument, text).into_iter().map(spell).collect::<String>();
        let literals: Vec<String> = text.split(|&byte| byte == b'*').map(literal).collect();
        Self::expression(argument, literals.join("(?s:.*)").as_bytes())
    }

    /// Compiles an expression that must match the whole value. Matching always takes linear time.
    pub fn expression(argument: &Argument, source: &[u8]) -> Result<Self, RuleError> {
        let source = str::from_utf8(source).map_err(|_| RuleError::Expression)?;
        if source.len() > MAX_EXPRESSION_LEN {
            return Err(RuleError::TooLarge);
        }
        let any_case = matches!(argument, Argument::Domain | Argument::Address);
        let syntax = syntax::Config::new().unicode(false).utf8(false).case_insensitive(any_case);
        // The source is parsed alone first, or `a)|(b` would break out of the anchors.
        syntax::parse_with(source, &syntax).map_err(|_| RuleError::Expression)?;
        let automaton = thompson::Config::new()
            .utf8(false)
            .which_captures(WhichCaptures::Implicit)
            .nfa_size_limit(Some(MAX_AUTOMATON_BYTES));
        match PikeVM::builder()
            .syntax(syntax)
            .thompson(automaton)
            .build(&format!(r"\A(?:{source})\z"))
        {
            Ok(machine) => Ok(Self::Expression(machine.into())),
            Err(error) if error.size_limit().is_some() => Err(RuleError::TooLarge),
            Err(_) => Err(RuleError::Expression),
        }
    }

    fn address(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        match text.parse::<IpAddr>() {
            Ok(address) => {
                Some(Self::Exact(address.to_canonical().to_string().into_bytes().into()))
            }
            Err(_) => text.parse().ok().map(Self::Network),
        }
    }

    /// Returns `None` if matching would take more steps than the `budget` has left.
    pub fn matches(&self, value: &[u8], budget: &StepBudget) -> Option<bool> {
        Some(match self {
            Self::Exact(exact) => **exact == *value,
            Self::Range(range) => number(value).is_some_and(|number| range.contains(&number)),
            Self::Network(network) => {
                let address = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
                address.is_some_and(|address| network.contains(address))
            }
            Self::Expression(machine) => {
                let at_worst = machine.get_nfa().states().len() * (value.len() + 1);
                budget.spend(STEPS_TO_START + at_worst / STATES_PER_STEP).then_some(())?;
                machine.is_match(&mut machine.create_cache(), value)
            }
        })
    }
}

/// Decodes a pattern's text in the same way as the request's value.
fn decode(argument: &Argument, text: &[u8]) -> Vec<u8> {
    match argument {
        Argument::Parameter(_) => form_decode(text).into(),
        Argument::Cookie(_) => percent_decode(text).collect(),
        Argument::Domain | Argument::Address => text.to_ascii_lowercase(),
    }
}

/// Detects mistakes such as `a=1&b=2`, `a=1,b=2` and `a==1`. A final `=` is allowed, for Base64.
fn holds_another_test(value: &[u8]) -> bool {
    value.contains(&b'&') || value.iter().skip_while(|&&byte| byte != b'=').any(|&it| it != b'=')
}

/// No expression begins with `*`, and in a domain or an address a dot is literal.
fn is_wildcard(argument: &Argument, text: &[u8]) -> bool {
    let is_host_like =
        text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"*.-:".contains(byte));
    text.starts_with(b"*")
        || (matches!(argument, Argument::Domain | Argument::Address)
            && is_host_like
            && text.contains(&b'*')
            && !text.starts_with(b"."))
}
