//! The cache keys that key rules give to URLs.

use lbl5::transfer::Slicing;
use lbl5::url::Url;
use percent_encoding::percent_decode;

use crate::config::{Action, Conditions, Config, KeyRule, Listener, Mode};

/// A URL that a rule has made.
#[derive(Clone, PartialEq)]
pub struct KeyUrl(Vec<u8>);

/// What becomes of a port that is not the default, under a `key_host`.
#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    /// The client chooses the server by it, so another port may have other content.
    Kept,
    Dropped,
}

impl Port {
    pub fn on(listener: &Listener) -> Self {
        if matches!(listener.mode, Mode::Reverse { .. }) { Self::Dropped } else { Self::Kept }
    }
}

impl KeyUrl {
    /// `None` if the rule leaves the URL as it is.
    pub fn of(rule: &KeyRule, url: Url<'_>, port: Port) -> Option<Self> {
        let mut text = Vec::new();
        let name = rule.key_host.as_ref().map(|it| it.authority().with_scheme(url.scheme()));
        text.extend([url.scheme().as_str(), "://"].concat().bytes());
        name.unwrap_or(url.authority()).write_to(&mut text);
        if name.is_some() && port == Port::Kept && !url.authority().has_default_port() {
            text.extend(format!(":{}", url.authority().port()).bytes());
        }
        text.extend(url.path());
        if let Some(query) = url.query() {
            let counts =
                |member: &&[u8]| rule.key_query.as_ref().is_none_or(|it| names_any(member, it));
            for (position, member) in query.split(|&it| it == b'&').filter(counts).enumerate() {
                text.push(if position == 0 { b'?' } else { b'&' });
                text.extend(member);
            }
        }
        let key = Self(text);
        key.as_url().is_some_and(|it| it.key() != url.key()).then_some(key)
    }

    pub fn as_url(&self) -> Option<Url<'_>> {
        Url::parse_any_scheme(&self.0)
    }

    /// Every other key that a request for the URL may have had, whatever its fields and its listener.
    pub fn all_of(config: &Config, url: Url<'_>) -> Vec<Self> {
        let mut keys = Vec::new();
        for (_, rule) in key_rules(config).filter(|(it, _)| has_host(it, url) && has_path(it, url))
        {
            for listener in config.listeners.iter().filter(|it| !it.is_parent()) {
                let key = Self::of(rule, url, Port::on(listener));
                keys.extend(key.filter(|key| !keys.contains(key)));
            }
        }
        keys
    }
}

/// Whether some origin could read one of the `names` from this member of a query. Servers decode
/// names, ignore their case, split at `;`, and take `a.b` or `a_b[]` for `a_b`.
fn names_any(member: &[u8], names: &[String]) -> bool {
    let fold = |name: &[u8]| -> Vec<u8> {
        let letters = percent_decode(name).take_while(|&it| it != b'[' && it != 0);
        let letters = letters.filter(u8::is_ascii_alphanumeric);
        letters.map(|it| it.to_ascii_lowercase()).collect()
    };
    member.split(|&it| it == b';').any(|pair| {
        let name = fold(pair.split(|&it| it == b'=').next().unwrap_or_default());
        names.iter().any(|listed| fold(listed.as_bytes()) == name)
    })
}

/// How the object with this key may have been cut.
pub fn slicings_of(config: &Config, key: Url<'_>) -> impl Iterator<Item = Slicing> {
    let gives_key = move |(conditions, rule): &(&Conditions, &KeyRule)| {
        let has_host = match rule.key_host {
            Some(_) => has_key_host(rule, key),
            None => has_host(conditions, key),
        };
        has_host && has_path(conditions, key) && KeyUrl::of(rule, key, Port::Kept).is_none()
    };
    key_rules(config).filter(gives_key).filter_map(|(_, rule)| rule.slicing)
}

/// Whether a response for `url`, stored under `key`, would take the place of a slice, or of an object
/// that other hosts share. `rule` is the one that the request has matched.
pub fn is_taken(config: &Config, url: Url<'_>, key: Url<'_>, rule: Option<&KeyRule>) -> bool {
    let is_slice = [url, key].into_iter().any(|it| Slicing::read(it).is_some());
    let is_listed = rule.is_some_and(|it| it.key_host.is_some());
    key_rules(config).any(|(conditions, other)| {
        (is_slice && other.slicing.is_some())
            || (!is_listed && has_key_host(other, key) && has_path(conditions, key))
    })
}

fn key_rules(config: &Config) -> impl Iterator<Item = (&Conditions, &KeyRule)> {
    config.rules.iter().filter_map(|rule| match &rule.action {
        Action::Cache(Some(key_rule)) => Some((&rule.conditions, key_rule)),
        _ => None,
    })
}

fn has_key_host(rule: &KeyRule, url: Url<'_>) -> bool {
    let host = url.authority().host();
    rule.key_host.as_ref().is_some_and(|it| it.authority().host().eq_ignore_ascii_case(host))
}

fn has_host(Conditions { literal, .. }: &Conditions, url: Url<'_>) -> bool {
    literal.host.is_empty() || literal.host.iter().any(|it| it.matches_host(url.authority()))
}

fn has_path(Conditions { literal, .. }: &Conditions, url: Url<'_>) -> bool {
    literal.path.is_empty() || literal.path.iter().any(|it| it.matches_path(url))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_keeps_every_spelling_of_a_listed_parameter_and_no_other() {
        let text = "listener = [{ listen = '127.0.0.1:80', mode = 'forward' }]
            rule = [{ action = 'cache', host = '*.cdn.test', key_host = 'Games', key_query = 'file_id' }]";
        let config = Config::parse(text, None).unwrap();
        for (url, keys) in [
            ("http://a.cdn.test/f?token=1", "http://games/f"),
            ("https://A.cdn.test?t=1&file_id=2&file_ids=3", "https://games/?file_id=2"),
            (
                "http://a.cdn.test/f?%46ile.id[]=1&t=1;file_id=2&",
                "http://games/f?%46ile.id[]=1&t=1;file_id=2",
            ),
            ("http://a.cdn.test:81/f", "http://games:81/f"),
            ("http://other.test/f?token=1", ""),
        ] {
            let found = KeyUrl::all_of(&config, Url::parse_any_scheme(url.as_bytes()).unwrap());
            let found: Vec<_> = found.iter().map(|it| str::from_utf8(&it.0).unwrap()).collect();
            assert_eq!(found.join(" "), keys);
        }
    }
}
