//! A `[[rule]]`, checked. The `rules` module applies it.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use lbl5::access::Network;
use lbl5::cacheability::{self, PairPattern, Pattern};
use lbl5::http::{FORWARDED_PROTO_FIELD, FieldEdit, KEY_FIELD};
use lbl5::url::Scheme;
use percent_encoding::percent_decode_str;
use toml::Spanned;

use super::check::{Checked, host_pattern, patterns};
use super::origin::PoolBuilder;
use super::values::Parsed;
use super::{ConfigError, KeyRule, Template, file};

const DENY_STATUSES: [&str; 5] = [
    "403 Forbidden",
    "404 Not Found",
    "405 Method Not Allowed",
    "410 Gone",
    "451 Unavailable For Legal Reasons",
];

const REDIRECT_STATUSES: [&str; 5] = [
    "301 Moved Permanently",
    "302 Found",
    "303 See Other",
    "307 Temporary Redirect",
    "308 Permanent Redirect",
];

const LONGEST_REFILL: Duration = Duration::from_secs(365 * 24 * 3600);

/// An edit of one of these would change where a message ends, where it goes, or how it is stored.
pub const OWN_FIELDS: [&str; 9] = [
    "connection",
    "content-length",
    "host",
    "keep-alive",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
    KEY_FIELD,
];

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub conditions: Conditions,
    pub action: Action,
}

/// A request matches when it matches every part that is not empty.
#[derive(Clone, Debug, PartialEq)]
pub struct Conditions {
    /// Patterns for the request as it was sent.
    pub literal: cacheability::Rule,
    /// Patterns for the path as an origin would read it. They are decoded too.
    pub decoded_path: Vec<Pattern>,
    pub method: Vec<String>,
    pub client: Vec<Network>,
    pub scheme: Option<Scheme>,
}

