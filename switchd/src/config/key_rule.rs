//! The settings of a `cache` rule that say how its objects are named, cut and kept.

use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use lbl5::endpoint::Endpoint;
use lbl5::transfer::Slicing;
use toml::Spanned;

use super::check::{Checked, host};
use super::rule::Surroundings;
use super::{ConfigError, file};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, PartialEq)]
pub struct KeyRule {
    pub key_host: Option<Endpoint>,
    /// The names of the query's parameters that count. `None` keeps the whole query.
    pub key_query: Option<Vec<String>>,
    pub slicing: Option<Slicing>,
    pub ttl: Option<Duration>,
    pub follows_redirects: bool,
}

#[derive(Clone, Copy)]
pub struct SliceSize(Slicing);

impl FromStr for SliceSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
        let bytes = bytes.filter(|bytes| (1 << 10..=64 << 20).contains(bytes));
        let size = bytes.and_then(|bytes| NonZeroU32::new(bytes as u32));
        // nginx's `1m` is 1 MiB, and slices of a million bytes would never match its own.
        let is_ambiguous = text.trim().ends_with(['k', 'K', 'm', 'M']);
        size.filter(|_| !is_ambiguous).map(|size| Self(Slicing::new(size))).ok_or_else(|| {
            format!(
                "{text:?} will not do; write a size from \"1 KiB\" to \"64 MiB\"; nginx's 1m is \"1 MiB\""
            )
        })
    }
}

#[derive(Clone, Copy)]
pub struct Lifetime(Duration);

impl FromStr for Lifetime {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bounds = Duration::from_secs(1)..=3660 * DAY;
        let time = humantime::parse_duration(text).ok().filter(|time| bounds.contains(time));
        time.map(Self).ok_or_else(|| {
            format!("{text:?} will not do; write a time from \"1s\" to \"3660d\", with its unit")
        })
    }
}

impl KeyRule {
    /// `None` if the rule has none of these settings.
    pub(super) fn check(
        written: &file::Rule,
        Surroundings { has_parent, forwards, .. }: Surroundings,
    ) -> Checked<Option<Self>> {
        let Some(place) = written.key_settings().next().map(|span| Spanned::new(span, ())) else {
            return Ok(None);
        };
        if written.client.is_some() {
            let message = "all clients must find an object under one key; remove `client`";
            return Err(ConfigError::at(&place, message));
        }
        if let Some(hosts) =
            written.host.as_ref().filter(|it| it.get_ref().0.iter().any(|it| it.starts_with('.')))
        {
            return Err(ConfigError::at(
                hosts,
                "no host begins with a dot; write \"*.example.com\"",
            ));
        }
        let follows = written.follow_redirects.as_ref().filter(|it| *it.get_ref());
        let for_parent = file::span(&written.ttl).or(follows.map(Spanned::span));
        if let Some(span) = for_parent.filter(|_| !has_parent) {
            let message = "this is done as the caches fetch; add a listener with `mode = \"parent\"`, \
                           and make it their origin";
            return Err(ConfigError::at(&Spanned::new(span, ()), message));
        }
        Ok(Some(Self {
            key_host: written
                .key_host
                .as_ref()
                .map(|it| key_host(it, written, forwards))
                .transpose()?,
            key_query: written.key_query.as_ref().map(parameter_names).transpose()?,
            slicing: written.slice.as_ref().map(|it| it.get_ref().0.0),
            ttl: written.ttl.as_ref().map(|it| it.get_ref().0.0),
            follows_redirects: follows.is_some(),
        }))
    }

    /// Whether one object's slices may come from different servers.
    pub fn has_mirrors(&self) -> bool {
        self.key_host.is_some() || self.follows_redirects
    }

    /// Whether one person's response may be served to another who would not otherwise get it.
    pub fn shares_more(&self) -> bool {
        self.key_host.is_some() || self.key_query.is_some() || self.ttl.is_some()
    }
}

fn key_host(name: &Spanned<String>, written: &file::Rule, forwards: bool) -> Checked<Endpoint> {
    // A pattern that ends in `*`, or in a part of a label, also matches names that anyone can register.
    let is_closed = |pattern: &String| {
        pattern.rsplit_once('*').is_none_or(|(_, end)| {
            end.split_once('.').is_some_and(|(_, domain)| domain.contains('.'))
        })
    };
    if forwards
        && !written.host.as_ref().is_some_and(|hosts| hosts.get_ref().0.iter().all(is_closed))
    {
        let message = "any of this rule's hosts can store what the others are served; list them in \
                       `host`, each ending in a domain, like \"*.cdn.example\"";
        return Err(ConfigError::at(name, message));
    }
    let is_plain =
        name.get_ref().bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
    host(name).ok().filter(|_| is_plain).ok_or_else(|| {
        ConfigError::at(name, "write a name of letters, digits and - _ . like \"games\"")
    })
}

fn parameter_names(names: &file::Texts) -> Checked<Vec<String>> {
    let is_name = |name: &String| {
        !name.is_empty() && !name.contains(['=', '&', ';', '?', '*', ',', '$', ' '])
    };
    let list = &names.get_ref().0;
    list.iter().all(is_name).then(|| list.clone()).ok_or_else(|| {
        ConfigError::at(
            names,
            "list the parameters' names, like [\"v\", \"id\"], or write [] for none",
        )
    })
}
