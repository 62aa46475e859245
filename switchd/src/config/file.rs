//! The config as it is written. [`super::check`] looks for senseless combinations afterwards.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use lbl5::access::Network;
use lbl5::endpoint::Endpoint;
use lbl5::http::HitMark;
use lbl5::icp::MonitorSettings;
use lbl5::route::{Policy, RouterSettings};
use lbl5::url::Scheme;
use serde::Deserialize;
use toml::Spanned;

use super::key_rule::{Lifetime, SliceSize};
use super::rule::Rate;
use super::values::{Count, List, Named, Parsed, Share, time};
use super::{Limits, OriginAddress, Template};
use crate::telemetry::AccessLogSettings;

pub type Address = Spanned<Parsed<Endpoint>>;
pub type Networks = Spanned<List<Parsed<Network>>>;
pub type Ports = Spanned<List<Count<1, 65_535>>>;
pub type Texts = Spanned<List<String>>;
pub type Origins = Spanned<List<Parsed<OriginAddress>>>;
type FieldValues = Spanned<BTreeMap<String, Parsed<Template>>>;

/// Where a setting stands in the file, if it is there.
pub fn span<T>(setting: &Option<Spanned<T>>) -> Option<Range<usize>> {
    setting.as_ref().map(Spanned::span)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub workers: Option<Count<1, 1024>>,
    pub batching: Option<bool>,
    pub admin: Admin,
    pub icp: Icp,
    pub routing: Routing,
    pub health: Health,
    pub limits: Limits,
    pub access_log: Option<AccessLogSettings>,
    pub listener: Vec<Spanned<Listener>>,
    pub cache: Vec<Spanned<Cache>>,
    pub site: Vec<Spanned<Site>>,
    pub pool: Vec<Pool>,
    pub rule: Vec<Rule>,
    pub acme: Acme,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table in single brackets")]
pub struct Admin {
    pub listen: Option<Address>,
    pub token_file: Option<Spanned<PathBuf>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table in single brackets")]
pub struct Icp {
    pub listen: Option<Address>,
    pub key_file: Option<Spanned<PathBuf>>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table in single brackets")]
pub struct Routing {
    pub policy: Named<Policy>,
    #[serde(deserialize_with = "time")]
    pub digest_interval: Duration,
    #[serde(deserialize_with = "time")]
    pub poll_interval: Duration,
    #[serde(deserialize_with = "time")]
    pub min_miss_cost: Duration,
    #[serde(deserialize_with = "time")]
    pub purge_hold: Duration,
    #[serde(deserialize_with = "time")]
    pub query_timeout: Duration,
}

impl Default for Routing {
    fn default() -> Self {
        let router = RouterSettings::default();
        Self {
            policy: Named(router.policy),
            digest_interval: Duration::from_secs(10),
            poll_interval: MonitorSettings::default().poll_interval,
            min_miss_cost: router.min_miss_cost,
            query_timeout: Duration::from_millis(20),
            purge_hold: Duration::from_secs(5 * 60),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table in single brackets")]
pub struct Health {
    #[serde(deserialize_with = "time")]
    pub check_interval: Duration,
    #[serde(deserialize_with = "time")]
    pub origin_check_interval: Duration,
    #[serde(deserialize_with = "time")]
    pub check_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub ejection_time: Duration,
    pub retry_budget: Share,
    #[serde(deserialize_with = "time")]
    pub resolve_interval: Duration,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            check_interval: Duration::from_millis(500),
            origin_check_interval: Duration::from_secs(1),
            check_timeout: Duration::from_secs(1),
            ejection_time: Duration::from_secs(5),
            retry_budget: Share(0.1),
            resolve_interval: l5_host::resolver::MAX_LIFETIME,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listener {
    pub listen: Address,
    pub mode: Mode,
    pub tls: Option<Spanned<bool>>,
    pub certificate: Option<Spanned<PathBuf>>,
    pub key: Option<Spanned<PathBuf>>,
    pub http2: Option<Spanned<bool>>,
    pub origin: Option<Spanned<Parsed<OriginAddress>>>,
    pub origin_ca: Option<Spanned<PathBuf>>,
    pub host: Option<Spanned<String>>,
    pub allow: Option<Networks>,
    pub allow_destinations: Option<Networks>,
    pub allow_ports: Option<Ports>,
    pub connect_ports: Option<Ports>,
    pub proxy_protocol_from: Option<Networks>,
    pub forwarded_proto_from: Option<Networks>,
    pub purge_from: Option<Networks>,
    pub keep_source: Option<Spanned<bool>>,
    pub hosts: Option<Texts>,
    pub ports: Option<Ports>,
    pub interfaces: Option<Texts>,
    pub exempt: Option<Networks>,
    pub caches: Option<Texts>,
    pub via: Option<bool>,
    pub forwarded_for: Option<bool>,
}

#[derive(Clone, Copy, Deserialize, PartialEq, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Mode {
    Reverse,
    Forward,
    Redirect,
    Tproxy,
    Parent,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cache {
    pub name: Spanned<String>,
    pub http: Address,
    pub icp: Option<Address>,
    pub reports: Option<Spanned<Reports>>,
    pub weight: Option<Spanned<f64>>,
    pub target_form: Option<TargetForm>,
    pub check: Option<Spanned<String>>,
    pub purge: Option<bool>,
    pub each_address: Option<Spanned<bool>>,
    pub hit_mark: Option<Named<HitMark>>,
    pub slices_itself: Option<bool>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Reports {
    LbL5,
    None,
    SquidDigest,
    IcpQuery,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum TargetForm {
    Absolute,
    Origin,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Site {
    pub hosts: Texts,
    pub certificate: Option<Spanned<PathBuf>>,
    pub key: Option<Spanned<PathBuf>>,
    pub acme: Option<Spanned<bool>>,
    pub tls: Option<Spanned<bool>>,
    pub pool: Option<Spanned<String>>,
    // The rest are a pool's. Serde cannot both flatten a table and refuse its unknown keys.
    pub origins: Option<Origins>,
    pub backups: Option<Origins>,
    origin_ca: Option<Spanned<PathBuf>>,
    origin_name: Option<Spanned<String>>,
    origin_host: Option<Spanned<String>>,
    check: Option<Spanned<String>>,
}

impl Site {
    /// The site's own pool, if it has `origins`.
    pub fn take_pool(&mut self, name: Spanned<String>) -> Option<Pool> {
        Some(Pool {
            name,
            origins: self.origins.take()?,
            backups: self.backups.take(),
            origin_ca: self.origin_ca.take(),
            origin_name: self.origin_name.take(),
            origin_host: self.origin_host.take(),
            check: self.check.take(),
        })
    }

    pub fn has_pool_settings(&self) -> bool {
        let texts = [&self.origin_name, &self.origin_host, &self.check];
        self.backups.is_some() || self.origin_ca.is_some() || texts.iter().any(|it| it.is_some())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pool {
    pub name: Spanned<String>,
    pub origins: Origins,
    pub backups: Option<Origins>,
    pub origin_ca: Option<Spanned<PathBuf>>,
    pub origin_name: Option<Spanned<String>>,
    pub origin_host: Option<Spanned<String>>,
    pub check: Option<Spanned<String>>,
}

impl Pool {
    pub fn lone(
        name: String,
        origin: Spanned<OriginAddress>,
        origin_ca: Option<Spanned<PathBuf>>,
    ) -> Self {
        Self {
            name: Spanned::new(origin.span(), name),
            origins: Spanned::new(origin.span(), List(vec![Parsed(origin.into_inner())])),
            backups: None,
            origin_ca,
            origin_name: None,
            origin_host: None,
            check: None,
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table in single brackets")]
pub struct Acme {
    pub accept_terms: bool,
    pub contact: Option<Texts>,
    pub directory: Option<Spanned<String>>,
    pub directory_ca: Option<Spanned<PathBuf>>,
    pub state_dir: Option<PathBuf>,
    pub challenge: Challenge,
    #[serde(deserialize_with = "time")]
    pub retry_interval: Duration,
}

impl Default for Acme {
    fn default() -> Self {
        Self {
            accept_terms: false,
            contact: None,
            directory: None,
            directory_ca: None,
            state_dir: None,
            challenge: Challenge::TlsAlpn01,
            // With doubling, this stays within the five failures an hour that Let's Encrypt allows.
            retry_interval: Duration::from_secs(2 * 60),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
pub enum Challenge {
    #[serde(rename = "tls-alpn-01")]
    TlsAlpn01,
    #[serde(rename = "http-01")]
    Http01,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub action: Spanned<Action>,
    pub host: Option<Texts>,
    pub path: Option<Texts>,
    pub query: Option<Texts>,
    pub cookie: Option<Texts>,
    pub header: Option<Texts>,
    pub method: Option<Texts>,
    pub client: Option<Networks>,
    pub scheme: Option<Named<Scheme>>,
    pub to: Option<Spanned<String>>,
    pub status: Option<Spanned<Count<100, 599>>>,
    pub set_request: Option<FieldValues>,
    pub remove_request: Option<Texts>,
    pub set_response: Option<FieldValues>,
    pub remove_response: Option<Texts>,
    pub pool: Option<Spanned<String>>,
    pub rate: Option<Spanned<Parsed<Rate>>>,
    pub burst: Option<Spanned<Count<1, 1_000_000>>>,
    pub key_host: Option<Spanned<String>>,
    pub key_query: Option<Texts>,
    pub slice: Option<Spanned<Parsed<SliceSize>>>,
    pub ttl: Option<Spanned<Parsed<Lifetime>>>,
    pub follow_redirects: Option<Spanned<bool>>,
}

impl Rule {
    /// Where each of the settings that make a key rule stands.
    pub fn key_settings(&self) -> impl Iterator<Item = Range<usize>> {
        let Self { key_host, key_query, slice, ttl, follow_redirects, .. } = self;
        [span(key_host), span(key_query), span(slice), span(ttl), span(follow_redirects)]
            .into_iter()
            .flatten()
    }
}

#[derive(Clone, Copy, Deserialize, PartialEq, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Action {
    Cache,
    Bypass,
    Allow,
    Deny,
    Redirect,
    Headers,
    Pool,
    RateLimit,
}
