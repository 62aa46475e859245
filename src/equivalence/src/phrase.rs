//! One alternative of a rule, with its tests sorted into the network's three stages.

use std::sync::Arc;

use rstar::{AABB, Envelope};
use smallvec::SmallVec;

use crate::budget::StepBudget;
use crate::grammar::Test;
use crate::no_vary::NoVarySearch;
use crate::pattern::Pattern;
use crate::request::number;
use crate::rules::allocated;
use crate::{Argument, Kind, Request};

/// The most ranges that the tree indexes. A phrase's other ranges are tested in the last stage.
const DIMENSIONS: usize = 4;

/// The memory that a phrase takes in the network's tables, when they are at their emptiest.
const HASH_SLOT_BYTES: usize = 96;
const TREE_SLOT_BYTES: usize = 320;

pub type Point = [f64; DIMENSIONS];
pub type Bounds = AABB<Point>;
type Values = SmallVec<[u8; 16]>;

/// Which arguments a phrase tests in the first two stages. Phrases of one shape form a cluster.
#[derive(Debug, PartialEq)]
pub enum Shape {
    Arguments { kind: Kind, exact: Vec<Argument>, ranges: Vec<Argument>, tests_domain: bool },
    Query(NoVarySearch),
}

/// A request's values for the arguments of one shape.
pub struct Probe {
    pub values: Values,
    pub point: Point,
}

impl Shape {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Arguments { kind, .. } => *kind,
            Self::Query(_) => Kind::Equivalent,
        }
    }

    pub fn arguments(&self) -> impl Iterator<Item = &Argument> {
        let lists: [&[Argument]; 2] = match self {
            Self::Arguments { exact, ranges, .. } => [exact, ranges],
            Self::Query(_) => [&[], &[]],
        };
        lists.into_iter().flatten()
    }

    /// Returns `None` if the request lacks an argument, or has no number for a range.
    pub fn probe(&self, request: &Request<'_>) -> Option<Probe> {
        let mut probe = Probe { values: Values::new(), point: Point::default() };
        match self {
            Self::Query(no_vary) => probe.values = no_vary.canonical_query(request).into(),
            Self::Arguments { exact, ranges, .. } => {
                for argument in exact {
                    push_value(&mut probe.values, &request.value(argument)?);
                }
                for (coordinate, argument) in probe.point.iter_mut().zip(ranges) {
                    *coordinate = number(&request.value(argument)?)?;
                }
            }
        }
        Some(probe)
    }

    pub fn size(&self) -> usize {
        let names = self.arguments().map(|argument| allocated(argument.size())).sum::<usize>();
        size_of::<Self>() + if let Self::Query(no_vary) = self { no_vary.size() } else { names }
    }
}

#[derive(Debug)]
pub struct Phrase {
    pub shape: Arc<Shape>,
    /// The values of the shape's exact arguments.
    pub values: Values,
    pub bounds: Option<Box<Bounds>>,
    rest: Box<[Test]>,
}

impl Phrase {
    pub fn of_tests(kind: Kind, mut tests: Vec<Test>) -> Self {
        tests.sort_by(|a, b| a.argument.cmp(&b.argument));
        let tests_domain = tests.iter().any(|test| test.argument == Argument::Domain);
        let mut exact = Vec::new();
        let mut ranges = Vec::new();
        let mut rest = Vec::new();
        let mut values = Values::new();
        // An unused dimension needs some extent, or every area in the tree would be zero.
        let mut lower = [0.0; DIMENSIONS];
        let mut upper = [1.0; DIMENSIONS];
        for Test { argument, pattern } in tests {
            match pattern {
                Pattern::Exact(value) => {
                    push_value(&mut values, &value);
                    exact.push(argument);
                }
                Pattern::Range(range) if ranges.len() < DIMENSIONS => {
                    (lower[ranges.len()], upper[ranges.len()]) = range.into_inner();
                    ranges.push(argument);
                }
                pattern => rest.push(Test { argument, pattern }),
            }
        }
        let bounds = (!ranges.is_empty()).then(|| Bounds::from_corners(lower, upper).into());
        let shape = Shape::Arguments { kind, exact, ranges, tests_domain }.into();
        Self { shape, values, bounds, rest: rest.into() }
    }

    pub fn of_query(no_vary: NoVarySearch, own: &Request<'_>) -> Self {
        let values = no_vary.canonical_query(own).into();
        Self { shape: Shape::Query(no_vary).into(), values, bounds: None, rest: [].into() }
    }

    /// Whether the probe passes the first two stages.
    pub fn covers(&self, probe: &Probe) -> bool {
        self.values == probe.values
            && self.bounds.as_ref().is_none_or(|bounds| bounds.contains_point(&probe.point))
    }

    /// Runs the last stage. Returns `None` if the budget is spent, or if a test needs a client and
    /// the request has none.
    pub fn accepts(&self, request: &Request<'_>, budget: &StepBudget) -> Option<bool> {
        let mut verdict = Some(true);
        for Test { argument, pattern } in &self.rest {
            budget.spend(1).then_some(())?;
            if argument.is_about_client() && request.client.is_none() {
                verdict = None;
            } else if !request
                .value(argument)
                .map_or(Some(false), |it| pattern.matches(&it, budget))?
            {
                return Some(false);
            }
        }
        verdict
    }

    pub fn size(&self) -> usize {
        size_of::<Self>()
            + HASH_SLOT_BYTES
            + if self.values.spilled() { allocated(self.values.capacity()) } else { 0 }
            + if self.bounds.is_some() { TREE_SLOT_BYTES } else { 0 }
            + self.rest.iter().map(|test| allocated(test.size())).sum::<usize>()
    }
}

/// Writes the length first, so that different lists of values never give the same bytes.
fn push_value(values: &mut Values, value: &[u8]) {
    values.extend_from_slice(&(value.len() as u32).to_le_bytes());
    values.extend_from_slice(value);
}
