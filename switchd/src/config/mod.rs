//! The config file. docs/reference/config.md is its reference.

mod acme;
mod certificate;
mod change;
mod check;
mod error;
mod file;
mod key_rule;
mod limits;
mod listener;
mod origin;
mod pem;
mod redirect_targets;
mod review;
mod rule;
mod secret;
mod site;
mod template;
mod trust;
mod values;

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

pub use acme::Acme;
pub use certificate::{Certificate, crypto};
pub use change::Members;
pub use error::{ConfigError, unknown};
pub use file::Challenge;
pub use key_rule::KeyRule;
use lbl5::endpoint::Endpoint;
use lbl5::http::HitMark;
use lbl5::icp::MonitorSettings;
use lbl5::route::RouterSettings;
use lbl5::url::{Scheme, Url};
pub use limits::Limits;
pub use listener::{Destinations, Diversion, Interception, Listener, Mode};
pub use origin::{Check, Origin, OriginAddress, OriginRef, Pool};
pub use pem::Pem;
pub use rule::{Action, Conditions, HeaderEdit, OWN_FIELDS, Rule};
pub use secret::Token;
pub use site::{Site, SiteTls, Sites};
pub use template::Template;

use self::redirect_targets::RedirectTargets;
use crate::telemetry::AccessLogSettings;

const MAX_FILE_BYTES: u64 = 4 << 20;

/// Tells apart things that look alike but come from different readings of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Serial(u32);

impl Serial {
    fn next() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// A config that has been read and checked.
#[derive(Clone, Debug)]
pub struct Config {
    checksum: u32,
    /// Changes with each reload.
    pub(crate) serial: Serial,
    pub(crate) workers: usize,
    pub(crate) batching: bool,
    pub(crate) admin: Endpoint,
    pub(crate) admin_token: Option<Token>,
    pub(crate) access_log: Option<AccessLogSettings>,
    pub(crate) icp: Endpoint,
    pub(crate) monitor: MonitorSettings,
    pub(crate) router: RouterSettings,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) caches: Vec<Cache>,
    /// Whether some name stands for many caches, though it may stand for none just now.
    pub(crate) has_groups: bool,
    pub(crate) sites: Arc<Sites>,
    pub(crate) pools: Arc<[Pool]>,
    /// `None` unless some site uses it.
    pub(crate) acme: Option<Acme>,
    pub(crate) has_parent: bool,
    pub(crate) has_key_rules: bool,
    pub(crate) destinations: Destinations,
    pub(crate) redirect_targets: Arc<RedirectTargets>,
    /// The config has TLS, a site, a parent listener or a key rule. The scheme then counts in the
    /// cache key, and requests get `L5-Key` and `X-Forwarded-Proto`.
    pub(crate) sends_keys: bool,
    pub(crate) rules: Vec<Rule>,
    pub(crate) limits: Limits,
    pub(crate) health: file::Health,
    pub(crate) digest_interval: Duration,
    pub(crate) purge_hold: Duration,
    pub(crate) query_timeout: Duration,
}

#[derive(Clone, Debug)]
pub struct Cache {
    pub name: String,
    pub http: Endpoint,
    pub reports: Reports,
    pub weight: f64,
    pub absolute_form: bool,
    /// The path that health checks ask for.
    pub check: Option<String>,
    pub purge: bool,
    pub hit_mark: HitMark,
    /// The cache cuts files by itself, so it is never asked for a slice by the slice's own URL.
    pub slices_itself: bool,
    /// The entry stands for one cache at each address of its host. See [`Config::with_members`].
    pub each_address: bool,
    /// A reverse listener shares the cache with a listener that has another origin, or any origin.
    pub has_many_origins: bool,
}

impl Cache {
    /// Whether `url` is sent to this cache in absolute form.
    pub fn takes_absolute_form(&self, url: Url<'_>) -> bool {
        // Squid learns the scheme only from the target. A refusal is better than a wrong key.
        self.absolute_form && (url.suits_absolute_form() || url.scheme() == Scheme::Https)
    }

    /// Whether `name` is this cache's, or that of the `each_address` entry that it belongs to.
    pub fn answers_to(&self, name: &str) -> bool {
        self.name == name || self.name.split('@').next() == Some(name)
    }
}

#[derive(Clone, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Reports {
    None,
    LbL5 { icp: Endpoint },
    SquidDigest,
    IcpQuery { icp: Endpoint },
}

impl Config {
    pub fn listeners(&self) -> &[Listener] {
        &self.listeners
    }

    /// A checksum of the file's text. `/health` gives that of the config in force.
    pub fn checksum(&self) -> u32 {
        self.checksum
    }

    pub fn admin(&self) -> &Endpoint {
        &self.admin
    }

    /// Where each cache serves HTTP.
    pub fn cache_addresses(&self) -> impl Iterator<Item = &Endpoint> {
        self.caches.iter().map(|cache| &cache.http)
    }

    pub(crate) fn any_reports(&self) -> bool {
        self.caches.iter().any(|cache| matches!(cache.reports, Reports::LbL5 { .. }))
    }

    pub(crate) fn any_queries(&self) -> bool {
        self.caches.iter().any(|cache| matches!(cache.reports, Reports::IcpQuery { .. }))
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte-order mark.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let config = match read_text(path, MAX_FILE_BYTES + 1) {
            Err(error) => Err(ConfigError::new(format!("cannot be read: {error}"))),
            Ok(bytes) if bytes.len() as u64 > MAX_FILE_BYTES => {
                Err(ConfigError::new("is over 4 MiB, which is too large for a config"))
            }
            Ok(bytes) if bytes.contains(&0) => {
                Err(ConfigError::new("is not text, or is UTF-16 with no mark; save it as UTF-8"))
            }
            // Bytes of a legacy code page do no harm in a comment, and every value refuses them
            // or shows them.
            Ok(bytes) => Self::parse(&String::from_utf8_lossy(&bytes), path.parent()),
        };
        config.map_err(|error| error.in_file(path))
    }

    /// Reads a config. Relative paths in it start from `folder`.
    pub fn parse(text: &str, folder: Option<&Path>) -> Result<Self, ConfigError> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let file = toml::from_str(&text).map_err(|error| ConfigError::from_toml(&error));
        let checksum = crc32fast::hash(text.as_bytes());
        file.and_then(|file| check::check(file, folder, checksum))
            .map_err(|error| error.locate(&text))
    }
}

/// Up to `limit` bytes of a file, as UTF-8 if a byte-order mark says that they are UTF-16.
fn read_text(path: &Path, limit: u64) -> std::io::Result<Vec<u8>> {
    let file = std::fs::File::open(path)?.take(limit);
    let mut bytes = Vec::new();
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    decoder.utf8_passthru(true).strip_bom(true).build(file).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sites = (!self.sites.is_empty()).then(|| (self.sites.iter().count(), "site"));
        let counts = [
            Some((self.listeners.len(), "listener")),
            sites,
            Some((self.caches.len(), "cache")),
            Some((self.rules.len(), "rule")),
        ];
        for (count, noun) in counts.into_iter().flatten() {
            write!(f, "{count} {noun}{}, ", if count == 1 { "" } else { "s" })?;
        }
        write!(f, "policy {}", <&str>::from(self.router.policy))
    }
}

#[cfg(test)]
mod tests;
