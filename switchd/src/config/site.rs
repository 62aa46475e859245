//! The `[[site]]` tables, and which of them a host belongs to.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use lbl5::url::Authority;
use toml::Spanned;

use super::check::{Checked, patterns};
use super::origin::PoolBuilder;
use super::{Certificate, ConfigError, OriginRef, file};

#[derive(Debug)]
pub struct Site {
    /// At least one, in lower case: a host, `*.` and a domain, or `*`.
    pub hosts: Vec<String>,
    pub origin: OriginRef,
    pub tls: SiteTls,
}

/// Where a site's certificate comes from.
#[derive(Debug)]
pub enum SiteTls {
    /// The site is not served over TLS.
    Off,
    /// Each listener's own.
    Listener,
    File(Arc<Certificate>),
    Acme,
}

impl Site {
    /// The first host. It stands for the site in messages.
    pub fn name(&self) -> &str {
        self.hosts.first().map_or("", String::as_str)
    }
}

#[derive(Debug, Default)]
pub struct Sites {
    all: Vec<Site>,
    /// Positions in `all`. A wildcard is here without its `*`.
    by_host: HashMap<String, usize>,
}

impl Sites {
    pub fn iter(&self) -> impl Iterator<Item = &Site> {
        self.all.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The site that has the host itself, or else the longest wildcard that fits it.
    #[inline]
    pub fn find(&self, host: &str) -> Option<&Site> {
        if self.all.is_empty() { None } else { self.look_up(host) }
    }

    fn look_up(&self, host: &str) -> Option<&Site> {
        let host = host.strip_suffix('.').unwrap_or(host);
        let host = match host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => Cow::Owned(host.to_ascii_lowercase()),
            false => Cow::Borrowed(host),
        };
        let domains = host.match_indices('.').map(|(at, _)| &host[at..]);
        let mut candidates = [&*host].into_iter().chain(domains).chain([""]);
        candidates.find_map(|candidate| self.by_host.get(candidate)).map(|&it| &self.all[it])
    }

    pub(super) fn add(
        &mut self,
        table: Spanned<file::Site>,
        pools: &mut PoolBuilder<'_>,
        folder: &Path,
    ) -> Checked<()> {
        let no_origins = ConfigError::at(&table, "a site needs `origins`, or the name of a `pool`");
        let mut written = table.into_inner();
        let hosts = patterns(Some(written.hosts.clone()), site_host)?;
        for host in &hosts {
            let key = host.trim_start_matches('*').to_owned();
            if self.by_host.insert(key, self.all.len()).is_some() {
                let message = format!("\"{host}\" is listed twice; a host belongs to one site");
                return Err(ConfigError::at(&written.hosts, message));
            }
        }
        let tls = site_tls(&written, &hosts, folder)?;
        let name = Spanned::new(written.hosts.span(), hosts[0].clone());
        let pool = match (written.take_pool(name), &written.pool) {
            (Some(own), None) => {
                pools.add(own, hosts.iter().find(|it| !it.starts_with('*')).map(|it| &**it))?
            }
            (None, Some(name)) if !written.has_pool_settings() => pools.find(name)?,
            (_, Some(name)) => {
                let message = "with `pool`, the origins and their settings belong in that [[pool]]";
                return Err(ConfigError::at(name, message));
            }
            (None, None) => return Err(no_origins),
        };
        self.all.push(Site { hosts, origin: OriginRef::Pool(pool), tls });
        Ok(())
    }
}

fn site_host(text: &str) -> Result<String, &'static str> {
    let domain = text.strip_prefix("*.");
    let name = domain.unwrap_or(text);
    let has_port = name.contains(':') && !name.ends_with(']');
    match Authority::parse(name.as_bytes()).filter(|_| !has_port && !name.starts_with('.')) {
        _ if text == "*" => Ok(text.into()),
        Some(authority) => {
            let star = if domain.is_some() { "*." } else { "" };
            Ok(format!("{star}{}", authority.host().to_ascii_lowercase()))
        }
        None => Err(
            "write a host like \"example.com\" or \"*.example.com\", with no scheme, port or path",
        ),
    }
}

fn site_tls(written: &file::Site, hosts: &[String], folder: &Path) -> Checked<SiteTls> {
    let certificate = read_certificate(&written.certificate, &written.key, folder)?;
    let acme = written.acme.as_ref().filter(|it| *it.get_ref());
    let off = written.tls.as_ref().filter(|it| !*it.get_ref());
    let is_dns_name = |host: &String| {
        !host.starts_with('*')
            && Authority::parse(host.as_bytes()).is_some_and(|it| it.ip().is_none())
    };
    match (certificate, acme, off) {
        (None, None, None) => Ok(SiteTls::Listener),
        (Some(certificate), None, None) => Ok(SiteTls::File(certificate)),
        (None, None, Some(_)) => Ok(SiteTls::Off),
        (None, Some(_), None) if hosts.iter().all(is_dns_name) => Ok(SiteTls::Acme),
        (None, Some(acme), None) => Err(ConfigError::at(
            acme,
            "the switch cannot get a certificate for a wildcard or an address; list each name, or \
             give a `certificate`",
        )),
        (_, Some(extra), _) | (_, _, Some(extra)) => Err(ConfigError::at(
            extra,
            "a site has one of `certificate`, `acme = true` and `tls = false`; remove the others",
        )),
    }
}

/// The `certificate` and `key` of a site or a listener.
pub(super) fn read_certificate(
    chain: &Option<Spanned<PathBuf>>,
    key: &Option<Spanned<PathBuf>>,
    folder: &Path,
) -> Checked<Option<Arc<Certificate>>> {
    match (chain, key) {
        (None, None) => Ok(None),
        (None, Some(key)) => Err(ConfigError::at(key, "a `key` needs its `certificate`; add it")),
        (Some(chain), key) => {
            let key = key.as_ref().map(|key| folder.join(key.get_ref()));
            Certificate::read(&folder.join(chain.get_ref()), key.as_deref())
                .map(|certificate| Some(certificate.into()))
                .map_err(|problem| ConfigError::at(chain, problem))
        }
    }
}
