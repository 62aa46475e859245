//! `id tag side text`, as `varnishlog -g raw` prints it. An object's id is that of the backend
//! transaction that fetched it.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lbl5::url::{Authority, Key, Url};
use lru::LruCache;

use crate::Agent;
use crate::inventory::{Id, Object, unix_now};
use crate::tail::{number, words};

const MAX_TRANSACTIONS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(16_383);

/// What the default `vsl_reclen` leaves of a URL.
const TRUNCATED_URL_LEN: usize = 254;

/// Varnish logs an ExpKill record for every new object at once, so this long without one means that
/// they are masked.
const EXPKILL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Transaction {
    /// The first target and host that were logged, from before any rewriting.
    target: Option<Vec<u8>>,
    host: Option<Vec<u8>>,
    /// From the switch's `L5-Key`.
    named_key: Option<Key>,
    /// The expiry from the last TTL record, if that record said cacheable.
    expires: Option<i64>,
    stored: bool,
    failed: bool,
    hit: Option<(Id, i64)>,
    fetch: Option<Id>,
}

/// What is known of an object before its own fetch has been logged, or after it has gone.
#[derive(Clone, Copy)]
enum Note {
    RequestedAs(Key),
    Removed,
}

pub struct Records {
    open: LruCache<Id, Transaction>,
    notes: LruCache<Id, Note>,
    first_insert: Option<Instant>,
    any_expkill: bool,
    longest_target: usize,
}

impl Default for Records {
    fn default() -> Self {
        let open = LruCache::new(MAX_TRANSACTIONS);
        let notes = LruCache::new(MAX_TRANSACTIONS);
        Self { open, notes, first_insert: None, any_expkill: false, longest_target: 0 }
    }
}

impl Records {
    pub fn read(&mut self, agent: &Agent, line: &[u8]) {
        let words: Vec<&[u8]> = words(line).take(16).collect();
        let [id, tag, _, ref text @ ..] = words[..] else { return };
        let Some(id) = number(id) else { return };
        match (tag, text) {
            (b"Begin", [b"req" | b"bereq", ..]) => _ = self.open.put(id, Transaction::default()),
            (b"End", _) => self
                .open
                .pop(&id)
                .into_iter()
                .for_each(|transaction| self.finish(agent, id, transaction)),
            (b"ExpKill", [event, object, ..]) => {
                self.any_expkill = true;
                if matches!(*event, b"LRU" | b"EXP_Expired" | b"EXP_Removed") {
                    self.remove(agent, object.rsplit(|&byte| byte == b'=').next().and_then(number));
                }
            }
            (b"ExpBan", [object, ..]) => self.remove(agent, number(object)),
            _ => self
                .open
                .get_mut(&id)
                .into_iter()
                .for_each(|transaction| transaction.add(tag, text)),
        }
    }

    fn remove(&mut self, agent: &Agent, object: Option<Id>) {
        if let Some(object) = object {
            agent.inventory.lock().remove(object);
            self.notes.put(object, Note::Removed);
        }
    }

    fn finish(&mut self, agent: &Agent, id: Id, transaction: Transaction) {
        let Some(target) = &transaction.target else { return };
        self.longest_target = self.longest_target.max(target.len());
        if target.len() == TRUNCATED_URL_LEN && self.longest_target == TRUNCATED_URL_LEN {
            return agent.warn_once(
                "Varnish's log cuts long URLs; start it with -p vsl_reclen=8192",
                target,
            );
        }
        if !self.any_expkill
            && self.first_insert.is_some_and(|first| first.elapsed() > EXPKILL_TIMEOUT)
        {
            agent.warn_once(
                "Varnish's log hides evictions; start it with -p vsl_mask=+ExpKill",
                target,
            );
        }
        let from_host = || Some(Url::new(Authority::parse(transaction.host.as_ref()?)?, target));
        let from_request = || Some(Url::parse_any_scheme(target).or_else(from_host)?.key());
        let Some(key) = transaction.named_key.or_else(from_request) else { return };

        if let Some(expires) =
            transaction.expires.filter(|_| transaction.stored && !transaction.failed)
        {
            self.first_insert.get_or_insert_with(Instant::now);
            self.insert(agent, id, key, expires);
        }
        let mut inventory = agent.inventory.lock();
        // The switch knows an object by the client's URL, and VCL may have fetched another.
        if let Some(fetch) = transaction.fetch {
            inventory.count_request(key);
            match inventory.get(fetch) {
                Some(object) => inventory.insert(fetch, Object { key, ..object }),
                None => _ = self.notes.get_or_insert(fetch, || Note::RequestedAs(key)),
            }
        }
        let Some((object, seconds_left)) = transaction.hit else { return };
        inventory.count_request(key);
        let known = inventory.get(object);
        drop(inventory);
        match known {
            // The object is older than the log.
            None => {
                self.insert(agent, object, key, i64::from(unix_now()).saturating_add(seconds_left))
            }
            Some(known) if known.key != key => {
                let problem = "Varnish answers several URLs with one object, and only the first is reported; \
                               see that vcl_hash and vcl_recv keep the host and the query";
                agent.warn_once(problem, target);
            }
            Some(_) => {}
        }
    }

    fn insert(&mut self, agent: &Agent, id: Id, key: Key, expires: i64) {
        let key = match self.notes.peek(&id) {
            Some(Note::Removed) => return,
            Some(&Note::RequestedAs(key)) => key,
            None => key,
        };
        agent.inventory.lock().insert(id, Object::until(key, expires));
    }
}

impl Transaction {
    fn add(&mut self, tag: &[u8], text: &[&[u8]]) {
        let sum = |numbers: &[&[u8]]| {
            numbers.iter().map(|it| number::<f64>(it)).sum::<Option<f64>>().map(|sum| sum as i64)
        };
        match (tag, text) {
            (b"ReqURL" | b"BereqURL", [target]) => {
                _ = self.target.get_or_insert_with(|| target.to_vec())
            }
            (b"ReqHeader" | b"BereqHeader", [name, url])
                if name.eq_ignore_ascii_case(b"L5-Key:") =>
            {
                self.named_key = Url::parse_any_scheme(url).map(|url| url.key())
            }
            (b"ReqHeader" | b"BereqHeader", [_, host]) => {
                _ = self.host.get_or_insert_with(|| host.to_vec())
            }
            // Within its grace an object is still served at once.
            (b"TTL", &[_, ttl, grace, _, born, .., verdict]) => {
                self.expires = sum(&[born, ttl, grace]).filter(|_| verdict == b"cacheable")
            }
            (b"Hit", &[object, ttl, grace, ..]) => {
                self.hit = number(object).zip(sum(&[ttl, grace]))
            }
            (b"Link", [b"bereq", fetch, b"fetch" | b"bgfetch"]) => self.fetch = number(fetch),
            (b"Storage", _) => self.stored = true,
            (b"FetchError", _) => self.failed = true,
            _ => {}
        }
    }
}
