//! Look-ups in `/etc/hosts`, and then at the name servers of `/etc/resolv.conf`. Both files are
//! read again when they change.

use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hickory_resolver::config::{
    LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts,
};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};

const HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";

/// What a look-up found, and its TTL. The hosts file gives none, so its answers have zero.
pub struct Found<T> {
    pub value: T,
    pub ttl: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Failure {
    /// The name servers say that the name has no address.
    Denied,
    NoAnswer,
}

/// The thread that makes all look-ups, so that no worker reads a file and no look-up ends with the
/// runtime that began it. It starts when it is first needed.
pub fn thread() -> Option<Handle> {
    static THREAD: Mutex<Option<Handle>> = Mutex::new(None);
    let mut thread = THREAD.lock();
    if thread.is_none() {
        *thread = start_thread().ok();
    }
    thread.clone()
}

fn start_thread() -> std::io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("resolver".into()).spawn(run)?;
    Ok(handle)
}

/// The addresses of `host`, with IPv4 first. There is at least one.
pub async fn addresses(host: &str) -> Result<Found<Vec<IpAddr>>, Failure> {
    if let Some(ip) = short_ipv4(host) {
        return Ok(Found { value: vec![ip.into()], ttl: Duration::MAX });
    }
    let name = Name::from_str_relaxed(host).map_err(|_| Failure::Denied)?;
    let listed = [RecordType::A, RecordType::AAAA].map(|kind| in_hosts_file(&name, kind));
    let mut found = match listed.iter().flatten().flat_map(ips).collect::<Vec<_>>() {
        value if !value.is_empty() => Found { value, ttl: Duration::ZERO },
        _ => {
            let lookup = name_servers()?.lookup_ip(name).await.map_err(failure)?;
            Found { value: lookup.iter().collect(), ttl: ttl(lookup.as_lookup()) }
        }
    };
    found.value.sort_by_key(IpAddr::is_ipv6);
    if found.value.is_empty() { Err(Failure::Denied) } else { Ok(found) }
}

/// The name that `ip` claims to have, in lower case and with no final dot.
pub async fn name(ip: IpAddr) -> Result<Found<String>, Failure> {
    let (lookup, ttl) = match in_hosts_file(&ip.into(), RecordType::PTR) {
        Some(lookup) => (lookup, Duration::ZERO),
        None => {
            let lookup = name_servers()?.reverse_lookup(Name::from(ip)).await.map_err(failure)?;
            let ttl = ttl(&lookup);
            (lookup, ttl)
        }
    };
    let names = lookup.answers().iter().filter_map(|record| match &record.data {
        RData::PTR(name) => Some(&name.0),
        _ => None,
    });
    // A line of the hosts file has the full name, and short aliases beside it.
    let name = names.max_by_key(|name| (name.num_labels(), *name)).ok_or(Failure::Denied)?;
    Ok(Found { value: name.to_ascii().trim_end_matches('.').to_ascii_lowercase(), ttl })
}

fn ips(lookup: &Lookup) -> impl Iterator<Item = IpAddr> {
    lookup.answers().iter().filter_map(|record| record.data.ip_addr())
}

/// The least of all the records, since an alias may end before the address that it leads to.
fn ttl(lookup: &Lookup) -> Duration {
    let ttls = lookup.answers().iter().map(|record| Duration::from_secs(record.ttl.into()));
    ttls.fold(lookup.valid_until().saturating_duration_since(Instant::now()), Duration::min)
}

fn failure(error: NetError) -> Failure {
    if error.is_nx_domain() { Failure::Denied } else { Failure::NoAnswer }
}

fn in_hosts_file(name: &Name, kind: RecordType) -> Option<Lookup> {
    static FILE: LazyLock<Parsed<Hosts>> = LazyLock::new(|| Parsed::new(HOSTS));
    let hosts = FILE.get(|text| {
        let mut hosts = Hosts::default();
        hosts.read_hosts_conf(text.as_bytes()).ok().map(|()| hosts)
    })?;
    hosts.lookup_static_host(&Query::query(name.clone(), kind))
}

fn name_servers() -> Result<Arc<TokioResolver>, Failure> {
    static FILE: LazyLock<Parsed<TokioResolver>> = LazyLock::new(|| Parsed::new(RESOLV_CONF));
    let resolver = FILE.get(|text| {
        let (config, mut options) = system_conf::parse_resolv_conf(text).unwrap_or_else(|_| {
            // The C library does the same when the file names no server.
            let local = NameServerConfig::udp_and_tcp(Ipv4Addr::LOCALHOST.into());
            (ResolverConfig::from_parts(None, vec![], vec![local]), ResolverOpts::default())
        });
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.use_hosts_file = ResolveHosts::Never;
        // The caller keeps the answers, and must be able to ask again before a TTL ends.
        options.cache_size = 0;
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        builder.with_options(options).build().ok()
    });
    resolver.ok_or(Failure::NoAnswer)
}

/// What was made of a file, and the state of the file that it was made from.
struct Parsed<T> {
    path: &'static str,
    last: Mutex<Option<(Option<Stamp>, Arc<T>)>>,
}

/// The inode, the length and the time of the last change.
type Stamp = (u64, u64, i64, i64);

impl<T> Parsed<T> {
    fn new(path: &'static str) -> Self {
        Self { path, last: Mutex::new(None) }
    }

    fn get(&self, parse: impl FnOnce(&str) -> Option<T>) -> Option<Arc<T>> {
        let metadata = std::fs::metadata(self.path).ok();
        let stamp = metadata.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
        let mut last = self.last.lock();
        if last.as_ref().is_none_or(|(known, _)| *known != stamp) {
            let bytes = std::fs::read(self.path);
            // A missing file is an empty one. One that cannot be read now is tried again.
            let stamp = stamp.filter(|_| bytes.is_ok());
            if bytes.is_ok() || last.is_none() {
                let parsed = parse(&String::from_utf8_lossy(&bytes.unwrap_or_default()))?;
                *last = Some((stamp, Arc::new(parsed)));
            }
        }
        last.as_ref().map(|(_, parsed)| parsed.clone())
    }
}

/// Reads `127.1`, `0x7f000001` and the other spellings that the C library takes for an address.
/// A cache would read them so, and the guard on destinations must see the same address.
fn short_ipv4(host: &str) -> Option<Ipv4Addr> {
    let number = |part: &str| match part.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => u32::from_str_radix(part, if part.starts_with('0') { 8 } else { 10 }).ok(),
    };
    let parts: Vec<u32> = host.split('.').map(number).collect::<Option<_>>()?;
    let (&last, bytes) = parts.split_last().filter(|(_, bytes)| bytes.len() < 4)?;
    let mut address = last.to_be_bytes();
    for (place, &byte) in address.iter_mut().zip(bytes) {
        *place = u8::try_from(byte).ok().filter(|_| *place == 0)?;
    }
    Some(address.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_address_is_read_as_the_c_library_reads_it() {
        for text in ["127.1", "127.0.1", "2130706433", "0x7f.1", "0177.0.0.01"] {
            assert_eq!(short_ipv4(text), Some(Ipv4Addr::LOCALHOST), "{text}");
        }
        for text in ["", "a.test", "256.1", "1.2.3.256", "1.2.3.4.5", "08.1", "1..1"] {
            assert_eq!(short_ipv4(text), None, "{text}");
        }
    }
}
