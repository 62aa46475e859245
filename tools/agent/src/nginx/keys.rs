//! Maps nginx's cache key back to the URL that the switch knows.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, bail, ensure};
use lbl5::endpoint::Endpoint;
use lbl5::transfer::Slicing;
use lbl5::url::{Authority, Key, Scheme, Url};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use regex::bytes::Regex;

use super::cache_file::CacheFile;
use crate::Agent;
use crate::inventory::Whole;

const MAX_HOSTS: usize = 10_000;
const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ');

pub struct Keys {
    pattern: Regex,
    sole_host: Option<Endpoint>,
    names_services: bool,
    /// False if a switch or a map chooses the host in a key, and so may have made it up.
    may_name_upstream: bool,
    /// What the keys have contained so far, for checking against the access log.
    hosts: Mutex<HashSet<Endpoint>>,
    any_query: AtomicBool,
}

impl Keys {
    pub fn new(pattern: &str, sole_host: Option<String>) -> anyhow::Result<Self> {
        let parse_host = |host: String| {
            Authority::parse(host.as_bytes())
                .map(Endpoint::from)
                .context("write --host like example.com")
        };
        let sole_host = sole_host.map(parse_host).transpose()?;
        let mut expression = String::from("(?s-u)^");
        // The first is the switch's field, and the second the sample's variable that falls back on this.
        let whole_url = "$scheme://$http_host$request_uri";
        let is_from_switch = pattern.contains("l5_key");
        let pattern = pattern.replace("$http_l5_key", whole_url).replace("$l5_key", whole_url);
        let mut rest = pattern.trim().trim_matches('"');
        let mut has_scheme = false;
        let mut has_host = false;
        let mut has_path = false;
        let mut has_query = false;
        let mut names_services = false;
        while let Some((literal, after)) = rest.split_once('$') {
            let (name, after) = match after.strip_prefix('{') {
                Some(braced) => braced.split_once('}').context("--key has a { with no }")?,
                None => after.split_at(
                    after
                        .find(|it: char| !it.is_ascii_alphanumeric() && it != '_')
                        .unwrap_or(after.len()),
                ),
            };
            expression += &regex::escape(literal);
            ensure!(
                !expression.ends_with("*)") || matches!(name, "is_args" | "slice_range"),
                "nothing shows where the URL ends and ${name} begins; put a separator between them in proxy_cache_key"
            );
            expression += match name {
                "http_host" | "host" | "server_name" if !std::mem::replace(&mut has_host, true) => {
                    "(?<host>[^/]+?)"
                }
                // LanCache names a service so, and keeps no query. A switch's `key_host` does the same.
                "cacheidentifier" if !std::mem::replace(&mut has_host, true) => {
                    names_services = true;
                    "(?<host>[^/]+?)"
                }
                "request_uri" | "uri" if !std::mem::replace(&mut has_path, true) => {
                    has_query |= name == "request_uri";
                    if has_query { "(?<path>/.*)" } else { "(?<path>/[^?]*)" }
                }
                "args" | "query_string" if !std::mem::replace(&mut has_query, true) => {
                    "(?<query>.*)"
                }
                "is_args" => "\\??",
                // Without `://` after it, a final `s` could be the start of the host.
                "scheme"
                    if after.starts_with("://") && !std::mem::replace(&mut has_scheme, true) =>
                {
                    "(?<scheme>https?)"
                }
                "scheme" => "http",
                "request_method" => "(?:GET|HEAD)",
                "slice_range" => "",
                _ => ".*?",
            };
            rest = after;
        }
        if !has_path {
            bail!(
                "--key has neither $request_uri nor $uri; copy proxy_cache_key, in single quotes for the shell"
            );
        }
        ensure!(
            has_query || names_services,
            "the key leaves out the query, so URLs cannot be told from it; put $request_uri in proxy_cache_key"
        );
        ensure!(
            has_host || sole_host.is_some(),
            "the key does not name the site; put $http_host in proxy_cache_key, or give --host"
        );
        let pattern = Regex::new(&format!("{expression}{}$", regex::escape(rest)))
            .context("--key cannot be used")?;
        Ok(Self {
            pattern,
            sole_host,
            names_services,
            may_name_upstream: !names_services && !is_from_switch,
            hosts: Mutex::default(),
            any_query: AtomicBool::new(false),
        })
    }

