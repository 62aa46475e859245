//! What layouts and ESI have in common: their errors, metrics and log, and the fragment store.
//! docs/optional-features/fragments.md is the manual.

mod fragments;

use enum_map::{Enum, EnumMap};
use l5_host::log::Throttle;
use l5_http::metrics::Registry;
use l5_http::pipe::CutShort;
use l5_origin_client::CacheKey;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};

use self::fragments::FragmentStore;
pub use self::fragments::Scope;
use crate::options::AssemblyOptions;

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Language {
    Layout,
    Esi,
}

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    Set,
    Filled,
    Missing,
}

/// Why a page, or an include in it, could not be assembled.
#[derive(Clone, Copy, Debug, PartialEq, Enum, strum::IntoStaticStr, thiserror::Error)]
#[strum(serialize_all = "snake_case")]
pub enum AssemblyError {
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

impl From<CutShort> for AssemblyError {
    fn from(_: CutShort) -> Self {
        Self::CutShort
    }
}

pub struct AssemblyFailure {
    pub error: AssemblyError,
    /// The include at fault, in a form that is safe to log.
    pub include: Option<String>,
}

impl From<AssemblyError> for AssemblyFailure {
    fn from(error: AssemblyError) -> Self {
        Self { error, include: None }
    }
}

pub struct Assembly {
    /// Derives a different holder id for each site.
    pub secret: [u8; 32],
    pub fragments: Mutex<FragmentStore>,
    pub pages: EnumMap<Language, IntCounter>,
    pub events: EnumMap<Event, IntCounter>,
    errors: EnumMap<AssemblyError, IntCounter>,
    bytes: IntGauge,
    warnings: Throttle,
}

impl Assembly {
    /// Returns `None` with `--no-assembly`.
    pub fn new(options: &AssemblyOptions, registry: &Registry) -> anyhow::Result<Option<Self>> {
        if options.no_assembly {
            return Ok(None);
        }
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(anyhow::Error::msg)?;
        Ok(Some(Self {
            secret,
            fragments: Mutex::new(FragmentStore::new(options.fragment_memory)),
            pages: registry.counters("l5_assembly_pages_total", "Pages put together.", "from")?,
            events: registry.counters(
                "l5_assembly_fragments_total",
                "Fragments that were set, filled in, or missing.",
                "event",
            )?,
            errors: registry.counters(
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

    pub fn report(&self, key: &CacheKey, failure: impl Into<AssemblyFailure>) {
        let AssemblyFailure { error, include } = failure.into();
        self.errors[error].inc();
        if let Some(url) = key.as_url().filter(|_| self.warnings.allows()) {
            let site = key.site().escape_ascii();
            let path = url.path().escape_ascii();
            let include = include.map_or_else(String::new, |it| format!(" ({it})"));
            tracing::warn!("a part of {site}{path} is missing: {error}{include}");
        }
    }
}
