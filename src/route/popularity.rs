//! Counts each object's past requests, to predict how many a second copy would serve.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::counts::{COUNTERS, Counts};
use crate::url::Key;

/// The fewest events between halvings. A farm without digests uses this period.
const MIN_PERIOD: u32 = 1024;

/// In a longer period, the counts of unrelated objects that share a counter would add up.
const MAX_PERIOD: u32 = COUNTERS as u32;

const OBJECTS_PER_REQUEST_IN_A_PERIOD: u32 = 2;
const OBJECTS_PER_NEW_OBJECT_IN_A_PERIOD: u32 = 16;
const REQUESTS_PER_HEAT: f32 = 8.0;

#[derive(Debug)]
pub(super) struct Popularity {
    /// These counts decay with every request, because the queue that a hot object's copy avoids is
    /// soon gone.
    requests: Counts,
    /// These counts decay only as new objects evict old ones, because a near copy saves distance
    /// for as long as it is stored.
    far_trips: Counts,
    farm_objects: AtomicU32,
}

/// The facts about a request that the counts depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Trip {
    /// The request goes to a site other than the nearest.
    pub is_far: bool,
    /// No cache has the requested object.
    pub is_new_object: bool,
    /// The request is for a range, a slice or a large file. It is no sign of heat, and its time says
    /// nothing of its cache.
    pub is_bulk: bool,
}

impl Popularity {
    pub fn new() -> Self {
        Self { requests: Counts::new(), far_trips: Counts::new(), farm_objects: AtomicU32::new(0) }
    }

    pub fn set_farm_objects(&self, objects: u64) {
        self.farm_objects.store(objects.try_into().unwrap_or(u32::MAX), Relaxed);
    }

    pub fn prefetch(&self, key: Key) {
        self.requests.prefetch(key);
    }

    /// Heat is 1 for a new object, and rises with its requests.
    pub fn heat(&self, key: Key) -> f32 {
        1.0 + f32::from(self.requests.of(key)) / REQUESTS_PER_HEAT
    }

    pub fn far_trips(&self, key: Key) -> f32 {
        self.far_trips.of(key).into()
    }

    pub fn count(&self, key: Key, trip: Trip) {
        let period = |objects_each: u32| {
            (self.farm_objects.load(Relaxed) / objects_each).clamp(MIN_PERIOD, MAX_PERIOD)
        };
        self.requests.add(key);
        self.requests.age(period(OBJECTS_PER_REQUEST_IN_A_PERIOD));
        if trip.is_far {
            self.far_trips.add(key);
            self.far_trips.age(MAX_PERIOD);
        }
        if trip.is_new_object {
            self.far_trips.age(period(OBJECTS_PER_NEW_OBJECT_IN_A_PERIOD));
        }
    }
}
