//! The config as it is written. [`super::check`] looks for senseless combinations afterwards.

use std::path::PathBuf;
use std::time::Duration;

use lbl5::access::Network;
use lbl5::endpoint::Endpoint;
use lbl5::http::HitMark;
use lbl5::icp::MonitorSettings;
use lbl5::route::{Policy, RouterSettings};
use serde::Deserialize;
use toml::Spanned;

use super::Limits;
use super::values::{Count, List, Named, Parsed, Share, time};
use crate::telemetry::AccessLogSettings;

pub type Address = Spanned<Parsed<Endpoint>>;
pub type Networks = Spanned<List<Parsed<Network>>>;
pub type Ports = Spanned<List<Count<1, 65_535>>>;
pub type Texts = Spanned<List<String>>;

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
    pub rule: Vec<Rule>,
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
    pub origin: Option<Address>,
    pub host: Option<Spanned<String>>,
    pub allow: Option<Networks>,
    pub allow_destinations: Option<Networks>,
    pub allow_ports: Option<Ports>,
    pub connect_ports: Option<Ports>,
    pub proxy_protocol_from: Option<Networks>,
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
pub struct Rule {
    pub action: Action,
    pub host: Option<Texts>,
    pub path: Option<Texts>,
    pub query: Option<Texts>,
    pub cookie: Option<Texts>,
    pub header: Option<Texts>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Cache,
    Bypass,
}
