//! nginx keeps each object in a file that names its cache key, so the cache directory lists every
//! object.

pub mod cache_file;
mod directory;
pub mod keys;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use lbl5::endpoint::Endpoint;

use self::directory::Directory;
use self::keys::Keys;
use crate::access_log::Access;
use crate::tail::Tail;
use crate::{Agent, workload};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// The directory of proxy_cache_path
    #[arg(long, value_name = "DIR")]
    cache_dir: PathBuf,

    /// The value of proxy_cache_key
    #[arg(long, value_name = "PATTERN", default_value = "$scheme://$http_host$request_uri")]
    key: String,

    /// The one site that the cache serves, if its keys or its log do not name it
    #[arg(long)]
    host: Option<String>,

    /// Count requests from this log
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,

    /// Read the workload from this stub_status page
    #[arg(long, value_name = "URL")]
    status: Option<String>,
}

pub fn start(agent: &Arc<Agent>, options: Options) -> anyhow::Result<()> {
    let keys = Arc::new(Keys::new(&options.key, options.host)?);
    let directory = Directory::open(agent, options.cache_dir, keys.clone())?;
    agent.spawn("directory", |agent| directory.follow(agent))?;

    if let Some(path) = options.access_log {
        let tail =
            Tail::open(&path, 0).with_context(|| format!("cannot read {}", path.display()))?;
        agent.spawn("access-log", move |agent| {
            tail.follow(|line| count_request(agent, &keys, line))
        })?;
    }
    if let Some(url) = options.status {
        let rest = url.strip_prefix("http://").unwrap_or(&url);
        let (server, path) =
            rest.split_at(rest.find('/').context("write --status as http://host:port/path")?);
        let server: Endpoint = format!("http://{server}").parse()?;
        let path = path.to_owned();
        let measure = move || {
            in_flight(&workload::fetch(&server, &path)?).context("the page is not stub_status")
        };
        workload::keep_polling(agent, "give --status a location with `stub_status`", measure)?;
    }
    Ok(())
}

fn count_request(agent: &Agent, keys: &Keys, line: &[u8]) {
    let Some(access) =
        Access::parse(line).filter(|access| access.is_read() && access.status != 400)
    else {
        return;
    };
    let Some(url) = access.url(keys.sole_host()) else {
        return agent.warn_once(
            "the access log has no hosts; log http://$http_host$request_uri, or give --host",
            line,
        );
    };
    agent.inventory.lock().count_request(url.key());
    if let Some(problem) = keys.key_mismatch(&url).filter(|_| access.was_hit()) {
        agent.warn_once(problem, access.target);
    }
}

fn in_flight(page: &str) -> Option<u32> {
    let count = |label| page.split_once(label)?.1.split_whitespace().next()?.parse::<u32>().ok();
    // The poll itself is one of the requests counted.
    Some(count("Reading:")?.saturating_add(count("Writing:")?).saturating_sub(1))
}
