use std::io::Write;

use clap::Args;
use http::Method;
use switchd::api::{Explanation, SliceShare, Standing};

use super::AdminPort;
use super::status::pool_table;
use super::text::{print, time};

/// Show where a request for a URL would go and why, without sending or counting it
#[derive(Debug, Args)]
pub struct Options {
    /// Like http://example.com/page, with the host and port that clients use
    url: String,

    /// A field of the request, like "Cookie: session=1"; may be repeated
    #[arg(long, short = 'H', value_name = "FIELD")]
    header: Vec<String>,

    /// The request's method
    #[arg(long, short = 'X', default_value = "GET")]
    method: String,

    /// The address or port of the listener that gets it [default: the first for its scheme]
    #[arg(long, value_name = "ADDR")]
    listener: Option<String>,

    /// The client's address, for rules that look at it [default: this command's]
    #[arg(long, value_name = "IP")]
    client: Option<String>,

    #[command(flatten)]
    port: AdminPort,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut parameters = vec![("url", &*options.url), ("method", &options.method)];
    parameters.extend(options.header.iter().map(|field| ("header", &**field)));
    parameters.extend(options.listener.iter().map(|listener| ("listener", &**listener)));
    parameters.extend(options.client.iter().map(|client| ("client", &**client)));
    let answer = options.port.call(Method::GET, "/api/explain", &parameters, None).await?;
    let Explanation { url, why, caches, pool, origin, slices, .. } = options.port.parse(&answer)?;
    if options.json {
        return Ok(std::io::stdout().write_all(answer.as_bytes())?);
    }
    let mut lines = vec![url, why];
    if !caches.is_empty() {
        lines.push("\nCACHE\tOBJECT\tRTT\tHIT\tQUEUE\tWAIT\tFETCH\tCOST\tVERDICT".into());
        lines.extend(caches.iter().map(row));
    }
    if !slices.is_empty() {
        lines.push("\nCACHE\tSLICES\tIN DIGEST\tLATELY SENT\tNUMBERS".into());
        lines.extend(slices.iter().map(slice_row));
    }
    if let Some((pool, origin)) = pool.zip(origin) {
        lines.push(format!(
            "\nIts pool is {}, where the next request goes to {origin}.\n",
            pool.name
        ));
        lines.extend(pool_table(&[pool]).into_iter().filter(|line| !line.is_empty()));
    }
    Ok(print(lines)?)
}

fn slice_row(SliceShare { cache, slices, listed, placed, first }: &SliceShare) -> String {
    let numbers = Vec::from_iter(first.iter().map(u64::to_string)).join(", ");
    let more = if *slices > first.len() as u64 { ", …" } else { "" };
    format!(
        "{}\t{slices}\t{listed}\t{placed}\t{numbers}{more}",
        cache.as_deref().unwrap_or("(origin)")
    )
}

fn row(cache: &Standing) -> String {
    let object = match cache.rank {
        Some(rank) => format!("in digest, rank {rank}"),
        None if cache.placed => "lately sent".into(),
        None if cache.has_digest => "not in digest".into(),
        None => "no digest".into(),
    };
    let cost = cache.cost.as_ref();
    [
        cache.name.clone(),
        object,
        time(cache.rtt_seconds),
        time(cache.hit_cost_seconds),
        cache.queue.to_string(),
        time(cost.map(|it| it.wait_seconds)),
        time(cost.map(|it| it.fetch_seconds)),
        time(cost.map(|it| it.total_seconds)),
        cache.verdict.clone(),
    ]
    .join("\t")
}
