//! The network's second stage: the phrases that have the same exact values, found by their ranges.

use std::ops::ControlFlow;
use std::sync::Arc;

use rstar::{Envelope, RTree, RTreeObject, SelectionFunction};
use smallvec::SmallVec;

use crate::Page;
use crate::budget::StepBudget;
use crate::phrase::{Bounds, Phrase, Point};

/// Up to this many ranges, a list is smaller and quicker to search than a tree.
const MAX_RANGES_IN_A_LIST: usize = 16;

/// These limits keep any one place small enough for a search or a removal to get through.
const MAX_IN_A_LIST: usize = 256;
const MAX_STEPS_TO_A_PLACE: usize = 2048;

/// One phrase of one page.
pub struct Leaf<T> {
    pub page: Arc<Page<T>>,
    pub index: usize,
}

impl<T> Leaf<T> {
    pub fn phrase(&self) -> &Phrase {
        &self.page.rules.phrases[self.index]
    }

    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.page, &other.page) && self.index == other.index
    }
}

pub enum Bucket<T> {
    /// The oldest leaf comes first.
    List(SmallVec<[Leaf<T>; 1]>),
    Tree(Box<RTree<Region<T>>>),
}

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Self::List(SmallVec::new())
    }
}

impl<T> Bucket<T> {
    /// Returns false if the leaf's place is too crowded.
    pub fn insert(&mut self, leaf: Leaf<T>) -> bool {
        match (&mut *self, leaf.phrase().bounds.as_deref().copied()) {
            (Self::List(list), Some(_)) if list.len() == MAX_RANGES_IN_A_LIST => {
                let regions = list.drain(..).chain([leaf]).filter_map(Region::of);
                *self = Self::Tree(RTree::bulk_load(regions.collect()).into());
            }
            (Self::List(list), _) if list.len() < MAX_IN_A_LIST => list.push(leaf),
            (Self::Tree(tree), Some(bounds)) if has_room_at(tree, bounds) => {
                tree.insert(Region { bounds, leaf });
            }
            _ => return false,
        }
        true
    }

    pub fn remove(&mut self, leaf: &Leaf<T>) {
        match (self, &leaf.phrase().bounds) {
            (Self::List(list), _) => list.retain(|other| !other.is(leaf)),
            (Self::Tree(tree), Some(bounds)) => {
                tree.remove_with_selection_function(SameLeaf(**bounds, leaf));
            }
            (Self::Tree(_), None) => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::List(list) => list.is_empty(),
            Self::Tree(tree) => tree.size() == 0,
        }
    }

    /// Calls `visit` for each leaf that may contain the point, or for every leaf if there is no
    /// point.
    pub fn visit<'a>(
        &'a self,
        point: Option<Point>,
        budget: &StepBudget,
        mut visit: impl FnMut(&'a Leaf<T>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        match (self, point) {
            (Self::List(list), _) => {
                list.iter().rev().take_while(|_| budget.spend(1)).try_for_each(visit)
            }
            (Self::Tree(tree), None) => tree.iter().try_for_each(|region| visit(&region.leaf)),
            (Self::Tree(tree), Some(point)) => tree
                .locate_with_selection_function(Containing(Bounds::from_point(point), budget))
                .try_for_each(|region| visit(&region.leaf)),
        }
    }
}

fn has_room_at<T>(tree: &RTree<Region<T>>, bounds: Bounds) -> bool {
    let budget = StepBudget::new(MAX_STEPS_TO_A_PLACE);
    tree.locate_with_selection_function(Containing(bounds, &budget)).for_each(drop);
    !budget.is_spent()
}

/// A leaf with a copy of its bounds, for the R*-tree.
pub struct Region<T> {
    bounds: Bounds,
    leaf: Leaf<T>,
}

impl<T> Region<T> {
    fn of(leaf: Leaf<T>) -> Option<Self> {
        Some(Self { bounds: **leaf.phrase().bounds.as_ref()?, leaf })
    }
}

impl<T> RTreeObject for Region<T> {
    type Envelope = Bounds;

    fn envelope(&self) -> Bounds {
        self.bounds
    }
}

/// Selects the regions that contain these bounds, until the budget is spent.
struct Containing<'a>(Bounds, &'a StepBudget);

impl<T> SelectionFunction<Region<T>> for Containing<'_> {
    fn should_unpack_parent(&self, bounds: &Bounds) -> bool {
        self.1.spend(1) && bounds.contains_envelope(&self.0)
    }

    fn should_unpack_leaf(&self, region: &Region<T>) -> bool {
        self.1.spend(1) && region.bounds.contains_envelope(&self.0)
    }
}

struct SameLeaf<'a, T>(Bounds, &'a Leaf<T>);

impl<T> SelectionFunction<Region<T>> for SameLeaf<'_, T> {
    fn should_unpack_parent(&self, bounds: &Bounds) -> bool {
        bounds.contains_envelope(&self.0)
    }

    fn should_unpack_leaf(&self, region: &Region<T>) -> bool {
        region.leaf.is(self.1)
    }
}
