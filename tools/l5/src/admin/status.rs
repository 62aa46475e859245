use std::io::Write;
use std::time::SystemTime;

use bytesize::ByteSize;
use clap::Args;
use http::Method;
use switchd::api::{CacheStatus, CertificateStatus, OriginStatus, PoolStatus, Status, Traffic};

use super::AdminPort;
use super::text::{age, percent, print, time};

/// Show a running switch's traffic, caches, origins and certificates
#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    port: AdminPort,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(Options { port, json }: Options) -> anyhow::Result<()> {
    let answer = port.call(Method::GET, "/api/status", &[], None).await?;
    let status: Status = port.parse(&answer)?;
    Ok(if json { std::io::stdout().write_all(answer.as_bytes()) } else { print(lines(&status)) }?)
}

fn lines(status: &Status) -> Vec<String> {
    let Status { version, policy, connections, recent, .. } = status;
    let Traffic { to_caches_per_second: cached, to_origin_per_second: direct, .. } = recent;
    let state = if status.draining { "draining" } else { "serving" };
    let listeners: Vec<_> = status
        .listeners
        .iter()
        .map(|it| format!("{} ({}{})", it.address, it.mode, if it.tls { ", TLS" } else { "" }))
        .collect();
    let lately = status.reasons.iter().filter(|it| it.requests_per_second > 0.0);
    let reasons: Vec<_> =
        lately.map(|it| format!("{:.1} {}", it.requests_per_second, it.reason)).collect();
    let mut lines = vec![
        format!(
            "Switch\t{state} for {}, version {version}, policy {policy}",
            age(status.uptime_seconds)
        ),
        format!("Listening\t{}", listeners.join(", ")),
        format!("Connections\t{connections}"),
        format!(
            "Requests/s\t{cached:.1} to caches, {direct:.1} to the origin, {:.1} errors",
            recent.errors_per_second
        ),
        format!("Reasons\t{}", if reasons.is_empty() { "-".into() } else { reasons.join(", ") }),
        format!("Hit ratio\t{}", percent(recent.hit_ratio)),
        format!(
            "First byte\t{} median, {} p99",
            time(recent.median_seconds),
            time(recent.p99_seconds)
        ),
        String::new(),
    ];
    if !status.caches.is_empty() {
        lines.push("CACHE\tSTATE\tREQ/S\tHITS\tIN FLIGHT\tWORKLOAD\tRTT\tHIT\tMISS\tDIGEST".into());
        lines.extend(status.caches.iter().map(row).chain([String::new()]));
    }
    lines.extend(pool_table(&status.pools));
    if !status.certificates.is_empty() {
        lines.push("CERTIFICATE\tFROM\tEXPIRES".into());
        lines.extend(status.certificates.iter().map(certificate_row).chain([String::new()]));
    }
    let problems = status.caches.iter().filter_map(|it| {
        Some(format!("Cache {} at {}: {}.", it.name, it.address, it.problem.as_ref()?))
    });
    lines.extend(problems);
    lines.extend(
        status
            .certificates
            .iter()
            .filter_map(|it| Some(format!("Certificate {}: {}.", it.name, it.problem.as_ref()?))),
    );
    lines.extend(
        status.reload_error.iter().map(|error| format!("The last reload was refused: {error}")),
    );
    lines.push("Rates, ratios and first bytes are over the last 10 s.".into());
    lines
}

/// Nothing if there is no pool.
pub(super) fn pool_table(pools: &[PoolStatus]) -> Vec<String> {
    let row = |pool: &PoolStatus, origin: &OriginStatus| {
        let OriginStatus { address, requests, failures, in_flight, .. } = origin;
        let role = if origin.backup { " (backup)" } else { "" };
        let state = <&str>::from(origin.state);
        let problem = origin.problem.as_ref().map(|it| format!(": {it}")).unwrap_or_default();
        format!(
            "{}\t{address}{role}\t{requests}\t{failures}\t{in_flight}\t{state}{problem}",
            pool.name
        )
    };
    if pools.is_empty() {
        return Vec::new();
    }
    let heading = "POOL\tORIGIN\tREQUESTS\tFAILURES\tIN FLIGHT\tSTATE".to_owned();
    let rows = pools.iter().flat_map(|pool| pool.origins.iter().map(|origin| row(pool, origin)));
    [heading].into_iter().chain(rows).chain([String::new()]).collect()
}

fn certificate_row(certificate: &CertificateStatus) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let expires = match certificate.expires.map(|end| end.checked_sub(now)) {
        None => "not issued yet".into(),
        Some(None) => "EXPIRED".into(),
        Some(Some(left)) if certificate.expiring => format!("SOON, in {}", age(left)),
        Some(Some(left)) => format!("in {}", age(left)),
    };
    format!("{}\t{}\t{expires}", certificate.name, if certificate.acme { "ACME" } else { "file" })
}

fn row(cache: &CacheStatus) -> String {
    let digest = match &cache.digest {
        Some(digest) => {
            let right = digest.accuracy.map(|share| format!(", {} right", percent(Some(share))));
            let size = ByteSize(digest.bytes as u64);
            let age = age(digest.age_seconds as u64);
            format!("{} objects, {size}, {age} old{}", digest.objects, right.unwrap_or_default())
        }
        None if cache.reports == "lb-l5" && cache.workload.is_none() => "reporter silent".into(),
        None => "none".into(),
    };
    [
        cache.name.clone(),
        <&str>::from(cache.state).into(),
        format!("{:.1}", cache.requests_per_second),
        percent(cache.hit_ratio),
        cache.in_flight.to_string(),
        percent(cache.workload),
        time(cache.rtt_seconds),
        time(cache.hit_cost_seconds),
        time(cache.miss_cost_seconds),
        digest,
    ]
    .join("\t")
}