impl Conditions {
    /// Whether all requests for one URL fare alike.
    pub fn depend_only_on_url(&self) -> bool {
        self.literal.cookie.is_empty()
            && self.literal.header.is_empty()
            && self.method.is_empty()
            && self.client.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Cache(Option<KeyRule>),
    Bypass,
    /// Later rules neither deny the request nor limit its rate.
    Allow,
    Deny {
        status: &'static str,
    },
    /// With no `to`, the same page over HTTPS. With no `status`, one that suits the method.
    Redirect {
        to: Option<Template>,
        status: Option<&'static str>,
    },
    Headers {
        request: Vec<HeaderEdit>,
        response: Vec<HeaderEdit>,
    },
    Pool(usize),
    RateLimit {
        /// The time for which each request counts.
        interval: Duration,
        burst: NonZeroU32,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct HeaderEdit {
    pub name: String,
    /// `None` removes the field.
    pub value: Option<Template>,
}

/// So many requests in a period, written like `10/s` or `100/5m`.
#[derive(Clone, Copy)]
pub struct Rate {
    requests: NonZeroU32,
    period: Duration,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let (requests, period) = text.split_once('/')?;
            let period = period.trim();
            let one = if period.starts_with(char::is_alphabetic) { "1" } else { "" };
            let period = humantime::parse_duration(&format!("{one}{period}")).ok()?;
            let requests =
                requests.trim().parse().ok().filter(|it: &NonZeroU32| it.get() <= 1_000_000)?;
            let periods = Duration::from_secs(1)..=Duration::from_secs(24 * 3600);
            periods.contains(&period).then_some(Self { requests, period })
        };
        read().ok_or_else(|| {
            format!("{text:?} will not do; write a rate like \"10/s\" or \"100/5m\", over a second to a day")
        })
    }
}

/// What a rule's meaning depends on, in the rest of the config.
#[derive(Clone, Copy)]
pub(super) struct Surroundings {
    /// As in [`super::Config::sends_keys`].
    pub sends_keys: bool,
    pub has_parent: bool,
    /// Some listener fetches from whatever host a client names.
    pub forwards: bool,
}

impl Rule {
    pub(super) fn check(
        written: file::Rule,
        pools: &PoolBuilder<'_>,
        surroundings: Surroundings,
    ) -> Checked<Self> {
        check_keys_suit_action(&written)?;
        let action = action(&written, pools, surroundings)?;
        let mut literal = cacheability::Rule::new(cacheability::Action::Cache);
        // A pattern that could never match would let through, unnoticed, what was meant to bypass.
        literal.host = patterns(written.host, host_pattern)?;
        let paths = patterns(written.path, |text| {
            let plain = text.starts_with(['/', '*']) && !text.contains(['?', ' ']);
            let remedy = "start a path with / or *, write a space as %20, and use `query` for what follows ?";
            plain.then(|| text.to_owned()).ok_or(remedy)
        })?;
        let mut decoded_path = Vec::new();
        for path in &paths {
            match action {
                Action::Cache(_) | Action::Bypass => literal.path.push(Pattern::new(path)),
                _ => decoded_path.push(Pattern::new(&percent_decode_str(path).decode_utf8_lossy())),
            }
        }
        literal.query = patterns(written.query, |text| Ok(PairPattern::new(text, '=')))?;
        literal.cookie = patterns(written.cookie, |text| Ok(PairPattern::new(text, '=')))?;
        literal.header = patterns(written.header, |text| {
            let plain = !text.split(':').next().is_some_and(|name| name.contains('='));
            plain.then(|| PairPattern::new(text, ':')).ok_or("write \"Name\" or \"Name: value\"")
        })?;
        let method = patterns(written.method, |text| {
            is_token(text).then(|| text.to_ascii_uppercase()).ok_or("write a method, like \"POST\"")
        })?;
        if let Some(empty) = written.client.as_ref().filter(|it| it.get_ref().0.is_empty()) {
            return Err(ConfigError::at(empty, "this list is empty; add a network, or remove it"));
        }
        let client = written.client.map(|it| it.into_inner().into_values()).unwrap_or_default();
        let scheme = written.scheme.map(|it| it.0);
        Ok(Self {
            conditions: Conditions { literal, decoded_path, method, client, scheme },
            action,
        })
    }
}

fn action(
    written: &file::Rule,
    pools: &PoolBuilder<'_>,
    surroundings: Surroundings,
) -> Checked<Action> {
    let needs = |what: &str| ConfigError::at(&written.action, format!("this action needs {what}"));
    Ok(match written.action.get_ref() {
        file::Action::Cache => Action::Cache(KeyRule::check(written, surroundings)?),
        file::Action::Bypass => Action::Bypass,
        file::Action::Allow => Action::Allow,
        file::Action::Deny => {
            Action::Deny { status: status(written, &DENY_STATUSES)?.unwrap_or(DENY_STATUSES[0]) }
        }
        file::Action::Redirect => {
            let to =
                written.to.as_ref().ok_or_else(|| needs("`to`: \"https\", a URL or a path"))?;
            Action::Redirect {
                to: location(to, surroundings.sends_keys)?,
                status: status(written, &REDIRECT_STATUSES)?,
            }
        }
        file::Action::Headers => {
            let reserved = surroundings.sends_keys.then_some(FORWARDED_PROTO_FIELD);
            let request = edits(&written.set_request, &written.remove_request, reserved)?;
            let response = edits(&written.set_response, &written.remove_response, None)?;
            if request.is_empty() && response.is_empty() {
                return Err(needs(
                    "`set_request`, `remove_request`, `set_response` or `remove_response`",
                ));
            }
            Action::Headers { request, response }
        }
        file::Action::Pool => {
            Action::Pool(pools.find(written.pool.as_ref().ok_or_else(|| needs("a `pool`"))?)?)
        }
        file::Action::RateLimit => {
            let rate = written.rate.as_ref().ok_or_else(|| needs("a `rate`, like \"10/s\""))?;
            let Rate { requests, period } = rate.get_ref().0;
            let burst =
                written.burst.as_ref().and_then(|it| NonZeroU32::new(it.get_ref().0 as u32));
            let interval = period / requests.get();
            let burst = burst.unwrap_or(requests);
            if interval * burst.get() > LONGEST_REFILL {
                return Err(ConfigError::at(
                    rate,
                    "at this rate the `burst` takes over a year to earn; lower it",
                ));
            }
            Action::RateLimit { interval, burst }
        }
    })
}

fn check_keys_suit_action(written: &file::Rule) -> Checked<()> {
    use file::Action::*;
    let action = *written.action.get_ref();
    let only = |actions: &[file::Action], key| {
        ConfigError::unless_among(action, actions, key, "rules", "action")
    };
    only(&[Cache], written.key_settings().next())?;
    only(&[Redirect], file::span(&written.to))?;
    only(&[Deny, Redirect], file::span(&written.status))?;
    only(&[Headers], file::span(&written.set_request))?;
    only(&[Headers], file::span(&written.remove_request))?;
    only(&[Headers], file::span(&written.set_response))?;
    only(&[Headers], file::span(&written.remove_response))?;
    only(&[Pool], file::span(&written.pool))?;
    only(&[RateLimit], file::span(&written.rate))?;
    only(&[RateLimit], file::span(&written.burst))
}

fn status(written: &file::Rule, choices: &[&'static str]) -> Checked<Option<&'static str>> {
    let Some(code) = &written.status else { return Ok(None) };
    let chosen = choices.iter().find(|line| line.starts_with(&code.get_ref().0.to_string()));
    let codes: Vec<&str> = choices.iter().filter_map(|line| line.get(..3)).collect();
    let error = || ConfigError::at(code, format!("choose one of {}", codes.join(", ")));
    chosen.copied().map(Some).ok_or_else(error)
}

fn location(to: &Spanned<String>, knows_scheme: bool) -> Checked<Option<Template>> {
    let text = to.get_ref().trim();
    let location = match text {
        "https" if knows_scheme => Ok(None),
        "https" => {
            Err("every request counts as http here, so this would redirect for ever; add a \
                        listener with `tls = true`, or a [[site]]"
                .into())
        }
        _ if (text.starts_with(['/', '{']) || text.contains("://")) && !text.contains(' ') => {
            text.parse().map(Some)
        }
        _ => Err("write \"https\", a whole URL or a path from /, with any space as %20".into()),
    };
    location.map_err(|problem: String| ConfigError::at(to, problem))
}

fn edits(
    set: &Option<Spanned<BTreeMap<String, Parsed<Template>>>>,
    remove: &Option<file::Texts>,
    reserved: Option<&str>,
) -> Checked<Vec<HeaderEdit>> {
    let check_name = |name: &str| {
        let edit = FieldEdit { name, value: None };
        if !is_token(name) {
            Err("write a header's name alone, like \"X-Frame-Options\"")
        } else if OWN_FIELDS.into_iter().chain(reserved).any(|own| edit.covers(own)) {
            Err("the switch sets this header itself; for Host, use a pool's `origin_host`")
        } else {
            Ok(name.to_owned())
        }
    };
    let removed = patterns(remove.clone(), check_name)?;
    let mut edits: Vec<_> =
        removed.into_iter().map(|name| HeaderEdit { name, value: None }).collect();
    if let Some(table) = set {
        for (name, value) in table.get_ref() {
            let name = check_name(name).map_err(|remedy| ConfigError::at(table, remedy))?;
            edits.push(HeaderEdit { name, value: Some(value.0.clone()) });
        }
    }
    Ok(edits)
}

/// `*` is a token's character too, but here it would look like a wildcard.
fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it))
}
