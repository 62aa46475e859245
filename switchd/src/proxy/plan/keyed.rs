//! A request under a key rule. `l5 explain` runs this too.

use lbl5::cacheability::bypass_reason;
use lbl5::http::{Framing, RequestHead};
use lbl5::route::Reason;
use lbl5::transfer::Slicing;
use lbl5::url::Url;

use crate::config::{Config, KeyRule, Listener};
use crate::rules::{Decision, KeyUrl, Port, is_taken};

#[derive(Clone)]
pub struct Keyed<'a> {
    pub rule: &'a KeyRule,
    key: Option<KeyUrl>,
    /// On a parent listener: the slice that a cache has asked for, by its own URL.
    pub slice: Option<(Slicing, u64)>,
    /// On a parent listener: a redirect on the way was for one person.
    pub is_personal: bool,
}

impl<'a> Keyed<'a> {
    /// Says why a client's request bypasses the caches, or else which key rule it is under, if any.
    pub fn for_client(
        config: &Config,
        listener: &Listener,
        head: &RequestHead<'_>,
        url: Url<'_>,
        decision: &Decision<'a>,
    ) -> Result<Option<Self>, Reason> {
        let rule = decision.key_rule;
        match bypass_reason(head, &url, &[]) {
            Some(Reason::NoStore)
                if rule.is_some_and(|it| it.ttl.is_some())
                    && head.framing == Framing::NONE
                    && !url.is_odd() => {}
            Some(reason) => return Err(reason),
            None => {}
        }
        let port = Port::on(listener);
        let keyed = rule.map(|rule| Self {
            rule,
            key: KeyUrl::of(rule, url, port),
            slice: None,
            is_personal: false,
        });
        let key = keyed.as_ref().map_or(url, |it| it.key_url(url));
        if decision.bypass || (config.has_key_rules && is_taken(config, url, key, rule)) {
            return Err(Reason::Rule);
        }
        Ok(keyed)
    }

    /// The cache has the key, so a miss needs none.
    pub(super) fn for_miss(rule: &'a KeyRule, slice: Option<(Slicing, u64)>) -> Self {
        Self { rule, key: None, slice, is_personal: false }
    }

    /// The URL as the caches know it.
    pub fn key_url<'u>(&'u self, url: Url<'u>) -> Url<'u> {
        self.key.as_ref().and_then(KeyUrl::as_url).unwrap_or(url)
    }
}
