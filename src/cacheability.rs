//! Whether a request goes to a cache or straight to the origin.

use crate::http::{Fields, Framing, RequestHead, directives};
use crate::route::Reason;
use crate::url::{Authority, Url};

/// Says why the request must go straight to the origin, or `None` if a cache may answer it.
/// The operator's `rules` come after the fixed tests, and the first that matches decides.
pub fn bypass_reason(head: &RequestHead<'_>, url: &Url<'_>, rules: &[Rule]) -> Option<Reason> {
    let fields = &head.fields;
    let mut cache_control = fields.values("cache-control").flat_map(directives);
    if !matches!(head.method, "GET" | "HEAD") {
        Some(Reason::Method)
    } else if fields.get("authorization").is_some() {
        Some(Reason::Authorization)
    } else if fields.get("upgrade").is_some() {
        Some(Reason::Upgrade)
    } else if cache_control.any(|(name, _)| name.eq_ignore_ascii_case(b"no-store")) {
        Some(Reason::NoStore)
    } else if head.framing != Framing::NONE {
        Some(Reason::Body)
    } else if fields.get("accept").is_some_and(|types| types.starts_with(b"text/event-stream")) {
        Some(Reason::EventStream)
    } else if url.is_odd() {
        Some(Reason::OddTarget)
    } else {
        let rule = rules.iter().find(|rule| rule.matches(url, fields))?;
        (rule.action == Action::Bypass).then_some(Reason::Rule)
    }
}

/// What a [`Rule`] does with the requests that it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Send them to a cache.
    Cache,
    /// Send them to the origin.
    Bypass,
}

/// An operator's rule. A request matches when every non-empty part matches, and a part matches when
/// any of its patterns does.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rule {
    /// What to do on a match.
    pub action: Action,
    /// Patterns for the host, without its port. Case is ignored.
    pub host: Vec<Pattern>,
    /// Patterns for the path, as the client sent it.
    pub path: Vec<Pattern>,
    /// Patterns for a query parameter.
    pub query: Vec<PairPattern>,
    /// Patterns for a cookie.
    pub cookie: Vec<PairPattern>,
    /// Patterns for a header field. The case of its name is ignored.
    pub header: Vec<PairPattern>,
}

impl Rule {
    /// A rule that matches every request.
    pub fn new(action: Action) -> Self {
        Self { action, host: vec![], path: vec![], query: vec![], cookie: vec![], header: vec![] }
    }

    /// Whether the request matches.
    pub fn matches(&self, url: &Url<'_>, fields: &Fields<'_>) -> bool {
        let parameters = url.query().into_iter().flat_map(|query| pairs(query, b'&'));
        let cookies = fields.values("cookie").flat_map(|line| pairs(line, b';'));
        let headers = fields.iter().map(|(name, value)| (name.as_bytes(), value));

        (self.host.is_empty() || self.host.iter().any(|it| it.matches_host(url.authority())))
            && (self.path.is_empty() || self.path.iter().any(|it| it.matches_path(*url)))
            && any_pair(&self.query, parameters, Case::Exact)
            && any_pair(&self.cookie, cookies, Case::Exact)
            && any_pair(&self.header, headers, Case::Any)
    }
}

type Pair<'a> = (&'a [u8], &'a [u8]);

fn pairs(text: &[u8], separator: u8) -> impl Iterator<Item = Pair<'_>> {
    text.split(move |&byte| byte == separator).map(|pair| {
        let mut parts = pair.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    })
}

fn any_pair<'a>(
    patterns: &[PairPattern],
    mut pairs: impl Iterator<Item = Pair<'a>>,
    name_case: Case,
) -> bool {
    patterns.is_empty()
        || pairs.any(|(name, value)| {
            let matches = |it: &PairPattern| {
                it.name.matches(name, name_case) && it.value.matches(value, Case::Exact)
            };
            patterns.iter().any(matches)
        })
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Exact,
    Any,
}

/// A glob in which `*` stands for any run of bytes. A pattern must match the whole subject.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(Box<str>);

impl Pattern {
    /// Makes a pattern. Any text is valid.
    pub fn new(text: &str) -> Self {
        Self(text.into())
    }

    /// Whether the pattern matches the host, ignoring case.
    pub fn matches_host(&self, authority: Authority<'_>) -> bool {
        self.matches(authority.host().as_bytes(), Case::Any)
    }

    /// Whether the pattern matches the path, as the client sent it.
    pub fn matches_path(&self, url: Url<'_>) -> bool {
        self.matches(url.path(), Case::Exact)
    }

    /// Whether the pattern matches these bytes, in the same case.
    pub fn matches_bytes(&self, subject: &[u8]) -> bool {
        self.matches(subject, Case::Exact)
    }

