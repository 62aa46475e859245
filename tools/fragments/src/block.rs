//! How a fragment is identified, and what can invalidate it.

use std::fmt::Display;
use std::time::Duration;

/// A longer lifetime could overflow a deadline.
const MAX_LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);

/// A part of a page that is the same wherever its name and parameters are.
#[derive(Clone, Debug)]
pub struct Block {
    name: Tag,
    identity: blake3::Hash,
    pub(crate) lifetime: Duration,
    dependencies: Vec<Tag>,
}

/// A block on one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FragmentId(blake3::Hash);

/// The hash of something that can be invalidated. A collision only invalidates more than was
/// needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tag(pub u64);

impl Block {
    /// A block that is run again after `lifetime` at the latest.
    pub fn new(name: &str, lifetime: Duration) -> Self {
        let identity = blake3::hash(name.as_bytes());
        let lifetime = lifetime.min(MAX_LIFETIME);
        Self { name: Tag::name(name), identity, lifetime, dependencies: Vec::new() }
    }

    /// Adds a parameter. **Give every value that the block's text depends on**: a block that shows
    /// a user's name is shown to everyone with the same parameters. Parameters are compared as
    /// text, so give a user's id, and not a name that two users may share.
    pub fn with(self, parameter: impl Display) -> Self {
        Self { identity: chain(self.identity, parameter.to_string().as_bytes()), ..self }
    }

    /// Names data that the block reads, for [`Monitor::invalidate`](crate::Monitor::invalidate).
    pub fn depends_on(mut self, dependency: impl Display) -> Self {
        self.dependencies.push(Tag::dependency(dependency));
        self
    }

    pub(crate) fn id_on(&self, host: &[u8]) -> FragmentId {
        FragmentId(chain(self.identity, host))
    }

    pub(crate) fn own_tag(&self) -> Tag {
        Tag::new(b"block", self.identity.as_bytes())
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = Tag> {
        [self.name, self.own_tag()].into_iter().chain(self.dependencies.iter().copied())
    }
}

/// Each parameter is hashed separately, so that `ab`, `c` differs from `a`, `bc`.
fn chain(so_far: blake3::Hash, next: &[u8]) -> blake3::Hash {
    blake3::keyed_hash(so_far.as_bytes(), next)
}

impl Tag {
    pub const EVERYTHING: Self = Self(0);
    pub const EVERY_VISITOR: Self = Self(1);

    pub fn name(name: &str) -> Self {
        Self::new(b"name", name.as_bytes())
    }

    pub fn dependency(dependency: impl Display) -> Self {
        Self::new(b"dependency", dependency.to_string().as_bytes())
    }

    pub fn visitor(cookie: &[u8]) -> Self {
        Self::new(b"visitor", cookie)
    }

    /// Servers send tags to each other, so every release must compute them in the same way.
    fn new(kind: &[u8], text: &[u8]) -> Self {
        let hash = chain(blake3::hash(kind), text);
        Self(u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index])))
    }
}
