use std::num::NonZeroUsize;
use std::time::Duration;

/// Which pages may be built before they are asked for, and for whom.
#[derive(Clone, Debug)]
#[must_use]
pub struct Pregeneration {
    pub(super) cookie: String,
    pub(super) routes: Vec<String>,
    pub(super) capacity: NonZeroUsize,
    pub(super) max_age: Duration,
}

impl Pregeneration {
    /// For visitors who have the session cookie of this name.
    pub fn new(cookie: &str) -> Self {
        Self {
            cookie: cookie.into(),
            routes: Vec::new(),
            capacity: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            max_age: Duration::from_secs(30),
        }
    }

    /// Marks a route, in axum's syntax, on which a GET changes nothing whatever its query. The
    /// route's handler may then run for a request that never comes, and be dropped halfway.
    ///
    /// A visitor's request to any other route drops their page, so mark the routes of assets too.
    pub fn free_of_side_effects(mut self, route: &str) -> Self {
        self.routes.push(route.into());
        self
    }

    /// How many requests the server can work on at once without slowing: by default, its number of
    /// cores. The load is the share of this capacity in use.
    pub fn capacity(self, capacity: NonZeroUsize) -> Self {
        Self { capacity, ..self }
    }

    /// How long a page is kept for its visitor: by default, 30 s. This also bounds the age of any
    /// data that the page reads without naming a dependency.
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }
}
