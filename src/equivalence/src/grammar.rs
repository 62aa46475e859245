//! Parses an equivalence rule into alternatives, each of which is a list of tests.
//!
//! ```text
//! condition = phrase { ("|" | "||") phrase }
//! phrase    = term { "&&" term }
//! term      = "(" condition ")" | argument "=" pattern { "|" pattern }
//! ```

use crate::pattern::Pattern;
use crate::{Argument, RuleError};

const MAX_DEPTH: usize = 8;
const MAX_NAME_LEN: usize = 256;
const MAX_TESTS_IN_A_PHRASE: usize = 32;

#[derive(Clone, Debug)]
pub struct Test {
    pub argument: Argument,
    pub pattern: Pattern,
}

impl Test {
    pub fn size(&self) -> usize {
        let value_len = if let Pattern::Exact(value) = &self.pattern { value.len() } else { 0 };
        self.argument.size() + size_of::<Pattern>() + value_len
    }
}

/// A request matches if it passes every test of any one alternative.
pub type Alternatives = Vec<Vec<Test>>;

/// What the rules of one response may still use. Expanding parentheses is otherwise unbounded.
pub struct ParseBudget {
    test_bytes: usize,
    expressions: usize,
    /// The memory that the compiled expressions take so far.
    pub automata_bytes: usize,
}

impl Default for ParseBudget {
    fn default() -> Self {
        Self { test_bytes: 2 << 20, expressions: 16, automata_bytes: 0 }
    }
}

pub fn parse(text: &[u8], budget: &mut ParseBudget) -> Result<Alternatives, RuleError> {
    let mut parser = Parser { rest: text, budget };
    let alternatives = parser.condition(0)?;
    match parser.rest.trim_ascii() {
        [] => Ok(alternatives),
        [b')', ..] => Err(RuleError::Parenthesis),
        _ => Err(RuleError::Operator),
    }
}

struct Parser<'a> {
    rest: &'a [u8],
    budget: &'a mut ParseBudget,
}

impl Parser<'_> {
    fn condition(&mut self, depth: usize) -> Result<Alternatives, RuleError> {
        let mut alternatives = self.phrase(depth)?;
        while self.eat(b"||") || self.eat(b"|") {
            alternatives.extend(self.phrase(depth)?);
        }
        Ok(alternatives)
    }

    fn phrase(&mut self, depth: usize) -> Result<Alternatives, RuleError> {
        let mut alternatives = self.term(depth)?;
        while self.eat(b"&&") {
            let next = self.term(depth)?;
            let pairs =
                alternatives.iter().flat_map(|left| next.iter().map(move |right| (left, right)));
            alternatives = pairs
                .map(|(left, right)| self.charge([&left[..], right].concat()))
                .collect::<Result<_, _>>()?;
        }
        Ok(alternatives)
    }

    fn term(&mut self, depth: usize) -> Result<Alternatives, RuleError> {
        if self.eat(b"(") {
            let inside = if depth < MAX_DEPTH {
                self.condition(depth + 1)?
            } else {
                Err(RuleError::TooLarge)?
            };
            return self.eat(b")").then_some(inside).ok_or(RuleError::Parenthesis);
        }
        let (name, rest) = split_name(self.rest).ok_or(RuleError::Test)?;
        let argument = Argument::named(name);
        let mut alternatives = Vec::new();
        self.rest = rest;
        loop {
            let test = Test { pattern: self.pattern(&argument)?, argument: argument.clone() };
            alternatives.push(self.charge(vec![test])?);
            match self.rest.trim_ascii_start() {
                [b'|', next @ ..] if is_another_pattern(next) => self.rest = next,
                _ => return Ok(alternatives),
            }
        }
    }

    fn pattern(&mut self, argument: &Argument) -> Result<Pattern, RuleError> {
        let pattern = if self.eat(b"\"") {
            let len =
                unescaped(self.rest).find(|&(_, byte)| byte == b'"').ok_or(RuleError::Quote)?.0;
            let source = &self.rest[..len];
            self.rest = &self.rest[len + 1..];
            Pattern::expression(argument, source)
        } else {
            let text;
            (text, self.rest) = self.rest.split_at(bare_len(self.rest));
            Pattern::bare(argument, text.trim_ascii())
        };
        // An expression that fails to compile costs as much as one that compiles.
        if !matches!(pattern, Ok(Pattern::Exact(_) | Pattern::Range(_) | Pattern::Network(_))) {
            take(&mut self.budget.expressions, 1)?;
        }
        if let Ok(Pattern::Expression(machine)) = &pattern {
            self.budget.automata_bytes += machine.get_nfa().memory_usage();
        }
        pattern
    }

    fn charge(&mut self, tests: Vec<Test>) -> Result<Vec<Test>, RuleError> {
        take(&mut self.budget.test_bytes, tests.iter().map(Test::size).sum())?;
        (tests.len() <= MAX_TESTS_IN_A_PHRASE).then_some(tests).ok_or(RuleError::TooLarge)
    }

    fn eat(&mut self, token: &[u8]) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }
}

fn take(left: &mut usize, wanted: usize) -> Result<(), RuleError> {
    *left = left.checked_sub(wanted).ok_or(RuleError::TooLarge)?;
    Ok(())
}

/// Returns the name, and the text after its `=`.
fn split_name(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.trim_ascii_start();
    let len = text.iter().take_while(|byte| !b"=!<>&|()\"' \t".contains(byte)).count();
    let (name, rest) = text.split_at(len);
    let rest = rest.trim_ascii_start().strip_prefix(b"=")?;
    (1..=MAX_NAME_LEN).contains(&len).then_some((name, rest))
}

/// In `colour=red|green` the bar separates patterns, and in `colour=red|size=9` it separates tests.
fn is_another_pattern(text: &[u8]) -> bool {
    let opening = text.iter().take_while(|byte| b"( \t".contains(byte)).count();
    !matches!(text.trim_ascii_start(), [] | [b'|' | b'&' | b')', ..])
        && split_name(&text[opening..]).is_none()
}

/// A pattern with no quotes ends at the first operator or `)` that is outside its own brackets.
fn bare_len(text: &[u8]) -> usize {
    let mut depth = 0usize;
    let mut in_class = false;
    for (index, byte) in unescaped(text) {
        match byte {
            b'[' | b']' => in_class = byte == b'[',
            _ if in_class => {}
            b'(' => depth += 1,
            b')' if depth > 0 => depth -= 1,
            b')' | b'|' if depth == 0 => return index,
            b'&' if depth == 0 && text[index..].starts_with(b"&&") => return index,
            _ => {}
        }
    }
    text.len()
}

/// The bytes that follow no backslash, with their positions.
fn unescaped(text: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut escaped = false;
    text.iter().copied().enumerate().filter(move |&(_, byte)| {
        let was_escaped = escaped;
        escaped = byte == b'\\' && !was_escaped;
        !was_escaped
    })
}
