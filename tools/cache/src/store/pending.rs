//! The fetches in progress. Requests for the same variant collapse onto one fetch, and a purge
//! keeps every fetch of its URL from being stored.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use l5_origin_client::OriginError;
use lbl5::url::Key;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::semantics::VariantSelector;

/// How a fetch failed, for the requests that waited for it.
#[derive(Clone, Copy, Debug)]
pub enum FetchFailure {
    NoResponse(OriginError),
    Status(StatusCode),
}

struct PendingFetch {
    /// The variant being fetched, if other requests may wait for it.
    shared_as: Option<VariantSelector>,
    began: Instant,
    failure: watch::Sender<Option<FetchFailure>>,
}

#[derive(Clone, Default)]
pub struct PendingFetches(Arc<Mutex<HashMap<Key, Vec<Arc<PendingFetch>>>>>);

pub enum FetchRole {
    Leader(FetchGuard),
    Follower(FetchWaiter),
}

impl PendingFetches {
    /// Joins the fetch of this variant, or begins one. With no variant it always begins one.
    pub fn begin(&self, key: Key, shared_as: Option<VariantSelector>) -> FetchRole {
        let mut all = self.0.lock();
        let pending = all.entry(key).or_default();
        if let Some(fetch) =
            pending.iter().find(|it| shared_as.is_some() && it.shared_as == shared_as)
        {
            return FetchRole::Follower(FetchWaiter {
                began: fetch.began,
                failure: fetch.failure.subscribe(),
            });
        }
        let fetch = Arc::new(PendingFetch {
            shared_as,
            began: Instant::now(),
            failure: watch::Sender::new(None),
        });
        pending.push(fetch.clone());
        FetchRole::Leader(FetchGuard { pending: self.clone(), key, fetch })
    }

    /// Keeps the fetches in progress from being stored, since they may predate a purge.
    pub(super) fn invalidate(&self, key: Key) {
        self.0.lock().remove(&key);
    }
}

/// The right to store a fetch's response. Dropping the guard wakes the requests that wait.
pub struct FetchGuard {
    pending: PendingFetches,
    key: Key,
    fetch: Arc<PendingFetch>,
}

impl FetchGuard {
    pub fn fail(self, failure: FetchFailure) {
        self.fetch.failure.send_replace(Some(failure));
    }

    pub(super) fn is_valid(&self) -> bool {
        let all = self.pending.0.lock();
        all.get(&self.key)
            .is_some_and(|pending| pending.iter().any(|it| Arc::ptr_eq(it, &self.fetch)))
    }
}

impl Drop for FetchGuard {
    fn drop(&mut self) {
        let mut all = self.pending.0.lock();
        if let Some(pending) = all.get_mut(&self.key) {
            pending.retain(|fetch| !Arc::ptr_eq(fetch, &self.fetch));
            if pending.is_empty() {
                all.remove(&self.key);
            }
        }
    }
}

pub struct FetchWaiter {
    /// When the fetch began.
    pub began: Instant,
    failure: watch::Receiver<Option<FetchFailure>>,
}

impl FetchWaiter {
    /// Returns once the fetch has stored its response's head, or is known not to.
    pub async fn finished(mut self) -> Option<FetchFailure> {
        *self.failure.wait_for(Option::is_some).await.ok()?
    }
}
