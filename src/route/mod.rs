//! Which cache gets a request. docs/concepts/routing.md gives the rule and its reasons.
//!
//! One [`Router`], and one [`Member`] for each cache, serve all threads. They hold only atomics, so
//! a decision takes no lock. Racing updates can lose a sample, which does an estimate no harm.

mod counts;
mod dispatch;
mod estimate;
mod explanation;
mod large;
mod member;
mod placements;
mod policy;
mod popularity;
mod reason;
mod router;
mod silence;
mod sizes;

pub use dispatch::Dispatch;
pub use explanation::{Assessment, Cost, Criterion, Explanation};
pub use large::{LARGE_SIZE, Slice};
pub use member::{CacheSet, Candidate, Costs, MAX_CACHES, Member};
pub use policy::Policy;
pub use reason::Reason;
pub use router::{Choice, Router, RouterSettings};

/// Spreads every bit of `value` over the result, as the finalizer of SplitMix64 does. Objects'
/// homes depend on this function, so it must never change.
fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests;
