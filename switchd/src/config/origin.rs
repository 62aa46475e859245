//! Origins, and the pools that they serve in.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use l5_host::log::Throttle;
use lbl5::endpoint::Endpoint;
use lbl5::url::{Authority, Scheme};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use toml::Spanned;

use super::check::{Checked, check_path, host};
use super::trust::trust;
use super::{ConfigError, Serial, file};

pub const MAX_ORIGINS: usize = 256;

/// The room in `sockaddr_un`, less the final NUL.
const MAX_SOCKET_PATH: usize = 107;

/// Where an origin serves, as it is written.
#[derive(Clone, Debug, PartialEq)]
pub enum OriginAddress {
    Http(Endpoint),
    Https(Endpoint),
    Unix(PathBuf),
}

impl OriginAddress {
    pub fn endpoint(&self) -> Option<&Endpoint> {
        match self {
            Self::Http(endpoint) | Self::Https(endpoint) => Some(endpoint),
            Self::Unix(_) => None,
        }
    }

    /// The origin's own name, as a `Host` field has it.
    pub fn host(&self) -> String {
        match self {
            Self::Unix(_) => "localhost".into(),
            Self::Http(it) if it.authority().port() == Scheme::Http.default_port() => {
                it.authority().host().into()
            }
            Self::Https(it) if it.authority().port() == Scheme::Https.default_port() => {
                it.authority().host().into()
            }
            Self::Http(endpoint) | Self::Https(endpoint) => endpoint.to_string(),
        }
    }
}

impl FromStr for OriginAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.contains(',') && !text.starts_with("unix:") {
            return Err("write several origins as a list, like [\"a:80\", \"b:80\"]".into());
        }
        if let Some(path) = text.strip_prefix("unix:").filter(|rest| rest.parse::<u16>().is_err()) {
            let path = path.strip_prefix("//").unwrap_or(path);
            return match path.is_empty() || path.contains(char::is_control) {
                true => Err("write a socket like \"unix:/run/app.sock\"".into()),
                false => Ok(Self::Unix(path.into())),
            };
        }
        match text.split_once("://").map(|(scheme, rest)| (scheme.parse(), rest)) {
            Some((Ok(Scheme::Https), rest)) => {
                let rest = rest.strip_suffix('/').unwrap_or(rest);
                let authority = Authority::parse_for(Scheme::Https, rest.as_bytes());
                authority.map(|it| Self::Https(it.into())).ok_or_else(|| {
                    format!("{text:?} is not an address; write https://host or https://host:port")
                })
            }
            Some((Err(_), _)) => {
                Err(format!("{text:?} must begin with http://, https:// or unix:"))
            }
            _ => text.parse::<Endpoint>().map(Self::Http).map_err(|error| error.to_string()),
        }
    }
}

impl fmt::Display for OriginAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(_) => write!(f, "http://{}", self.host()),
            Self::Https(_) => write!(f, "https://{}", self.host()),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// Where a listener or a site sends what no cache answers.
#[derive(Clone, Debug, PartialEq)]
pub enum OriginRef {
    /// One plain HTTP server, of which nothing is tracked.
    Server(Endpoint),
    /// A position in [`super::Config::pools`].
    Pool(usize),
}

#[derive(Clone, Debug)]
pub struct Pool {
    pub name: String,
    pub origins: Vec<Origin>,
    /// Replaces the client's `Host`.
    pub origin_host: Option<Endpoint>,
    pub check: Check,
}

/// How a pool's origins are checked.
#[derive(Clone, Debug)]
pub enum Check {
    /// The pool is a listener's lone origin, so a check could change nothing.
    None,
    Connect,
    /// With no `host`, the origin is asked under its own name.
    Get {
        path: String,
        host: Option<String>,
    },
}

#[derive(Clone, Debug)]
pub struct Origin {
    /// Idle connections are kept under this, so none is reused where it was not verified.
    pub serial: Serial,
    pub address: OriginAddress,
    pub is_backup: bool,
    /// How an HTTPS origin is verified, and under which name.
    pub tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    /// Each origin has its own, so that one's warnings do not hide another's.
    pub warnings: Arc<Throttle>,
}

impl Origin {
    /// `trust` is called only for an HTTPS origin. `name` replaces the origin's own.
    pub fn new(
        address: OriginAddress,
        name: Option<&str>,
        trust: impl FnOnce() -> Result<Arc<ClientConfig>, String>,
    ) -> Result<Self, String> {
        let mut tls = None;
        if let OriginAddress::Https(endpoint) = &address {
            let name = name.unwrap_or(endpoint.authority().host().trim_matches(['[', ']']));
            let name = ServerName::try_from(name.to_owned())
                .map_err(|_| format!("{name:?} is not a name that a certificate can have"))?;
            tls = Some((trust()?, name));
        }
        Ok(Self {
            serial: Serial::next(),
            address,
            is_backup: false,
            tls,
            warnings: Arc::default(),
        })
    }
}

/// Collects a config's pools. It reads each file of roots once.
pub(super) struct PoolBuilder<'a> {
    folder: &'a Path,
    trusted: HashMap<Option<PathBuf>, Arc<ClientConfig>>,
    pub pools: Vec<Pool>,
}

