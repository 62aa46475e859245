use lbl5::route::Policy;

use crate::rivals::Rival;

/// A way to spread requests over a farm.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Contender {
    RoundRobin,
    LeastConnections,
    Carp,
    ConsistentHash,
    #[strum(serialize = "bounded-125")]
    #[value(name = "bounded-125")]
    Bounded125,
    #[strum(serialize = "bounded-150")]
    #[value(name = "bounded-150")]
    Bounded150,
    Hash,
    Local,
    Thesis,
    LbL5,
    Ideal,
}

impl Contender {
    /// Whether an operator could have this policy without lbl5.
    pub fn is_rival(self) -> bool {
        !matches!(self, Self::Thesis | Self::LbL5 | Self::Ideal)
    }

    pub(super) fn uses_reports(self) -> bool {
        matches!(self, Self::Thesis | Self::LbL5)
    }

    /// The router's policy, and the rival that chooses instead of the router, if any.
    pub(super) fn chooser(self, names: &[String]) -> (Policy, Option<Rival>) {
        let rival = match self {
            Self::Hash => return (Policy::Hash, None),
            Self::Local => return (Policy::Local, None),
            Self::Thesis => return (Policy::Thesis, None),
            Self::LbL5 => return (Policy::LbL5, None),
            Self::RoundRobin | Self::Ideal => Rival::RoundRobin { last: 0 },
            Self::LeastConnections => Rival::LeastConnections { last: 0 },
            Self::Carp => Rival::carp(names),
            Self::ConsistentHash => Rival::ring(names, None),
            Self::Bounded125 => Rival::ring(names, Some(1.25)),
            Self::Bounded150 => Rival::ring(names, Some(1.5)),
        };
        (Policy::Hash, Some(rival))
    }
}
