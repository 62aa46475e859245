/// Why a request went where it did. Metrics and messages show the variant's name in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// The cache's digest has the object.
    Digest,
    /// This switch lately sent the object there.
    Placed,
    /// The cache has just said, by plain ICP, that it has the object.
    Queried,
    /// The cache is the object's home by the hash.
    Home,
    /// The cache should answer sooner than the object's home, or than those that hold it.
    Cheaper,
    /// The cache is the nearest.
    Nearest,
    /// The method is neither GET nor HEAD.
    Method,
    /// The request has credentials.
    Authorization,
    /// The request offers another protocol.
    Upgrade,
    /// The request says `no-store`.
    NoStore,
    /// A GET or HEAD has a body.
    Body,
    /// The URL is one that some cache refuses or alters.
    OddTarget,
    /// The client asks for a stream of events.
    EventStream,
    /// A cache would fetch from the request's host, which is not known to be this request's origin.
    UnverifiedHost,
    /// An intercepted request is a cache's own fetch for a request that this switch sent it.
    Loop,
    /// The object was lately written, and no live cache has yet purged its old copy.
    Purging,
    /// An operator's rule says to bypass.
    Rule,
    /// No cache is left to try.
    NoCache,
    /// The request is a cache's miss, which has come to a parent listener.
    Parent,
    /// No cache has the slice, and it is this one's turn.
    Turn,
}

impl Reason {
    /// Whether this is a reason to choose a cache, and not to go to the origin.
    pub fn is_cache(self) -> bool {
        matches!(
            self,
            Self::Digest
                | Self::Placed
                | Self::Queried
                | Self::Home
                | Self::Cheaper
                | Self::Nearest
                | Self::Turn
        )
    }
}