    pub fn sole_host(&self) -> Option<Authority<'_>> {
        self.sole_host.as_ref().map(Endpoint::authority)
    }

    /// Also gives the keys of the whole, if nginx has cut the file from one.
    pub fn key_of(&self, agent: &Agent, file: &CacheFile) -> Option<(Key, Option<Whole>)> {
        let (text, slice) = match file.is_part {
            true => without_slice_range(&file.key),
            false => (file.key.clone(), None),
        };
        let Some(parts) = self.pattern.captures(&text) else {
            agent.warn_once(
                "a key does not fit --key; give that the value of proxy_cache_key",
                &file.key,
            );
            return None;
        };
        // `$uri` is decoded. These bytes cannot have stood in the request as they are.
        let path = percent_encode(parts.name("path")?.as_bytes(), NOT_IN_A_URL);
        let mut target = Vec::from_iter(path.flat_map(str::bytes));
        if let Some(query) = parts.name("query").filter(|query| !query.is_empty()) {
            target.extend([b"?", query.as_bytes()].concat());
        }
        let is_https = parts.name("scheme").is_some_and(|it| it.as_bytes() == b"https");
        let scheme = if is_https { Scheme::Https } else { Scheme::Http };
        let host = match self.sole_host() {
            Some(host) => host.with_scheme(scheme),
            None => Authority::parse_for(scheme, parts.name("host")?.as_bytes())?,
        };
        if self.sole_host.is_none()
            && self.may_name_upstream
            && (host.ip().is_some() || !host.host().contains('.'))
        {
            let problem = "keys seem to name the upstream, as nginx's default does; unless clients use this host, \
                           set proxy_cache_key $scheme://$http_host$request_uri, or give --host";
            agent.warn_once(problem, &file.key);
        }
        let mut hosts = self.hosts.lock();
        if hosts.len() < MAX_HOSTS {
            hosts.insert(host.into());
        }
        self.any_query.fetch_or(target.contains(&b'?'), Relaxed);
        let url = Url::new(host, &target);
        Some(match slice {
            Some((slicing, index)) => (
                slicing.key(url, index),
                Some([url.key(), slicing.marker(url), Slicing::any_marker(url)]),
            ),
            None => (url.key(), None),
        })
    }

    /// Describes the misconfiguration, if nginx has had a hit for a URL that no key could stand
    /// for.
    pub fn key_mismatch(&self, hit: &Url<'_>) -> Option<&'static str> {
        let hosts = self.hosts.lock();
        if self.names_services || !(1..MAX_HOSTS).contains(&hosts.len()) {
            None
        } else if !hosts.contains(&hit.authority().into()) {
            Some(
                "nginx has hits for a host and port that no key names; put $http_host in proxy_cache_key",
            )
        } else if hit.query().is_some() && !self.any_query.load(Relaxed) {
            Some(
                "nginx has hits for queries, and no key has one; put $request_uri in proxy_cache_key",
            )
        } else {
            None
        }
    }
}

/// Removes the last `bytes=N-M`, and says which slice that names.
fn without_slice_range(key: &[u8]) -> (Vec<u8>, Option<(Slicing, u64)>) {
    const MARK: &[u8] = b"bytes=";
    let Some(start) = key.windows(MARK.len()).rposition(|window| window == MARK) else {
        return (key.to_vec(), None);
    };
    let range =
        key[start + MARK.len()..].iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'-');
    let end = start + MARK.len() + range.count();
    ([&key[..start], &key[end..]].concat(), Slicing::of_suffix(&key[start..end]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pattern_leads_back_to_the_url() {
        let expected = Url::parse(b"http://a.test/x?bytes=1-2").unwrap().key();
        for (pattern, host, key, is_part) in [
            ("$scheme://$http_host$request_uri", None, "http://A.test:80/x?bytes=1-2", false),
            (
                "$scheme://$http_host$request_uri",
                None,
                "http://a.test/x?bytes=1-2bytes=0-1023",
                true,
            ),
            ("$http_l5_key$slice_range", None, "http://a.test/x?bytes=1-2bytes=0-9", true),
            ("$scheme$request_method$host$request_uri", None, "httpGETa.test/x?bytes=1-2", false),
            (
                "\"${host}$uri$is_args$args|$slice_range|$cookie_x\"",
                None,
                "a.test/x?bytes=1-2|bytes=0-9|y",
                true,
            ),
            (
                "$scheme$proxy_host$request_uri",
                Some("a.test"),
                "http127.0.0.1:3000/x?bytes=1-2",
                false,
            ),
            (
                "$scheme://$http_host$request_uri",
                Some("a.test"),
                "http://origin/x?bytes=1-2",
                false,
            ),
        ] {
            let keys = Keys::new(pattern, host.map(Into::into)).unwrap();
            let agent = Agent::new(1, 1);
            let (own, whole) =
                keys.key_of(&agent, &CacheFile { key: key.into(), expires: 0, is_part }).unwrap();
            assert_eq!(
                (whole.map_or(own, |it| it[0]), whole.is_some()),
                (expected, is_part),
                "{key}"
            );
            assert!(agent.warned.lock().is_empty());
        }
    }

    #[test]
    fn lancaches_key_is_the_switchs_name_for_the_slice() {
        let keys = Keys::new("$cacheidentifier$uri$slice_range", None).unwrap();
        let agent = Agent::new(1, 1);
        let file = CacheFile {
            key: b"steam/depot/a b.pakbytes=1048576-2097151".into(),
            expires: 0,
            is_part: true,
        };
        let name = Url::parse(b"http://steam/depot/a%20b.pakbytes=1048576-2097151").unwrap();
        assert_eq!(keys.key_of(&agent, &file).unwrap().0, name.key());
        assert!(agent.warned.lock().is_empty());
    }

    #[test]
    fn a_pattern_that_cannot_work_names_the_setting() {
        for pattern in [
            "$scheme$proxy_host$request_uri",
            "$host$uri",
            "$host$uri$args",
            "$host$request_uri$cookie_x",
            "://",
        ] {
            assert!(
                Keys::new(pattern, None).err().unwrap().to_string().contains("proxy_cache_key"),
                "{pattern}"
            );
        }
    }
}
