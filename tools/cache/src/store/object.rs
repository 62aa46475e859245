//! Everything that is stored under one URL.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, StatusCode};
use l5_equivalence::Rules;

use super::rule_index::RuleRegistration;
use super::{Content, MemoryCharge};
use crate::semantics::{Freshness, Requester, VariantSelector};

const MAX_VARIANTS: usize = 32;

/// One stored response.
pub struct Entry {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub freshness: Freshness,
    pub content: Arc<Content>,
    pub rules: Option<Arc<Rules>>,
    pub selector: VariantSelector,
    pub(super) _charge: MemoryCharge,
}

/// A stored entry. Readers may keep the entry after its removal, but its rules leave the index
/// then.
pub(super) struct Variant {
    pub entry: Arc<Entry>,
    pub registration: Option<RuleRegistration>,
}

pub(super) struct Object {
    pub url: Arc<[u8]>,
    /// The newest variant is first.
    pub variants: Vec<Variant>,
    pub pass_until: Option<Instant>,
    pub requests: u32,
    pub last_used: Instant,
    pub _charge: MemoryCharge,
}

/// What the store has for a request.
#[derive(Clone, Default)]
pub struct LookupResult {
    pub entry: Option<Arc<Entry>>,
    /// The variant that the request selects, if the URL has any stored.
    pub variant: Option<VariantSelector>,
    /// The last response was unstorable, so the next probably is too (hit-for-pass).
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

    pub fn find(&self, now: Instant, requester: Requester<'_>) -> LookupResult {
        let entry =
            self.entries().find(|it| it.selector.matches(requester) && !it.content.is_abandoned());
        LookupResult {
            entry: entry.cloned(),
            variant: self.entries().next().map(|newest| newest.selector.for_request(requester)),
            pass: entry.is_none() && self.passes(now),
        }
    }

    /// Removes the entries that `entry` replaces. Returns false if a later fetch has stored its
    /// response.
    pub fn remove_replaced(&mut self, entry: &Entry, requester: Requester<'_>) -> bool {
        let is_later = |other: &Arc<Entry>| {
            other.selector.matches(requester)
                && other.freshness.requested > entry.freshness.requested
        };
        if self.entries().any(is_later) {
            return false;
        }
        // The old body may still be needed as a fallback until the new one is complete.
        let is_fallback = |old: &Entry| {
            old.selector == entry.selector
                && old.content.is_complete()
                && !entry.content.is_complete()
        };
        self.retain(|old| !old.selector.matches(requester) || is_fallback(old));
        self.variants.truncate(MAX_VARIANTS - 1);
        self.pass_until = None;
        true
    }

    /// Removes the older entries that were kept as fallbacks while `content` arrived.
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

    /// Drops useless entries. Only a page's own URL can revalidate it, so a stale page leaves the
    /// rule index before it leaves the store.
    pub fn sweep(&mut self, now: Instant) {
        self.retain(|entry| entry.freshness.is_worth_keeping(now));
        for Variant { entry, registration } in &mut self.variants {
            registration.take_if(|_| !entry.freshness.may_serve_unvalidated(now));
        }
    }
}
