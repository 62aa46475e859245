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

    /// Marks a route, written as axum writes it, on which a GET changes nothing whatever its query.
    /// Its handler may then run for a request that never comes, and be dropped halfway.
    ///
    /// A visitor's request to any other route drops their page, so mark those of assets too.
    pub fn free_of_side_effects(mut self, route: &str) -> Self {
        self.routes.push(route.into());
        self
    }

    /// How many requests the server can work on at once with none slowed: by default, its cores.
    /// The load is the share of those in use.
    pub fn capacity(self, capacity: NonZeroUsize) -> Self {
        Self { capacity, ..self }
    }

    /// How long a page is kept for its visitor: by default, 30 s. It is also how old anything can be
    /// that the page reads with no dependency named.
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }
}
