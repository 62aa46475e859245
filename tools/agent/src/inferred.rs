//! Any other cache: what it has served, it is taken to hold, within a size and an age.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use lbl5::url::Authority;
use lru::LruCache;

use crate::Agent;
use crate::access_log::Access;
use crate::inventory::{Id, Object, Seconds, seconds, unix_now};
use crate::tail::Tail;

/// How much of the log's past is read at start.
const HISTORY_BYTES: u64 = 1 << 30;
const UNKNOWN_SIZE: u64 = 16 * 1024;

/// No cache keeps an object in less.
const MIN_SIZE: u64 = 512;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// The cache's access log
    #[arg(long, value_name = "FILE")]
    access_log: PathBuf,

    /// How much the cache can hold
    #[arg(long, value_name = "SIZE", default_value = "10GiB")]
    size: ByteSize,

    /// How long an object counts as held after it was fetched
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = l5_serve::parse_time)]
    max_age: Duration,

    /// The site's host, if the log has only paths
    #[arg(long)]
    host: Option<String>,
}

struct Model {
    options: Options,
    sizes: LruCache<Id, u64>,
    total: u64,
}

pub fn start(agent: &Arc<Agent>, options: Options) -> anyhow::Result<()> {
    let path = options.access_log.clone();
    let mut tail = Tail::open(&path, HISTORY_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let mut model = Model { options, sizes: LruCache::unbounded(), total: 0 };
    agent.inventory.lock().forgets_expired = true;
    // Lines with no time of their own are no newer than the file.
    let last_written = seconds(path.metadata()?.modified()?);
    tail.poll(|line| model.read(agent, line, last_written));
    agent.spawn("log", move |agent| tail.follow(|line| model.read(agent, line, unix_now())))
}

impl Model {
    fn read(&mut self, agent: &Agent, line: &[u8], now: Seconds) {
        let Some(access) = Access::parse(line) else {
            if !line.is_empty()
                && !line.starts_with(b"#")
                && !crate::tail::contains(line, b"OPTIONS")
            {
                agent.complain(
                    "some lines are in no known format; log `result status method URL bytes`",
                    line,
                );
            }
            return;
        };
        if !access.is_read() && access.method != b"PURGE" {
            return;
        }
        let host = self.options.host.as_ref().and_then(|host| Authority::parse(host.as_bytes()));
        let Some(url) = access.url(host) else {
            return agent.complain(
                "the log has no http:// URLs; log the whole URL, or give --host",
                access.target,
            );
        };
        if url.query() == Some(b"") {
            return agent.complain(
                "the log cuts URLs at the `?`; log them whole (in Squid: strip_query_terms off)",
                access.target,
            );
        }
        let (key, mut inventory) = (url.key(), agent.inventory.lock());
        let id = u128::from_be_bytes(key.to_bytes()) as Id;
        if access.method == b"PURGE" && access.status < 300 {
            inventory.remove(id);
            self.total -= self.sizes.pop(&id).unwrap_or(0);
        }
        let stored = access.method == b"GET" && matches!(access.status, 200 | 203 | 301 | 308);
        if !access.is_read() || !(stored || access.was_hit() || access.was_revalidated()) {
            return;
        }
        inventory.count_request(key);
        let time = access.time.unwrap_or(now);
        // A hit makes nothing younger, but it does prove an object that was thought gone.
        let known = inventory.get(id).filter(|object| access.was_hit() && time < object.expires);
        let fetched = Object::until(key, i64::from(time) + self.options.max_age.as_secs() as i64);
        if !inventory.insert(id, known.unwrap_or(fetched)) {
            return;
        }
        let old = self.sizes.pop(&id);
        let size =
            access.size.filter(|_| stored).or(old).unwrap_or(UNKNOWN_SIZE).clamp(MIN_SIZE, 1 << 40);
        self.sizes.put(id, size);
        self.total = self.total - old.unwrap_or(0) + size;
        while let Some((&oldest, &size)) = self.sizes.peek_lru()
            && (self.total > self.options.size.as_u64() || inventory.get(oldest).is_none())
        {
            self.sizes.pop_lru();
            inventory.remove(oldest);
            self.total -= size;
        }
    }
}

#[cfg(test)]
mod tests {
    use lbl5::url::Url;

    use super::*;

    #[test]
    fn the_least_recently_used_leaves_for_room_and_each_leaves_at_its_age() {
        let options = Options {
            access_log: PathBuf::new(),
            size: ByteSize(2000),
            max_age: Duration::from_secs(100),
            host: None,
        };
        let (agent, mut model) =
            (Agent::new(1, 100), Model { options, sizes: LruCache::unbounded(), total: 0 });
        let mut held_after = |now, lines: &[&str]| {
            lines.iter().for_each(|line| model.read(&agent, line.as_bytes(), now));
            let holdings = agent.inventory.lock().holdings_if_changed(now).unwrap();
            let is_held = |name: &char| {
                holdings.iter().any(|it| {
                    it.key == Url::parse(format!("http://a/{name}").as_bytes()).unwrap().key()
                })
            };
            "abcd".chars().filter(is_held).collect::<String>()
        };
        assert_eq!(
            held_after(
                0,
                &[
                    "MISS 200 GET http://a/a 1000",
                    "MISS 200 GET http://a/b 1000",
                    "MISS 500 GET http://a/d 9"
                ]
            ),
            "ab"
        );
        assert_eq!(
            held_after(50, &["HIT 304 GET http://a/a 0", "MISS 200 GET http://a/c 1000"]),
            "ac"
        );
        assert_eq!(held_after(100, &[]), "c");
        assert_eq!(held_after(101, &["MISS 200 PURGE http://a/c 0"]), "");
    }
}
