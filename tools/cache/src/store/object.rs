//! What is stored under one URL.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, StatusCode};
use l5_equivalence::Rules;

use super::claims::Claim;
use super::{Charge, Content};
use crate::semantics::{Asker, Freshness, Selector};

const MAX_VARIANTS: usize = 32;

/// One stored response.
pub struct Entry {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub freshness: Freshness,
    pub content: Arc<Content>,
    pub rules: Option<Arc<Rules>>,
    pub selector: Selector,
    pub(super) _charge: Charge,
}

/// An entry in its place. Readers may keep the entry for longer, but not its claim.
pub(super) struct Variant {
    pub entry: Arc<Entry>,
    pub claim: Option<Claim>,
}

pub(super) struct Object {
    pub url: Arc<[u8]>,
    /// Newest first.
    pub variants: Vec<Variant>,
    pub pass_until: Option<Instant>,
    pub requests: u32,
    pub last_used: Instant,
    pub _charge: Charge,
}

/// What the store has for a request.
#[derive(Clone, Default)]
pub struct Found {
    pub entry: Option<Arc<Entry>>,
    /// Which variant the request is for, if the URL has any stored.
    pub variant: Option<Selector>,
    /// The last response could not be stored, so the next may not be either.
    pub pass: bool,
}

impl Object {
    pub fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.variants.iter().map(|variant| &variant.entry)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Entry) -> bool) {
        self.variants.retain(|variant| keep(&variant.entry));
    }

    pub fn passes(&self, now: Instant) -> bool {
        self.pass_until.is_some_and(|until| now < until)
    }

    pub fn find(&self, now: Instant, asker: Asker<'_>) -> Found {
        let entry =
            self.entries().find(|it| it.selector.matches(asker) && !it.content.is_abandoned());
        Found {
            entry: entry.cloned(),
            variant: self.entries().next().map(|newest| newest.selector.for_request(asker)),
            pass: entry.is_none() && self.passes(now),
        }
    }

    /// Removes the entries that this one replaces. False if a later fetch has stored its answer.
    pub fn make_way_for(&mut self, entry: &Entry, asker: Asker<'_>) -> bool {
        let is_later = |other: &Arc<Entry>| {
            other.selector.matches(asker) && other.freshness.requested > entry.freshness.requested
        };
        if self.entries().any(is_later) {
            return false;
        }
        // Until the new body is whole, the old one may still have to stand in for it.
        let stands_in = |old: &Entry| {
            old.selector == entry.selector
                && old.content.is_complete()
                && !entry.content.is_complete()
        };
        self.retain(|old| !old.selector.matches(asker) || stands_in(old));
        self.variants.truncate(MAX_VARIANTS - 1);
        self.pass_until = None;
        true
    }

    /// Removes what stood in for this body while it was arriving.
    pub fn retire_replaced(&mut self, content: &Arc<Content>) {
        let found = self.entries().enumerate().find(|(_, it)| Arc::ptr_eq(&it.content, content));
        if let Some((position, selector)) =
            found.map(|(position, it)| (position, it.selector.clone()))
        {
            self.variants
                .extract_if(position + 1.., |old| old.entry.selector == selector)
                .for_each(drop);
        }
    }

    /// Only a page's own URL can validate it, so its claim ends before it does.
    pub fn sweep(&mut self, now: Instant) {
        self.retain(|entry| entry.freshness.is_worth_keeping(now));
        for Variant { entry, claim } in &mut self.variants {
            claim.take_if(|_| !entry.freshness.may_serve_unvalidated(now));
        }
    }
}