    fn matches(&self, subject: &[u8], case: Case) -> bool {
        let same =
            |a: &[u8], b: &[u8]| if case == Case::Any { a.eq_ignore_ascii_case(b) } else { a == b };
        let mut literals = self.0.as_bytes().split(|&byte| byte == b'*');
        let first = literals.next().unwrap_or_default();
        let Some(last) = literals.next_back() else { return same(first, subject) };
        if subject.len() < first.len() + last.len() {
            return false;
        }
        let (start, rest) = subject.split_at(first.len());
        let (mut middle, end) = rest.split_at(rest.len() - last.len());
        // Matching each literal as early as possible leaves the most room for the next, so no
        // backtracking is needed.
        let mut find = |literal: &[u8]| {
            let at = middle.windows(literal.len()).position(|window| same(window, literal));
            at.inspect(|at| middle = &middle[at + literal.len()..]).is_some()
        };
        same(start, first) && same(end, last) && literals.all(|it| it.is_empty() || find(it))
    }
}

/// A [`Pattern`] for a name, and one for its value.
#[derive(Clone, Debug, PartialEq)]
pub struct PairPattern {
    name: Pattern,
    value: Pattern,
}

impl PairPattern {
    /// Reads `name`, or the name, the `separator` and a value.
    pub fn new(text: &str, separator: char) -> Self {
        let (name, value) = text.split_once(separator).unwrap_or((text, "*"));
        Self { name: Pattern::new(name.trim()), value: Pattern::new(value.trim()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::HeadLimits;

    fn verdict(start: &str, field: &str, rules: &[Rule]) -> Option<Reason> {
        let text = format!("{start} HTTP/1.1\r\n{field}\r\n\r\n");
        let head = RequestHead::parse(text.as_bytes(), HeadLimits::default()).unwrap().unwrap();
        bypass_reason(&head, &Url::parse(head.target).unwrap(), rules)
    }

    #[test]
    fn no_rule_can_send_an_uncacheable_request_to_a_cache() {
        for (start, field, reason) in [
            ("GET http://a/", "Cookie: a=b", None),
            ("HEAD http://a/", "Cache-Control: x=\"a, no-store\"", None),
            ("POST http://a/", "A: b", Some(Reason::Method)),
            ("GET http://a/", "authorization: x", Some(Reason::Authorization)),
            ("GET http://a/", "Upgrade: websocket", Some(Reason::Upgrade)),
            ("GET http://a/", "Cache-Control: max-age=0, No-Store", Some(Reason::NoStore)),
            ("GET http://a/", "Content-Length: 1", Some(Reason::Body)),
            ("GET http://a/", "Accept: text/event-stream", Some(Reason::EventStream)),
            ("GET http://a/<b>", "A: b", Some(Reason::OddTarget)),
        ] {
            assert_eq!(verdict(start, field, &[Rule::new(Action::Cache)]), reason, "{field}");
        }
    }

    #[test]
    fn the_first_rule_whose_every_part_matches_decides() {
        let bypass = || Rule::new(Action::Bypass);
        let rules = [
            Rule { path: vec![Pattern::new("*.css")], ..Rule::new(Action::Cache) },
            Rule { cookie: vec![PairPattern::new("session*", '=')], ..bypass() },
            Rule { header: vec![PairPattern::new("accept: *json*", ':')], ..bypass() },
            Rule {
                host: vec![Pattern::new("*.b.test")],
                query: vec![PairPattern::new("preview=1", '='), PairPattern::new("edit", '=')],
                ..bypass()
            },
        ];
        for (url, field, bypassed) in [
            ("a/x.css?v=1", "Cookie: session=1", false),
            ("a/x", "Cookie: theme=1; session_id=1", true),
            ("a/x", "Cookie: theme=session", false),
            ("a/x", "Accept: application/json", true),
            ("W.B.test:81/?a&preview=1", "A: b", true),
            ("w.b.test/?edit", "A: b", true),
            ("w.b.test/?preview=10", "A: b", false),
            ("b.test/?edit", "A: b", false),
        ] {
            let reason = verdict(&format!("GET http://{url}"), field, &rules);
            assert_eq!(reason, bypassed.then_some(Reason::Rule), "{url} {field}");
        }
    }

    #[test]
    fn a_patterns_literals_may_not_overlap() {
        let matches =
            |pattern, text: &str| Pattern::new(pattern).matches(text.as_bytes(), Case::Exact);
        assert!(matches("a*b**c", "abc") && matches("*ab*ab", "xabab") && matches("*", ""));
        assert!(!matches("ab*ba", "aba") && !matches("*ab*ab", "xab") && !matches("a", "ab"));
    }
}
