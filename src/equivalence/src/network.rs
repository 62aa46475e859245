//! The paper's matching network: by path, then by a hash of the exact values, then by an R*-tree of
//! the ranges, and last through the expressions one by one.

use std::hash::{BuildHasher, Hash};
use std::ops::ControlFlow;
use std::sync::Arc;

use foldhash::HashMap;
use lbl5::url::Key;

use crate::bucket::{Bucket, Leaf};
use crate::budget::StepBudget;
use crate::phrase::Shape;
use crate::{Argument, Kind, Request, Rules};

/// The most clusters on one path. A search tries every one of them.
pub const MAX_CLUSTERS: usize = 64;

const STEPS_IN_A_SEARCH: usize = 8192;

/// The steps charged for the caller's own check of a matching page.
const STEPS_FOR_A_VISIT: usize = 8;

/// A page's equivalence rules, and the value that a match returns.
pub struct Page<T> {
    pub rules: Arc<Rules>,
    pub value: T,
}

/// How a search ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Search {
    Finished,
    /// The search ran out of steps. That is safe, because a page that is not found is fetched.
    CutShort,
}

/// An index of many pages' rules. It takes no more memory than the [`Rules::size`] of its pages.
pub struct Network<T> {
    /// Each path's clusters, oldest first.
    paths: HashMap<Box<[u8]>, Vec<Cluster<T>>>,
    hasher: foldhash::quality::RandomState,
}

struct Cluster<T> {
    shape: Arc<Shape>,
    /// Buckets are keyed by the hash of the exact values. A search also compares the values
    /// themselves.
    buckets: HashMap<u64, Bucket<T>>,
}

impl<T> Default for Network<T> {
    fn default() -> Self {
        Self { paths: HashMap::default(), hasher: Default::default() }
    }
}

impl<T> Network<T> {
    /// Returns false if some of the page's phrases did not fit.
    pub fn insert(&mut self, page: &Arc<Page<T>>) -> bool {
        let clusters =
            self.paths.entry(page.rules.path.clone()).or_insert_with(|| Vec::with_capacity(1));
        let mut all_fit = true;
        for leaf in leaves(page) {
            let shape = &leaf.phrase().shape;
            let hash = self.hasher.hash_one(&leaf.phrase().values);
            if clusters.len() < MAX_CLUSTERS && !clusters.iter().any(|it| it.shape == *shape) {
                clusters.push(Cluster { shape: shape.clone(), buckets: HashMap::default() });
            }
            let cluster = clusters.iter_mut().find(|it| it.shape == *shape);
            all_fit &= cluster.is_some_and(|it| it.buckets.entry(hash).or_default().insert(leaf));
        }
        all_fit
    }

    pub fn remove(&mut self, page: &Arc<Page<T>>) {
        let Some(clusters) = self.paths.get_mut(&page.rules.path) else { return };
        for leaf in leaves(page) {
            let shape = &leaf.phrase().shape;
            let hash = self.hasher.hash_one(&leaf.phrase().values);
            if let Some(Cluster { buckets, .. }) = clusters.iter_mut().find(|it| it.shape == *shape)
                && let Some(bucket) = buckets.get_mut(&hash)
            {
                bucket.remove(&leaf);
                if bucket.is_empty() {
                    remove_and_shrink(buckets, &hash);
                }
            }
        }
        clusters.retain(|cluster| !cluster.buckets.is_empty());
        if clusters.is_empty() {
            remove_and_shrink(&mut self.paths, &page.rules.path);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    /// Calls `visit` for each page whose rules the request satisfies, until `visit` breaks. Among
    /// pages with the same exact rule, the newest comes first.
    pub fn search<'a>(
        &'a self,
        kind: Kind,
        request: &Request<'_>,
        mut visit: impl FnMut(&'a T) -> ControlFlow<()>,
    ) -> Search {
        let budget = StepBudget::new(STEPS_IN_A_SEARCH);
        let _ =
            self.clusters(request).filter(|it| it.shape.kind() == kind).try_for_each(|cluster| {
                self.visit_covering(cluster, request, &budget, |leaf| {
                    let accepts = leaf.phrase().accepts(request, &budget) == Some(true);
                    if accepts && budget.spend(STEPS_FOR_A_VISIT) {
                        visit(&leaf.page.value)?;
                    }
                    ControlFlow::Continue(())
                })
            });
        if budget.is_spent() { Search::CutShort } else { Search::Finished }
    }

    /// Every page that could be sent to any client for the request's URL. A doubtful page is
    /// included.
    pub fn could_answer(&self, request: &Request<'_>) -> Vec<&T> {
        let unbounded = StepBudget::new(usize::MAX);
        let for_tests = StepBudget::new(STEPS_IN_A_SEARCH);
        let mut found = Vec::new();
        for cluster in self.clusters(request) {
            let mut note = |leaf| {
                let leaf: &Leaf<T> = leaf;
                if leaf.phrase().accepts(request, &for_tests) != Some(false) {
                    found.push(&leaf.page.value);
                }
                ControlFlow::Continue(())
            };
            let _ = if cluster.shape.arguments().any(Argument::is_about_client) {
                cluster.buckets.values().try_for_each(|it| it.visit(None, &unbounded, &mut note))
            } else {
                self.visit_covering(cluster, request, &unbounded, note)
            };
        }
        found
    }

    /// Whether any rule on the request's path tests the client's domain, which is costly to find
    /// out.
    pub fn tests_domain(&self, request: &Request<'_>) -> bool {
        self.clusters(request)
            .any(|it| matches!(*it.shape, Shape::Arguments { tests_domain: true, .. }))
    }

    /// The request's cache key under the path's newest `No-Vary-Search`, if the path has one.
    pub fn no_vary_key(&self, request: &Request<'_>) -> Option<Key> {
        self.clusters(request).find_map(|cluster| match &*cluster.shape {
            Shape::Query(no_vary) => Some(no_vary.key(request)),
            Shape::Arguments { .. } => None,
        })
    }

    fn clusters(&self, request: &Request<'_>) -> impl Iterator<Item = &Cluster<T>> + use<'_, T> {
        self.paths.get(&*request.path).into_iter().flatten().rev()
    }

    fn visit_covering<'a>(
        &self,
        cluster: &'a Cluster<T>,
        request: &Request<'_>,
        budget: &StepBudget,
        mut visit: impl FnMut(&'a Leaf<T>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let steps = request.parameters.len() + cluster.shape.arguments().count();
        if budget.spend(steps)
            && let Some(probe) = cluster.shape.probe(request)
            && let Some(bucket) = cluster.buckets.get(&self.hasher.hash_one(&probe.values))
        {
            bucket.visit(Some(probe.point), budget, |leaf| {
                if leaf.phrase().covers(&probe) { visit(leaf) } else { ControlFlow::Continue(()) }
            })?;
        }
        ControlFlow::Continue(())
    }
}

fn leaves<T>(page: &Arc<Page<T>>) -> impl Iterator<Item = Leaf<T>> {
    (0..page.rules.phrases.len()).map(|index| Leaf { page: page.clone(), index })
}

/// Shrinks the table too, because removed pages no longer count toward the memory limit.
fn remove_and_shrink<K: Eq + Hash, V>(table: &mut HashMap<K, V>, key: &K) {
    table.remove(key);
    if table.len() < table.capacity() / 4 {
        table.shrink_to_fit();
    }
}