impl<'a> PoolBuilder<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, trusted: HashMap::new(), pools: Vec::new() }
    }

    /// Gives the pool's position. `site_host` is the `Host` for its checks.
    pub fn add(&mut self, written: file::Pool, site_host: Option<&str>) -> Checked<usize> {
        let name = written.name.get_ref();
        if self.pools.iter().any(|pool| pool.name == *name) {
            let message = format!("\"{name}\" names two pools; rename one");
            return Err(ConfigError::at(&written.name, message));
        }
        let primaries = &written.origins.get_ref().0;
        let backups = written.backups.iter().flat_map(|list| &list.get_ref().0);
        if primaries.is_empty() || primaries.len() + backups.clone().count() > MAX_ORIGINS {
            let message = format!("a pool has from 1 to {MAX_ORIGINS} origins");
            return Err(ConfigError::at(&written.origins, message));
        }
        let mut origins: Vec<Origin> = Vec::new();
        for (index, address) in primaries.iter().chain(backups).enumerate() {
            let origin = self.origin(address.0.clone(), &written)?;
            if origins.iter().any(|other| other.address == origin.address) {
                let message = format!("{} is in this pool twice; remove one", origin.address);
                return Err(ConfigError::at(&written.origins, message));
            }
            origins.push(Origin { is_backup: index >= primaries.len(), ..origin });
        }
        if origins.iter().all(|origin| origin.tls.is_none()) {
            const REMEDY: &str = "this is for https:// origins, and there is none; remove it";
            written.origin_ca.iter().try_for_each(|it| Err(ConfigError::at(it, REMEDY)))?;
            written.origin_name.iter().try_for_each(|it| Err(ConfigError::at(it, REMEDY)))?;
        }
        let check = match &written.check {
            None => Check::Connect,
            Some(path) => {
                let origin_host = written.origin_host.as_ref().map(|it| it.get_ref().as_str());
                Check::Get {
                    path: check_path(path)?,
                    host: origin_host.or(site_host).map(str::to_owned),
                }
            }
        };
        let origin_host = written.origin_host.as_ref().map(host).transpose()?;
        self.pools.push(Pool { name: name.clone(), origins, origin_host, check });
        Ok(self.pools.len() - 1)
    }

    /// A listener's `origin`. Listeners that have the same one share its pool.
    pub fn add_lone(
        &mut self,
        address: Spanned<OriginAddress>,
        origin_ca: Option<Spanned<PathBuf>>,
    ) -> Checked<OriginRef> {
        if let (OriginAddress::Http(endpoint), None) = (address.get_ref(), &origin_ca) {
            return Ok(OriginRef::Server(endpoint.clone()));
        }
        let name = address.get_ref().to_string();
        if let Some(position) = self.pools.iter().position(|pool| pool.name == name) {
            let own = self.origin_trust(&origin_ca);
            let theirs = self.pools[position].origins.iter().flat_map(|it| &it.tls).next();
            return match theirs.is_none_or(|it| own.is_ok_and(|own| Arc::ptr_eq(&own, &it.0))) {
                true => Ok(OriginRef::Pool(position)),
                false => Err(ConfigError::at(
                    &address,
                    "another listener has this origin with another `origin_ca`; give both the same",
                )),
            };
        }
        let position = self.add(file::Pool::lone(name, address, origin_ca), None)?;
        self.pools[position].check = Check::None;
        Ok(OriginRef::Pool(position))
    }

    pub fn find(&self, name: &Spanned<String>) -> Checked<usize> {
        let names: Vec<&str> = self.pools.iter().map(|pool| pool.name.as_str()).collect();
        let position = names.iter().position(|it| it == name.get_ref());
        position
            .ok_or_else(|| ConfigError::at(name, super::unknown("pool", name.get_ref(), &names)))
    }

    fn origin(&mut self, mut address: OriginAddress, pool: &file::Pool) -> Checked<Origin> {
        if let OriginAddress::Unix(path) = &mut address {
            *path = self.folder.join(&path);
            if path.as_os_str().len() > MAX_SOCKET_PATH {
                let message = format!("a socket's path may have {MAX_SOCKET_PATH} bytes; move it");
                return Err(ConfigError::at(&pool.origins, message));
            }
        }
        let name = pool.origin_name.as_ref().map(|name| name.get_ref().as_str());
        Origin::new(address, name, || self.origin_trust(&pool.origin_ca)).map_err(|problem| {
            match &pool.origin_ca {
                Some(origin_ca) => ConfigError::at(origin_ca, problem),
                None => ConfigError::at(&pool.origins, problem),
            }
        })
    }

    fn origin_trust(&mut self, ca: &Option<Spanned<PathBuf>>) -> Result<Arc<ClientConfig>, String> {
        let path = ca.as_ref().map(|path| self.folder.join(path.get_ref()));
        if let Some(known) = self.trusted.get(&path) {
            return Ok(known.clone());
        }
        let trust = trust(path.as_deref())?;
        self.trusted.insert(path, trust.clone());
        Ok(trust)
    }
}
