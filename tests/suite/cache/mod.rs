//! `l5 cache` alone, before a mock origin.

mod equivalence;
mod filling;
mod semantics;
