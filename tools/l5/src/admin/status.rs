use std::io::Write;

use bytesize::ByteSize;
use clap::Args;
use http::Method;
use switchd::api::{CacheStatus, Status, Traffic};

use super::AdminPort;
use super::text::{age, percent, print, time};

/// Show a running switch's traffic and caches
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
    let listeners: Vec<_> =
        status.listeners.iter().map(|it| format!("{} ({})", it.address, it.mode)).collect();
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
    let problems = status.caches.iter().filter_map(|it| {
        Some(format!("Cache {} at {}: {}.", it.name, it.address, it.problem.as_ref()?))
    });
    lines.extend(problems);
    lines.extend(
        status.reload_error.iter().map(|error| format!("The last reload was refused: {error}")),
    );
    lines.push("Rates, ratios and first bytes are over the last 10 s.".into());
    lines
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
