//! `l5 cache` alone, before a mock origin.

mod filling;
mod semantics;
