//! Applies the config's rules to a request. docs/reference/rules.md says how they combine.

mod keys;
mod path;
mod rate_limit;

use std::borrow::Cow;
use std::cell::LazyCell;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub use keys::{KeyUrl, Port, is_taken, slicings_of};
use lbl5::access::is_within;
use lbl5::cacheability::Pattern;
use lbl5::http::{FieldEdit, RequestHead};
use lbl5::url::{Scheme, Url};

use self::path::{PathReadings, with_decoded_query};
use self::rate_limit::RateLimit;
use crate::config::{
    Action, Conditions, Config, HeaderEdit, KeyRule, Listener, Mode, Rule, SiteTls, Template,
};

/// The rules of one config, each with its limiter if it limits a rate.
#[derive(Default)]
pub struct Rules(Vec<(Rule, Option<Arc<RateLimit>>)>);

/// The request that the rules are applied to.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub listener: &'a Listener,
    pub client: IpAddr,
    pub head: &'a RequestHead<'a>,
    pub url: Url<'a>,
    /// False if the request is only explained, and so must not count against any rate.
    pub is_real: bool,
}

#[derive(Default)]
pub struct Decision<'a> {
    /// The switch answers by itself, because of the rule at this position.
    pub answer: Option<(usize, Answer<'a>)>,
    pub bypass: bool,
    pub key_rule: Option<&'a KeyRule>,
    /// A position in the config's pools, in place of the site's own.
    pub pool: Option<usize>,
    pub edits: Option<Box<HeaderEdits<'a>>>,
    /// The positions of the rules that took effect, if the request is only explained.
    pub applied: Vec<usize>,
}

pub enum Answer<'a> {
    Deny(&'static str),
    /// See [`Action::Redirect`].
    Redirect(Option<&'a Template>, Option<&'static str>),
    /// The client may ask again after this time.
    TooFast(Duration),
}

#[derive(Default)]
pub struct HeaderEdits<'a> {
    pub request: FilledEdits<'a>,
    pub response: FilledEdits<'a>,
}

impl HeaderEdits<'_> {
    pub fn without_cookies() -> Self {
        Self { request: FilledEdits(vec![("Cookie", None)]), response: FilledEdits::default() }
    }
}

/// Edits with the request's parts filled in. Each field has at most one.
#[derive(Default)]
pub struct FilledEdits<'a>(Vec<(&'a str, Option<Cow<'a, [u8]>>)>);

impl<'a> FilledEdits<'a> {
    pub fn iter(&self) -> impl Iterator<Item = FieldEdit<'_>> {
        self.0.iter().map(|(name, value)| FieldEdit { name, value: value.as_deref() })
    }

    fn add(&mut self, edits: &'a [HeaderEdit], subject: Subject<'_>) {
        for HeaderEdit { name, value } in edits {
            self.0.retain(|(other, _)| !FieldEdit { name, value: None }.covers(other));
            self.0.push((name, value.as_ref().map(|it| it.fill(subject.url, subject.client))));
        }
    }
}

impl Rules {
    /// The rules of `config`. One that has not changed keeps its clients' counts.
    pub fn reconfigured(&self, config: &Config) -> Self {
        let mut former: Vec<_> = self.0.iter().filter(|(_, limit)| limit.is_some()).collect();
        let with_limit = |rule: &Rule| {
            let limit = match (former.iter().position(|(old, _)| old == rule), &rule.action) {
                (Some(position), _) => former.remove(position).1.clone(),
                (None, &Action::RateLimit { interval, burst }) => {
                    RateLimit::new(interval, burst).map(Arc::new)
                }
                (None, _) => None,
            };
            (rule.clone(), limit)
        };
        Self(config.rules.iter().map(with_limit).collect())
    }

    /// To be called now and then.
    pub fn forget_quiet_clients(&self) {
        self.0.iter().flat_map(|(_, limit)| limit).for_each(|limit| limit.forget_quiet_clients());
    }

    /// Whether a `deny` rule names this path, for anyone. A redirect must not lead round it.
    pub fn denies_path(&self, head: &RequestHead<'_>, url: Url<'_>) -> bool {
        let paths = PathReadings::of(url.path());
        self.0.iter().any(|(Rule { conditions, action }, _)| {
            let is_named = |pattern: &Pattern| paths.iter().any(|path| pattern.matches_bytes(path));
            matches!(action, Action::Deny { .. })
                && (conditions.method.is_empty()
                    || conditions.method.iter().any(|it| it == head.method))
                && conditions.literal.matches(&url, &head.fields)
                && conditions.decoded_path.iter().any(is_named)
        })
    }

