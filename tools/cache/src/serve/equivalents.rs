//! Stored pages that answer for other URLs or clients than their own, by equivalence rules.
//! docs/optional-features/equivalence.md describes the rules.

use std::ops::ControlFlow;
use std::time::Instant;

use http::header::{CACHE_CONTROL, COOKIE, HeaderMap, HeaderName};
use l5_equivalence::{Audience, Client, Kind, ParsedRules, Request, RuleError, Rules};
use l5_http::fields::lines;
use l5_origin_client::CacheKey;

use super::CacheService;
use super::request::CacheRequest;
use crate::semantics::Usability;
use crate::store::IndexedPage;

pub const NO_VARY_SEARCH: HeaderName = HeaderName::from_static("no-vary-search");

/// Why an equivalence rule has no effect.
#[derive(Clone, Copy, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum IgnoredRule {
    Malformed,
    TooLarge,
    Crowded,
}

/// Parses a response's equivalence rules, and counts and logs the ones that are ignored.
pub fn read_rules(service: &CacheService, key: &CacheKey, response: &HeaderMap) -> ParsedRules {
    let Some(url) = key.as_url() else { return ParsedRules::default() };
    let control = lines(response, &CACHE_CONTROL);
    let no_vary = lines(response, &NO_VARY_SEARCH);
    let reading = Rules::read(url, control, no_vary, Audience::Stated);
    for &flaw in &reading.flaws {
        let reason = if flaw == RuleError::TooLarge {
            IgnoredRule::TooLarge
        } else {
            IgnoredRule::Malformed
        };
        service.ignored_rules[reason].inc();
        if service.rule_warnings.allows() {
            let host = url.authority().host();
            let path = url.path().escape_ascii();
            tracing::warn!("a rule from {host}{path} is ignored: {flaw}");
        }
    }
    reading
}

/// Finds a usable equivalent page, or failing that an equivalent page that is too old to use.
pub async fn find(
    service: &CacheService,
    request: &CacheRequest,
    started: Instant,
) -> Option<IndexedPage> {
    let mut too_old = None;
    let is_usable = |page: &IndexedPage| {
        let is_usable =
            page.entry.freshness.usability(started, &request.control) == Usability::Usable;
        if !is_usable && too_old.is_none() {
            too_old = Some(page.clone());
        }
        is_usable
    };
    search_rules(service, request, Kind::Equivalent, is_usable).await.or(too_old)
}

/// Finds the first page that is `wanted`, whose rules cover the request and whose `Vary` matches.
pub async fn search_rules(
    service: &CacheService,
    request: &CacheRequest,
    kind: Kind,
    mut wanted: impl FnMut(&IndexedPage) -> bool,
) -> Option<IndexedPage> {
    let rule_index = Some(&service.store.rule_index).filter(|rule_index| rule_index.pages() > 0)?;
    let domain;
    let client = Client::new(request.address, lines(&request.headers, &COOKIE));
    let mut subject = Request::new(request.key.as_url()?, Some(client))?;
    if let Some(address) = request.address.filter(|_| rule_index.tests_domain(&subject)) {
        domain = service.reverse_dns.lookup(address).await;
        subject.client.as_mut()?.domain = domain.as_deref();
    }
    let mut found = None;
    rule_index.search(kind, &subject, |page| {
        let fits = page.fields.matches(request.requester()) && !page.entry.content.is_abandoned();
        if !(fits && wanted(page)) {
            return ControlFlow::Continue(());
        }
        found = Some(page.clone());
        ControlFlow::Break(())
    });
    found
}
