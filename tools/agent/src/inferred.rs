//! Infers any other cache's contents from its access log. The cache is assumed to hold what it has
//! served, within a size and an age.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use lbl5::url::Authority;

use crate::Agent;
use crate::access_log::Access;
use crate::inventory::{Id, Inventory, Object, Seconds, seconds, unix_now};
use crate::tail::Tail;

/// How much of the log's past is read at start.
const HISTORY_BYTES: u64 = 1 << 30;
const UNKNOWN_SIZE: u64 = 16 * 1024;

/// No cache stores an object in fewer bytes.
const MIN_SIZE: u64 = 512;
const MAX_SIZE: u64 = 1 << 40;

/// Last uses are recorded in steps of this fraction of the cache's size. Eviction frees one step
/// more than it needs, so that one pass over the objects serves many requests.
const STEPS: u64 = 64;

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
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = l5_http::parse_time)]
    max_age: Duration,

    /// The site's host, if the log has only paths
    #[arg(long)]
    host: Option<String>,
}

/// An object's size and last use in one word, so that no list of uses need be kept: 20 bits of
/// [`Model::clock`], and the top 12 bits of the size as a float.
#[derive(Clone, Copy)]
struct LastUse(u32);

impl LastUse {
    const SIZE_BITS: u32 = 12;
    const DROPPED_BITS: u32 = 18;
    /// This unit lets the exponent of any size from [`MIN_SIZE`] to [`MAX_SIZE`] fit.
    const UNIT: f32 = MIN_SIZE as f32 / 2.0;

    fn new(clock: u32, size: u64) -> Self {
        let scaled = size.clamp(MIN_SIZE, MAX_SIZE) as f32 / Self::UNIT;
        Self(clock << Self::SIZE_BITS | (scaled.to_bits() - 2f32.to_bits()) >> Self::DROPPED_BITS)
    }

    fn size(self) -> u64 {
        let bits = (self.0 % (1 << Self::SIZE_BITS)) << Self::DROPPED_BITS;
        (f32::from_bits(bits + 2f32.to_bits()) * Self::UNIT) as u64
    }

    fn age(self, clock: u32) -> u32 {
        (clock << Self::SIZE_BITS).wrapping_sub(self.0 >> Self::SIZE_BITS << Self::SIZE_BITS)
            >> Self::SIZE_BITS
    }
}

pub struct Model {
    options: Options,
    /// The bytes of all objects. This is too high if some have expired since the last eviction.
    total: u64,
    /// All the bytes ever stored. Only storing pushes an object toward eviction.
    stored: u64,
}

pub fn start(agent: &Arc<Agent>, options: Options) -> anyhow::Result<()> {
    let is_host = |host: &String| Authority::parse(host.as_bytes()).is_some();
    ensure!(options.host.as_ref().is_none_or(is_host), "write --host like example.com");
    let path = options.access_log.clone();
    let mut tail = Tail::open(&path, HISTORY_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let mut model = Model::new(options);
    agent.inventory.lock().forgets_expired = true;
    // Lines with no time of their own are no newer than the file.
    let last_written = seconds(path.metadata()?.modified()?);
    tail.poll(|line| model.read(agent, line, last_written));
    agent.spawn("log", move |agent| tail.follow(|line| model.read(agent, line, unix_now())))
}

impl Model {
    pub fn new(options: Options) -> Self {
        Self { options, total: 0, stored: 0 }
    }

    pub fn read(&mut self, agent: &Agent, line: &[u8], now: Seconds) {
        let Some(access) = Access::parse(line) else {
            if !line.is_empty()
                && !line.starts_with(b"#")
                && !crate::tail::contains(line, b"OPTIONS")
            {
                agent.warn_once(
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
            return agent.warn_once(
                "the log has no http:// URLs; log the whole URL, or give --host",
                access.target,
            );
        };
        if url.query() == Some(b"") {
            return agent.warn_once(
                "the log cuts URLs at the `?`; log them whole (in Squid: strip_query_terms off)",
                access.target,
            );
        }
        let key = url.key();
        let mut inventory = agent.inventory.lock();
        let id = u128::from_be_bytes(key.to_bytes()) as Id;
        if access.method == b"PURGE" && access.status < 300 {
            inventory.remove(id);
        }
        let stored = access.method == b"GET" && matches!(access.status, 200 | 203 | 301 | 308);
        if !access.is_read() || !(stored || access.was_hit() || access.was_revalidated()) {
            return;
        }
        inventory.count_request(key);
        let time = access.time.unwrap_or(now);
        let old = inventory.get(id);
        let old_size = old.map(|object| LastUse(object.detail).size());
        let last_use = LastUse::new(
            self.clock(),
            access.size.filter(|_| stored).or(old_size).unwrap_or(UNKNOWN_SIZE),
        );
        // A hit does not extend an object's life, but it does restore an object that was thought
        // gone.
        let known = old.filter(|object| access.was_hit() && time < object.expires);
        let fetched = Object::until(key, i64::from(time) + self.options.max_age.as_secs() as i64);
        inventory.insert(id, Object { detail: last_use.0, ..known.unwrap_or(fetched) });

        let growth = last_use.size().saturating_sub(old_size.unwrap_or(0));
        self.total = self.total.saturating_add(growth);
        self.stored = self.stored.wrapping_add(growth);
        if self.total > self.options.size.as_u64() {
            self.evict(&mut inventory);
        }
    }

    fn clock(&self) -> u32 {
        (self.stored / (self.options.size.as_u64() / STEPS).max(1)) as u32
    }

    fn evict(&mut self, inventory: &mut Inventory) {
        let clock = self.clock();
        let limit = self.options.size.as_u64();
        let mut bytes_by_age = BTreeMap::<u32, u64>::new();
        for last_use in inventory.objects().map(|object| LastUse(object.detail)) {
            *bytes_by_age.entry(last_use.age(clock)).or_default() += last_use.size();
        }
        let mut room = limit - limit / STEPS;
        let mut fits = |bytes: u64| room.checked_sub(bytes).map(|left| room = left).is_some();
        // All younger objects stay, and as many of this age as there is room for.
        let last_age = bytes_by_age
            .into_iter()
            .find(|&(_, bytes)| !fits(bytes))
            .map_or(u32::MAX, |(age, _)| age);
        inventory.retain(|_, object| {
            let last_use = LastUse(object.detail);
            last_use.age(clock) < last_age
                || (last_use.age(clock) == last_age && fits(last_use.size()))
        });
        self.total = limit - limit / STEPS - room;
    }
}

#[cfg(test)]
mod tests {
    use lbl5::url::Url;

    use super::*;

    #[test]
    fn a_last_use_keeps_its_size_within_4_percent_and_its_age_across_the_wrap() {
        for size in [MIN_SIZE, 1000, 123_456_789, MAX_SIZE] {
            let last_use = LastUse::new(u32::MAX, size);
            assert!((size - size / 25..=size).contains(&last_use.size()), "{size}");
            assert_eq!(last_use.age(4), 5);
        }
    }

    #[test]
    fn the_least_recently_used_leaves_for_room_and_each_leaves_at_its_age() {
        let options = Options {
            access_log: PathBuf::new(),
            size: ByteSize(2100),
            max_age: Duration::from_secs(100),
            host: None,
        };
        let agent = Agent::new(1, 100);
        let mut model = Model { options, total: 0, stored: 0 };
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
