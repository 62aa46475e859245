use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;

const MAX_QUOTED_CHARS: usize = 160;

/// A word that is less like the one given, by Jaro and Winkler's measure, would mislead as a hint.
const LEAST_LIKENESS: f64 = 0.7;

/// Settings that are often looked for in another table.
const HOMES: [(&[&str], &str); 3] = [
    (&["slice", "ttl", "key_host", "key_query", "follow_redirects"], "a [[rule]]"),
    (&["slices_itself"], "a [[cache]]"),
    (&["read_ahead"], "[limits]"),
];

/// Other proxies' words, and ours for the same thing.
const SYNONYMS: [(&str, &str); 6] = [
    ("ssl", "tls"),
    ("bind", "listen"),
    ("block", "deny"),
    ("pass", "bypass"),
    ("servers", "origins"),
    ("server_name", "hosts"),
];

/// What is wrong with a config, where, and what to do about it.
#[derive(Debug)]
pub struct ConfigError {
    message: String,
    file: Option<PathBuf>,
    offset: Option<usize>,
    /// The line's number and text.
    line: Option<(usize, String)>,
}

impl ConfigError {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), file: None, offset: None, line: None }
    }

    pub(super) fn at<T>(place: &Spanned<T>, message: impl Into<String>) -> Self {
        Self { offset: Some(place.span().start), ..Self::new(message) }
    }

    /// What is wrong, without the place. That is all that helps with a config that a program wrote.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Refuses a `setting` that is for other kinds of table. `selector` is what chooses the kind.
    pub(super) fn unless_among<Kind: Copy + PartialEq + Into<&'static str>>(
        kind: Kind,
        kinds: &[Kind],
        setting: Option<Range<usize>>,
        tables: &str,
        selector: &str,
    ) -> Result<(), Self> {
        let Some(span) = setting.filter(|_| !kinds.contains(&kind)) else { return Ok(()) };
        let names = kinds.iter().map(|&it| it.into()).collect::<Vec<_>>().join(" and ");
        let message =
            format!("this key is for {names} {tables}; remove it, or change `{selector}`");
        Err(Self::at(&Spanned::new(span, ()), message))
    }

    pub(super) fn from_toml(error: &toml::de::Error) -> Self {
        Self { offset: error.span().map(|span| span.start), ..Self::new(reword(error.message())) }
    }

    pub(super) fn locate(self, text: &str) -> Self {
        let line = self.offset.and_then(|offset| {
            let index =
                text.as_bytes().get(..offset)?.iter().filter(|&&byte| byte == b'\n').count();
            let line = text.lines().nth(index).unwrap_or_default().trim();
            Some((index + 1, line.chars().take(MAX_QUOTED_CHARS).collect::<String>()))
        });
        let hint = line.as_ref().and_then(|(_, line)| lookalike_hint(line)).unwrap_or_default();
        Self { line, message: self.message + hint, ..self }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }
}

/// Puts serde's messages into an operator's words, each with its remedy.
fn reword(message: &str) -> String {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    match quoted.as_slice() {
        ["workers", ..] if message.starts_with("unknown field") => {
            "`workers` belongs to no table; move it to the top of the file".into()
        }
        [given, known @ ..] if message.starts_with("unknown field") => {
            match HOMES.iter().find(|(keys, _)| keys.contains(given)) {
                Some((_, table)) => format!("`{given}` belongs to {table}; move it there"),
                None => unknown("key", given, known),
            }
        }
        [given, known @ ..] if message.starts_with("unknown variant") => {
            unknown("value", given, known)
        }
        [key] if message.starts_with("missing field") => {
            format!("`{key}` is missing; add it to this table")
        }
        _ if message.contains("map, expected a sequence") => {
            "there may be many of this table; give it double brackets, like [[this]]".into()
        }
        _ if message.starts_with("duplicate key") => {
            "this is given twice; remove one of them, or give each such table double brackets"
                .into()
        }
        _ if message.ends_with("expected a boolean") => {
            "write true or false, with no quotes".into()
        }
        _ if message.ends_with("expected a map") => {
            "write names and values in braces, like { Name = \"value\" }".into()
        }
        _ if message.ends_with("expected a string") => "write text here, in double quotes".into(),
        _ if message.starts_with("invalid float")
            || message.starts_with("string values must be quoted") =>
        {
            "this value is not a number; put it in double quotes".into()
        }
        _ => message.replace("a sequence", "a list in square brackets"),
    }
}

pub fn unknown(what: &str, given: &str, known: &[&str]) -> String {
    if known.is_empty() {
        return format!("unknown {what} `{given}`; there are none to choose from");
    }
    let all = known.join(", ");
    match nearest(&given.to_lowercase(), known) {
        Some(word) => format!("unknown {what} `{given}`; the nearest is `{word}`, out of: {all}"),
        None => format!("unknown {what} `{given}`; choose from: {all}"),
    }
}

fn nearest<'a>(given: &str, known: &[&'a str]) -> Option<&'a str> {
    let meant = SYNONYMS.iter().find(|(theirs, ours)| *theirs == given && known.contains(ours));
    let given = meant.map_or(given, |(_, ours)| ours);
    let likeness = |word: &str| strsim::jaro_winkler(given, word);
    let nearest = known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest.filter(|word| likeness(word) >= LEAST_LIKENESS)
}

/// Text pasted from a web page or a word processor looks right and is not.
fn lookalike_hint(line: &str) -> Option<&'static str> {
    let code = line.split('#').next()?;
    if code.contains(['“', '”', '‘', '’']) {
        Some(" (the line has curly quotes; use straight ones)")
    } else if code.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        Some(" (the line has a no-break or zero-width space; type it again)")
    } else if code.contains(char::REPLACEMENT_CHARACTER) {
        Some(" (the line is not UTF-8; save the file as UTF-8)")
    } else {
        None
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let printable =
            |text: &str| text.replace(|it: char| it.is_control() && it != '\t', "\u{fffd}");
        let file = self.file.as_deref().unwrap_or(Path::new("config"));
        let message = printable(&self.message);
        match &self.line {
            Some((number, text)) => {
                write!(
                    f,
                    "{}, line {number}: {message}\n  {number} | {}",
                    file.display(),
                    printable(text)
                )
            }
            None => write!(f, "{}: {message}", file.display()),
        }
    }
}

impl std::error::Error for ConfigError {}
