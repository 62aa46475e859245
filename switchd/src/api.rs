//! The JSON of the admin port, which `l5` reads too. docs/operating/admin.md describes it.

use serde::{Deserialize, Serialize};

/// Every answer of the admin port gives the switch's version in this field.
pub const VERSION_FIELD: &str = "lbl5-version";

/// A healthy switch gives the checksum of its config in this field.
pub const CONFIG_FIELD: &str = "lbl5-config";

#[derive(Debug, Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    pub draining: bool,
    /// Whether the process that this one took over from is still finishing its requests.
    pub has_predecessor: bool,
    pub uptime_seconds: u64,
    pub policy: String,
    /// Why the last reload was refused, if it was.
    pub reload_error: Option<String>,
    pub listeners: Vec<ListenerStatus>,
    pub connections: i64,
    /// Over the last ten seconds, as are the rates of the reasons and the caches.
    pub recent: Traffic,
    pub reasons: Vec<ReasonStatus>,
    pub caches: Vec<CacheStatus>,
    // An older switch gives none of the fields that have a default.
    #[serde(default)]
    pub pools: Vec<PoolStatus>,
    #[serde(default)]
    pub certificates: Vec<CertificateStatus>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct PoolStatus {
    pub name: String,
    pub origins: Vec<OriginStatus>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct OriginStatus {
    pub address: String,
    pub backup: bool,
    pub state: Condition,
    /// Why it is down or ejected.
    pub problem: Option<String>,
    pub in_flight: u32,
    pub requests: u64,
    pub failures: u64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct CertificateStatus {
    /// Its file, or with ACME its site's first host.
    pub name: String,
    pub acme: bool,
    /// In seconds since 1970. `None` until ACME has brought it.
    pub expires: Option<u64>,
    /// It is near its end, past it, or not there yet.
    pub expiring: bool,
    pub problem: Option<String>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct ListenerStatus {
    pub address: String,
    pub mode: String,
    #[serde(default)]
    pub tls: bool,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Traffic {
    /// When the interval ended.
    pub seconds_ago: f64,
    pub to_caches_per_second: f64,
    pub to_origin_per_second: f64,
    /// Responses with a status from 500.
    pub errors_per_second: f64,
    pub bytes_per_second: f64,
    pub hit_ratio: Option<f64>,
    pub median_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct ReasonStatus {
    pub route: String,
    pub reason: String,
    pub requests: u64,
    pub requests_per_second: f64,
}

#[derive(
    Clone, Copy, Debug, Deserialize, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Condition {
    Up,
    Down,
    Ejected,
    Drained,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct CacheStatus {
    pub name: String,
    pub address: String,
    pub state: Condition,
    /// Why it is down or ejected.
    pub problem: Option<String>,
    pub weight: f64,
    /// As in the config.
    pub reports: String,
    pub requests: u64,
    pub requests_per_second: f64,
    pub hit_ratio: Option<f64>,
    pub in_flight: u32,
    /// `None` unless the cache's reporter answers.
    pub workload: Option<f64>,
    pub rtt_seconds: f64,
    pub hit_cost_seconds: f64,
    pub miss_cost_seconds: f64,
    pub digest: Option<DigestStatus>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct DigestStatus {
    pub objects: u32,
    pub bytes: usize,
    pub age_seconds: f64,
    pub accuracy: Option<f64>,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Explanation {
    /// The URL as the caches know it.
    pub url: String,
    pub key: String,
    pub listener: String,
    pub policy: String,
    pub route: String,
    pub reason: String,
    pub cache: Option<String>,
    /// The decision in words.
    pub why: String,
    pub caches: Vec<Standing>,
    /// The first host of the request's site.
    #[serde(default)]
    pub site: Option<String>,
    /// The pool that has the page, and the origin that it would be fetched from now.
    #[serde(default)]
    pub pool: Option<PoolStatus>,
    #[serde(default)]
    pub origin: Option<String>,
    /// Where a sliced file's slices would be asked for. The first is that of `cache`.
    #[serde(default)]
    pub slices: Vec<SliceShare>,
}

/// The slices of one file that go to one cache.
#[derive(Debug, Deserialize, Serialize)]
pub struct SliceShare {
    /// `None` for the origin.
    pub cache: Option<String>,
    pub slices: u64,
    /// How many of them its digest has.
    pub listed: u64,
    /// How many others it has lately been sent.
    pub placed: u64,
    /// The numbers of the first few, from 0.
    pub first: Vec<u64>,
}

/// How one cache fared in a decision.
#[derive(Debug, Deserialize, Serialize)]
pub struct Standing {
    pub name: String,
    pub state: Condition,
    pub has_digest: bool,
    /// Where its digest ranks the object, from 0. `None` if it is not there.
    pub rank: Option<u8>,
    pub placed: bool,
    pub rtt_seconds: f64,
    pub hit_cost_seconds: f64,
    pub queue: u32,
    pub cost: Option<Cost>,
    /// `None` for the winner.
    pub lost_on: Option<String>,
    /// The same in words.
    pub verdict: String,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Cost {
    pub wait_seconds: f64,
    pub fetch_seconds: f64,
    pub total_seconds: f64,
}

/// The caches that a drain or its undoing applied to.
#[derive(Debug, Deserialize, Serialize)]
pub struct Drain {
    pub caches: Vec<String>,
}