    pub fn decide(&self, config: &Config, subject: Subject<'_>) -> Decision<'_> {
        let Subject { listener, url, .. } = subject;
        let paths = LazyCell::new(|| PathReadings::of(url.path()));
        let is_reverse = matches!(listener.mode, Mode::Reverse { .. });
        let mut decision = Decision::default();
        let mut is_bypassed = None;
        let mut is_allowed = false;
        for (position, (Rule { conditions, action }, limit)) in self.0.iter().enumerate() {
            let is_open = decision.answer.is_none();
            let applies = match action {
                // A miss has met the other rules on its way to the cache.
                Action::Pool(_) if listener.is_parent() => {
                    decision.pool.is_none() && conditions.depend_only_on_url()
                }
                Action::Cache(_) => is_bypassed.is_none(),
                _ if listener.is_parent() => false,
                Action::Pool(_) => is_reverse && decision.pool.is_none(),
                Action::Bypass => is_bypassed.is_none(),
                Action::Allow | Action::Deny { .. } | Action::RateLimit { .. } => {
                    is_open && !is_allowed
                }
                Action::Redirect { to: None, .. } => {
                    let site = || config.sites.find(url.authority().host());
                    is_open
                        && is_reverse
                        && url.scheme() == Scheme::Http
                        && site().is_none_or(|site| !matches!(site.tls, SiteTls::Off))
                }
                Action::Redirect { .. } => is_open && subject.head.method != "CONNECT",
                Action::Headers { .. } => true,
            };
            // A path that can be read in two ways meets every restriction, and gains no privilege.
            let grants = matches!(action, Action::Allow | Action::Pool(_));
            let path_matches = |patterns: &[Pattern]| {
                let matches = |path| patterns.iter().any(|it| it.matches_bytes(path));
                if grants { paths.iter().all(matches) } else { paths.iter().any(matches) }
            };
            let is_restriction = matches!(action, Action::Deny { .. } | Action::RateLimit { .. });
            let matches_decoded_query = || {
                let is_needed = is_restriction && !conditions.literal.query.is_empty();
                let target = is_needed.then(|| with_decoded_query(url)).flatten();
                target.is_some_and(|it| {
                    matches(
                        conditions,
                        Subject { url: Url::new(url.authority(), &it), ..subject },
                        path_matches,
                    )
                })
            };
            if !applies || !(matches(conditions, subject, path_matches) || matches_decoded_query())
            {
                continue;
            }
            if !subject.is_real {
                decision.applied.push(position);
            }
            let mut answer = |answer| decision.answer = Some((position, answer));
            match action {
                Action::Cache(key_rule) => {
                    is_bypassed = Some(false);
                    decision.key_rule = key_rule.as_ref();
                }
                Action::Bypass => is_bypassed = Some(true),
                Action::Allow => is_allowed = true,
                Action::Deny { status } => answer(Answer::Deny(status)),
                Action::Redirect { to, status } => answer(Answer::Redirect(to.as_ref(), *status)),
                Action::RateLimit { .. } => {
                    let limit = limit.as_ref().filter(|_| subject.is_real);
                    if let Some(Err(wait)) = limit.map(|it| it.count(subject.client)) {
                        answer(Answer::TooFast(wait));
                    }
                }
                Action::Headers { request, response } => {
                    let edits = decision.edits.get_or_insert_default();
                    edits.request.add(request, subject);
                    edits.response.add(response, subject);
                }
                Action::Pool(pool) => {
                    decision.pool = Some(*pool);
                    // A cache keeps one page for a URL, and reaches a pool only through a parent.
                    decision.bypass = !conditions.depend_only_on_url() || !config.has_parent;
                }
            }
        }
        decision.bypass |= is_bypassed == Some(true);
        decision
    }
}

fn matches(
    Conditions { literal, decoded_path, method, client, scheme }: &Conditions,
    subject: Subject<'_>,
    path_matches: impl FnOnce(&[Pattern]) -> bool,
) -> bool {
    scheme.is_none_or(|scheme| scheme == subject.url.scheme())
        && (method.is_empty()
            || method.iter().any(|it| it.eq_ignore_ascii_case(subject.head.method)))
        && (client.is_empty() || is_within(subject.client, client))
        && literal.matches(&subject.url, &subject.head.fields)
        && (decoded_path.is_empty() || path_matches(decoded_path))
}
