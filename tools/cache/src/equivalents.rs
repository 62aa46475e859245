//! Pages that answer for other URLs or clients than their own. docs/optional-features/equivalence.md has the rules.

use std::ops::ControlFlow;
use std::time::Instant;

use http::header::{CACHE_CONTROL, COOKIE, HeaderMap, HeaderName};
use l5_equivalence::{Audience, Client, Flaw, Kind, Reading, Request, Rules};
use l5_http::fields::lines;
use l5_origin_client::Name;

use crate::Shared;
use crate::metrics::Ignored;
use crate::query::Query;
use crate::semantics::Usability;
use crate::store::Claimant;

pub const NO_VARY_SEARCH: HeaderName = HeaderName::from_static("no-vary-search");

/// Counts and logs those that are ignored.
pub fn read_rules(shared: &Shared, name: &Name, response: &HeaderMap) -> Reading {
    let Some(url) = name.as_url() else { return Reading::default() };
    let control = lines(response, &CACHE_CONTROL);
    let no_vary = lines(response, &NO_VARY_SEARCH);
    let reading = Rules::read(url, control, no_vary, Audience::Stated);
    for &flaw in &reading.flaws {
        let reason = if flaw == Flaw::TooLarge { Ignored::TooLarge } else { Ignored::Malformed };
        shared.metrics.ignored_rules[reason].inc();
        if shared.rule_warnings.allows() {
            let host = url.authority().host();
            let path = url.path().escape_ascii();
            tracing::warn!("a rule from {host}{path} is ignored: {flaw}");
        }
    }
    reading
}

/// A page that may be sent for the query, or failing that one which could have been but for its age.
pub async fn find(shared: &Shared, query: &Query, asked: Instant) -> Option<Claimant> {
    let mut too_old = None;
    let is_usable = |claimant: &Claimant| {
        let is_usable =
            claimant.entry.freshness.usability(asked, &query.control) == Usability::Usable;
        if !is_usable && too_old.is_none() {
            too_old = Some(claimant.clone());
        }
        is_usable
    };
    search(shared, query, Kind::Equivalent, is_usable).await.or(too_old)
}

/// The first that claims the query, agrees with it on `Vary`, and is `wanted`.
pub async fn search(
    shared: &Shared,
    query: &Query,
    kind: Kind,
    mut wanted: impl FnMut(&Claimant) -> bool,
) -> Option<Claimant> {
    let claims = Some(&shared.store.claims).filter(|claims| claims.pages() > 0)?;
    let domain;
    let client = Client::new(query.address, lines(&query.headers, &COOKIE));
    let mut request = Request::new(query.name.as_url()?, Some(client))?;
    if let Some(address) = query.address.filter(|_| claims.tests_domain(&request)) {
        domain = shared.domains.of(address).await;
        request.client.as_mut()?.domain = domain.as_deref();
    }
    let mut found = None;
    claims.search(kind, &request, |claimant| {
        let fits = claimant.fields.matches(query.asker()) && !claimant.entry.content.is_abandoned();
        if !(fits && wanted(claimant)) {
            return ControlFlow::Continue(());
        }
        found = Some(claimant.clone());
        ControlFlow::Break(())
    });
    found
}
