//! Squid's swap files tell what it holds at start, and store.log what comes and goes afterwards.

pub mod store_log;
pub mod swap_file;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use lbl5::endpoint::Endpoint;
use lbl5::url::Key;

use self::swap_file::Layout;
use crate::access_log::Access;
use crate::inventory::{Id, Object, Seconds, unix_now};
use crate::tail::{POLL_INTERVAL, Tail};
use crate::{Agent, workload};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// A cache_dir of type ufs, aufs or diskd; give each, in the order of squid.conf
    #[arg(long, value_name = "DIR", default_value = "/var/spool/squid")]
    cache_dir: Vec<PathBuf>,

    /// The file of cache_store_log
    #[arg(long, value_name = "FILE", default_value = "/var/log/squid/store.log")]
    store_log: PathBuf,

    /// Count requests and revalidations from this log
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,

    /// Read the workload from the cache manager on this http_port
    #[arg(long, value_name = "ADDR")]
    manager: Option<Endpoint>,
}

pub fn start(
    agent: &Arc<Agent>,
    Options { cache_dir: folders, store_log, access_log, manager }: Options,
) -> anyhow::Result<()> {
    for folder in &folders {
        let shown = folder.display();
        ensure!(
            !folder.join("rock").exists(),
            "{shown} is a rock store, which logs no evictions; use `cache_dir aufs`, or reports = \"icp-query\""
        );
        folder.join("00").read_dir().with_context(|| {
            format!("cannot read {shown} as a cache_dir (add `cache_dir aufs`, run `squid -z`, and run the agent as Squid's user)")
        })?;
    }
    // The log is opened first, so that nothing can happen unseen during the scan.
    let mut log = Tail::open(&store_log, 0).with_context(|| {
        format!(
            "cannot read {0} (set `cache_store_log stdio:{0}` and start Squid, or give --store-log)",
            store_log.display()
        )
    })?;
    let mut indexes = rescan(agent, &folders);
    let mut layouts = Layout::of_each(&folders);
    agent.spawn("store-log", move |agent| {
        loop {
            log.poll(|line| store_log::apply(agent, line, &layouts));
            // Squid rewrites its index when it starts or rotates its logs, and may have lost
            // objects then.
            if index_identities(&folders) != indexes {
                indexes = rescan(agent, &folders);
                layouts = Layout::of_each(&folders);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    })?;

    if let Some(path) = access_log {
        let tail =
            Tail::open(&path, 0).with_context(|| format!("cannot read {}", path.display()))?;
        agent.spawn("access-log", |agent| tail.follow(|line| count_request(agent, line)))?;
    }
    if let Some(manager) = manager {
        let measure = move || {
            let page = workload::fetch(&manager, "/squid-internal-mgr/active_requests")?;
            Ok(page
                .lines()
                .filter(|line| line.starts_with("uri ") && !line.contains("/squid-internal-mgr/"))
                .count() as u32)
        };
        workload::keep_polling(
            agent,
            "give --manager an http_port on loopback, and set `http_access allow localhost manager`",
            measure,
        )?;
    }
    Ok(())
}

fn id(folder_number: usize, file_number: u32) -> Id {
    (folder_number as Id) << 32 | Id::from(file_number)
}

/// An object with no expiry counts as held until it is evicted, because Squid guesses its
/// freshness.
fn object(key: Key, stored: i64, expires: i64) -> Object {
    let lifetime = expires.saturating_sub(stored).clamp(0, Seconds::MAX.into()) as Seconds;
    Object { detail: lifetime, ..Object::until(key, if expires < 0 { i64::MAX } else { expires }) }
}

fn index_identities(folders: &[PathBuf]) -> Vec<Option<(u64, Option<std::time::SystemTime>)>> {
    let identity = |folder: &PathBuf| {
        folder.join("swap.state").metadata().ok().map(|it| (it.ino(), it.created().ok()))
    };
    folders.iter().map(identity).collect()
}

fn rescan(agent: &Agent, folders: &[PathBuf]) -> Vec<Option<(u64, Option<std::time::SystemTime>)>> {
    let identities = index_identities(folders);
    let mut found = Vec::new();
    let children =
        |folder: &Path| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    for (folder_number, folder) in folders.iter().enumerate() {
        for path in
            children(folder).flat_map(|first| children(&first)).flat_map(|second| children(&second))
        {
            let Some(file_number) =
                path.file_name().and_then(|name| u32::from_str_radix(name.to_str()?, 16).ok())
            else {
                continue;
            };
            match swap_file::read(&path) {
                Ok(Some(mut object)) => {
                    let id = id(folder_number, file_number);
                    let mut inventory = agent.inventory.lock();
                    // The file does not show revalidations.
                    let known = inventory.get(id).filter(|known| known.key == object.key);
                    object.expires = object.expires.max(known.map_or(0, |known| known.expires));
                    inventory.insert(id, object);
                    found.push(id);
                }
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    agent.warn_once(
                        "swap files cannot be read; run the agent as Squid's user",
                        path.as_os_str().as_encoded_bytes(),
                    );
                }
                Ok(None) | Err(_) => {}
            }
        }
    }
    agent.inventory.lock().keep_only(found);
    identities
}

pub fn count_request(agent: &Agent, line: &[u8]) {
    let Some(access) = Access::parse(line).filter(Access::is_read) else { return };
    let Some(url) = access.url(None) else { return };
    let mut inventory = agent.inventory.lock();
    inventory.count_request(url.key());
    if access.was_revalidated() {
        inventory.renew(url.key(), unix_now());
    }
}
