//! The slices that downloads are fetching ahead. A crowd that downloads one file wants the same
//! slices at the same time, and each then crosses its cache's link only once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use lbl5::http::Representation;
use lbl5::route::CacheSet;
use lbl5::url::Key;
use parking_lot::Mutex;
use tokio::sync::watch;

/// An entry lasts as long as its fetch, so `read_ahead` bounds their number.
#[derive(Default)]
pub struct SharedSlices(Mutex<HashMap<Key, Fetch>>);

struct Fetch {
    /// The caches that the fetch does not use. With others, the same key may be another origin's.
    excluded: CacheSet,
    result: watch::Sender<Option<Arc<SharedSlice>>>,
}

pub struct SharedSlice {
    pub bytes: Vec<u8>,
    pub version: Representation,
    pub was_hit: bool,
}

pub enum Role {
    Leader(Leader),
    Follower(Follower),
    Alone,
}

/// The download that fetches the slice. If this is dropped, its followers fetch for themselves.
pub struct Leader {
    table: Arc<SharedSlices>,
    key: Key,
    result: watch::Sender<Option<Arc<SharedSlice>>>,
}

pub struct Follower(watch::Receiver<Option<Arc<SharedSlice>>>);

impl SharedSlices {
    pub fn join(self: &Arc<Self>, key: Key, excluded: CacheSet) -> Role {
        match self.0.lock().entry(key) {
            Entry::Occupied(fetch) if fetch.get().excluded == excluded => {
                Role::Follower(Follower(fetch.get().result.subscribe()))
            }
            Entry::Occupied(_) => Role::Alone,
            Entry::Vacant(place) => {
                let result = place
                    .insert(Fetch { excluded, result: watch::Sender::new(None) })
                    .result
                    .clone();
                Role::Leader(Leader { table: self.clone(), key, result })
            }
        }
    }
}

impl Leader {
    pub fn has_followers(&self) -> bool {
        self.result.receiver_count() > 0
    }

    pub fn publish(self, slice: Arc<SharedSlice>) {
        self.result.send_replace(Some(slice));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        self.table.0.lock().remove(&self.key);
    }
}

impl Follower {
    /// `None` if the leader has given up, or may not share what it got.
    pub async fn slice(mut self) -> Option<Arc<SharedSlice>> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}
