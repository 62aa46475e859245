//! Pages that the cache puts together. docs/optional-features/fragments.md is the manual.
//!
//! A [`layout`] is filled in from [`fragments`] as it comes from the origin, so the store never sees
//! one. An [`esi`] template is a response like any other, and is expanded on its way to the client.

pub mod esi;
mod fragments;
pub mod layout;

use std::time::Duration;

use enum_map::{Enum, EnumMap};
use l5_host::log::Throttle;
use l5_http::metrics::Registry;
use l5_http::parse_size;
use l5_http::pipe::CutShort;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};

use self::fragments::Fragments;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Assembly")]
pub struct AssemblyOptions {
    /// The memory for applications' fragments, beside --memory
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size)]
    pub fragment_memory: usize,

    /// How long one ESI include may take [default: 10s, or --origin-timeout if that is less]
    #[arg(long, value_name = "TIME", value_parser = l5_http::parse_time)]
    pub include_timeout: Option<Duration>,

    /// Offer origins neither fragments nor ESI, and pass ESI on as it is
    #[arg(long, conflicts_with = "fragment_memory")]
    pub no_assembly: bool,
}

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Language {
    Layout,
    Esi,
}

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Event {
    Set,
    Filled,
    Missing,
}

/// Why a page, or an include in it, was not put together.
#[derive(Clone, Copy, Debug, PartialEq, Enum, strum::IntoStaticStr, thiserror::Error)]
#[strum(serialize_all = "snake_case")]
pub enum Flaw {
    #[error("its layout or one of its ESI tags is malformed")]
    Malformed,
    #[error("of ESI's elements only include, remove and comment are known")]
    Unsupported,
    #[error("it is in UTF-16, or is compressed in some other way than by gzip")]
    Coding,
    #[error("an include names another origin")]
    OtherOrigin,
    #[error("it is too long, has too many includes, or nests them too deeply")]
    Limit,
    #[error("an include was not answered with 200 or 204")]
    Include,
    #[error("an include took longer than --include-timeout")]
    Timeout,
    #[error("it was cut short")]
    CutShort,
}

impl From<CutShort> for Flaw {
    fn from(_: CutShort) -> Self {
        Self::CutShort
    }
}

struct Failure {
    flaw: Flaw,
    /// The one at fault, as it may stand in a log.
    include: Option<String>,
}

impl From<Flaw> for Failure {
    fn from(flaw: Flaw) -> Self {
        Self { flaw, include: None }
    }
}

pub struct Assembly {
    /// Makes the cache's name for each site.
    secret: [u8; 32],
    fragments: Mutex<Fragments>,
    pages: EnumMap<Language, IntCounter>,
    events: EnumMap<Event, IntCounter>,
    flaws: EnumMap<Flaw, IntCounter>,
    bytes: IntGauge,
    warnings: Throttle,
}

impl Assembly {
    /// `None` with `--no-assembly`.
    pub fn new(options: &AssemblyOptions, registry: &Registry) -> anyhow::Result<Option<Self>> {
        if options.no_assembly {
            return Ok(None);
        }
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(anyhow::Error::msg)?;
        Ok(Some(Self {
            secret,
            fragments: Mutex::new(Fragments::new(options.fragment_memory)),
            pages: registry.counters("l5_assembly_pages_total", "Pages put together.", "from")?,
            events: registry.counters(
                "l5_assembly_fragments_total",
                "Fragments that were set, filled in, or missing.",
                "event",
            )?,
            flaws: registry.counters(
                "l5_assembly_failures_total",
                "Pages and includes that could not be put together.",
                "reason",
            )?,
            bytes: registry
                .gauge("l5_assembly_fragment_bytes", "The part of --fragment-memory in use.")?,
            warnings: Throttle::default(),
        }))
    }

    pub fn update_gauges(&self) {
        self.bytes.set(self.fragments.lock().bytes() as i64);
    }

    fn report(&self, name: &l5_origin_client::Name, failure: impl Into<Failure>) {
        let Failure { flaw, include } = failure.into();
        self.flaws[flaw].inc();
        if let Some(url) = name.as_url().filter(|_| self.warnings.allows()) {
            let site = name.site().escape_ascii();
            let path = url.path().escape_ascii();
            let include = include.map_or_else(String::new, |it| format!(" ({it})"));
            tracing::warn!("a part of {site}{path} is missing: {flaw}{include}");
        }
    }
}
