//! From the config as written to one that makes sense.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use l5_host::secret::read_key;
use lbl5::cacheability::Pattern;
use lbl5::endpoint::Endpoint;
use lbl5::icp::MonitorSettings;
use lbl5::route::RouterSettings;
use lbl5::url::Authority;
use toml::Spanned;

use super::origin::PoolBuilder;
use super::rule::Surroundings;
use super::{
    Acme, Cache, Config, ConfigError, Destinations, Listener, Mode, RedirectTargets, Reports, Rule,
    Serial, SiteTls, Sites, Token, file,
};
use crate::telemetry::AccessLogSettings;

const ADMIN_PORT: u16 = 9180;
const ICP_PORT: u16 = 3131;
const MAX_NAME_LEN: usize = 64;

pub(super) type Checked<T> = Result<T, ConfigError>;

pub fn check(file: file::File, folder: Option<&Path>, checksum: u32) -> Checked<Config> {
    if file.listener.is_empty() {
        return Err(ConfigError::new(
            "has no listener; add a [[listener]] with `listen` and `mode`",
        ));
    }
    if let Some(extra) = file.cache.get(file.limits.caches.0) {
        let message = format!("a farm may have {} caches; remove some", file.limits.caches.0);
        return Err(ConfigError::at(extra, message));
    }
    check_addresses(&file)?;
    let mut caches =
        file.cache.iter().map(|it| cache(it.get_ref())).collect::<Checked<Vec<_>>>()?;
    let folder = folder.unwrap_or(Path::new(""));
    let mut pools = PoolBuilder::new(folder);
    for pool in file.pool {
        check_name(&pool.name)?;
        pools.add(pool, None)?;
    }
    let mut sites = Sites::default();
    for site in file.site {
        sites.add(site, &mut pools, folder)?;
    }
    let listeners = file.listener.into_iter();
    let listeners = listeners.map(|it| Listener::check(it, &caches, &sites, &mut pools, folder));
    let mut listeners = listeners.collect::<Checked<Vec<_>>>()?;
    let destinations = complete_parents(&mut listeners);
    for (index, cache) in caches.iter_mut().enumerate() {
        // A listener that serves only sites adds no origin, since a site's is the same on all.
        let serves_only_sites =
            |it: &Listener| matches!(it.mode, Mode::Reverse { origin: None, .. });
        let users =
            listeners.iter().filter(|it| !it.excluded.contains(index) && !serves_only_sites(it));
        let origins: Vec<_> = users.map(Listener::origin).collect();
        cache.has_many_origins = origins.iter().any(|origin| *origin != origins[0]);
    }
    let has_parent = listeners.iter().any(Listener::is_parent);
    let has_key_rules = file.rule.iter().any(|rule| rule.key_settings().next().is_some());
    let from_first_with_client = file
        .rule
        .iter()
        .skip_while(|it| it.client.is_none() || *it.action.get_ref() != file::Action::Cache);
    if let Some(later) =
        from_first_with_client.skip(1).find(|it| has_parent && it.key_settings().next().is_some())
    {
        let message = "the parent listener sees no client, so move this rule above any `cache` rule that has `client`";
        return Err(ConfigError::at(&later.action, message));
    }
    let follows_redirects = file.rule.iter().any(|rule| rule.follow_redirects.is_some());
    let has_tls = listeners.iter().any(|it| it.tls.is_some());
    let sends_keys = has_parent || has_tls || has_key_rules || !sites.is_empty();
    let forwards =
        listeners.iter().any(|it| matches!(it.mode, Mode::Forward { .. } | Mode::Intercept(_)));
    let surroundings = Surroundings { sends_keys, has_parent, forwards };
    let rules = file.rule.into_iter().map(|rule| Rule::check(rule, &pools, surroundings));
    let rules = rules.collect::<Checked<_>>()?;
    let uses_acme = sites.iter().any(|site| matches!(site.tls, SiteTls::Acme));

    let mut monitor = MonitorSettings::default();
    monitor.poll_interval = file.routing.poll_interval;
    monitor.max_digest_bytes = file.limits.digest_size;
    monitor.key = secret(file.icp.key_file, folder, read_key)?;
    let mut router = RouterSettings::default();
    router.policy = file.routing.policy.0;
    router.min_miss_cost = file.routing.min_miss_cost;
    router.placement_lifetime = router.placement_lifetime.max(3 * file.routing.digest_interval);

    let or_loopback = |address: Option<file::Address>, port| {
        address.map_or(SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(), |it| it.into_inner().0)
    };
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    Ok(Config {
        checksum,
        serial: Serial::next(),
        workers: file.workers.map_or_else(cores, |workers| workers.0),
        batching: file.batching.unwrap_or(true),
        admin: or_loopback(file.admin.listen, ADMIN_PORT),
        admin_token: secret(file.admin.token_file, folder, Token::read)?,
        access_log: file.access_log.map(|log| match log.path == Path::new("-") {
            true => log,
            false => AccessLogSettings { path: folder.join(log.path), ..log },
        }),
        icp: or_loopback(file.icp.listen, ICP_PORT),
        monitor,
        router,
        listeners,
        sites: sites.into(),
        pools: pools.pools.into(),
        acme: uses_acme.then(|| Acme::check(file.acme, folder)).transpose()?,
        has_parent,
        has_key_rules,
        destinations,
        redirect_targets: follows_redirects.then(RedirectTargets::new).unwrap_or_default().into(),
        sends_keys,
        rules,
        has_groups: caches.iter().any(|cache| cache.each_address),
        caches,
        limits: file.limits,
        health: file.health,
        query_timeout: file.routing.query_timeout,
        digest_interval: file.routing.digest_interval,
        purge_hold: file.routing.purge_hold,
    })
}

/// A parent listener fetches what the other listeners would. If some of those serve any host, so does
/// it, within their limits. Otherwise it takes the reverse listeners' origin, if they have just one.
/// Gives all the destinations that a parent may dial.
fn complete_parents(listeners: &mut [Listener]) -> Destinations {
    let reverse = listeners.iter().filter(|listener| !listener.is_parent());
    let mut origins = reverse.filter_map(Listener::origin);
    let common = origins.next().filter(|first| origins.all(|other| other == *first)).cloned();
    let mut serves_any_host = false;
    let mut allowed = Destinations::default();
    for listener in &*listeners {
        match &listener.mode {
            Mode::Forward { allow_destinations, allow_ports, .. } => {
                allowed.networks.extend(allow_destinations);
                allowed.ports.extend(allow_ports);
            }
            Mode::Intercept(interception) => allowed.ports.extend(&interception.ports),
            Mode::Reverse { .. } | Mode::Parent { .. } => continue,
        }
        serves_any_host = true;
    }
    for listener in listeners {
        if let Mode::Parent { origin, forwards, destinations } = &mut listener.mode {
            *forwards = serves_any_host && origin.is_none();
            *origin = origin.take().or(common.clone().filter(|_| !serves_any_host));
            allowed.networks.extend(&destinations.networks);
            allowed.ports.extend(&destinations.ports);
        }
    }
    allowed
}

/// Every cache and origin that has a port, with its place in the file.
fn dialled(file: &file::File) -> Vec<file::Address> {
    let sites = file.site.iter().map(Spanned::get_ref);
    let of_sites = sites.flat_map(|site| site.origins.iter().chain(&site.backups));
    let of_pools = file.pool.iter().flat_map(|it| [&it.origins].into_iter().chain(&it.backups));
    let pooled = of_sites
        .chain(of_pools)
        .flat_map(|list| list.get_ref().0.iter().map(|it| (list.span(), it)));
    let lone = file
        .listener
        .iter()
        .flat_map(|it| &it.get_ref().origin)
        .map(|it| (it.span(), it.get_ref()));
    let origins = lone.chain(pooled).filter_map(|(span, origin)| {
        Some(Spanned::new(span, super::values::Parsed(origin.0.endpoint()?.clone())))
    });
    file.cache.iter().map(|cache| cache.get_ref().http.clone()).chain(origins).collect()
}

fn endpoint(address: &file::Address) -> &Endpoint {
    &address.get_ref().0
}

fn check_addresses(file: &file::File) -> Checked<()> {
    let caches = || file.cache.iter().map(Spanned::get_ref);
    let listeners = || file.listener.iter().map(Spanned::get_ref);
    let icp_of = |kind| caches().filter(move |cache| reports(cache) == kind).flat_map(|it| &it.icp);
    let reporters = || icp_of(file::Reports::LbL5).chain(icp_of(file::Reports::IcpQuery));

    let listening = || listeners().map(|it| &it.listen).chain(&file.admin.listen);
    let fixed = || listening().filter(|address| endpoint(address).authority().port() != 0);
    distinct(fixed(), endpoint, "is listened on twice; give each its own port")?;
    distinct(caches().map(|it| &it.name), Spanned::get_ref, "names two caches; rename one")?;
    distinct(
        caches().map(|it| &it.http),
        endpoint,
        "is two caches; remove one, or give it a `weight`",
    )?;
    distinct(reporters(), endpoint, "reports for two caches; give each its own ICP port")?;

    let dialled = dialled(file);
    for address in dialled.iter().chain(reporters()) {
        if endpoint(address).authority().port() == 0 {
            return Err(ConfigError::at(address, "nothing listens on port 0; give the real port"));
        }
    }
    for address in &dialled {
        if listening().any(|own| endpoint(own) == endpoint(address)) {
            return Err(ConfigError::at(
                address,
                "this is the switch itself; give the server behind it",
            ));
        }
    }
    let is_remote = |address: &&file::Address| !endpoint(address).is_loopback();
    if let (Some(remote), None) = (icp_of(file::Reports::LbL5).find(is_remote), &file.icp.key_file)
    {
        return Err(ConfigError::at(
            remote,
            "reports from off loopback need a key; set `key_file` under [icp]",
        ));
    }
    if let (Some(remote), None) =
        (reporters().find(is_remote), file.icp.listen.as_ref().filter(is_remote))
    {
        let message = "loopback cannot reach this; set `listen` under [icp] to an address that can";
        return Err(ConfigError::at(remote, message));
    }
    Ok(())
}

fn distinct<'a, T: 'a, V: PartialEq + std::fmt::Display + 'a>(
    items: impl Iterator<Item = &'a Spanned<T>>,
    value: impl Fn(&'a Spanned<T>) -> &'a V,
    complaint: &str,
) -> Checked<()> {
    let mut seen = Vec::new();
    for item in items {
        if seen.contains(&value(item)) {
            return Err(ConfigError::at(item, format!("\"{}\" {complaint}", value(item))));
        }
        seen.push(value(item));
    }
    Ok(())
}

fn reports(cache: &file::Cache) -> file::Reports {
    let implied = if cache.icp.is_some() { file::Reports::LbL5 } else { file::Reports::None };
    cache.reports.as_ref().map_or(implied, |reports| *reports.get_ref())
}

fn check_name(name: &Spanned<String>) -> Checked<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    if !(1..=MAX_NAME_LEN).contains(&name.get_ref().len()) || !name.get_ref().bytes().all(allowed) {
        let message = format!("write a name of 1 to {MAX_NAME_LEN} letters, digits and - _ . :");
        return Err(ConfigError::at(name, message));
    }
    Ok(())
}

fn cache(cache: &file::Cache) -> Checked<Cache> {
    check_name(&cache.name)?;
    if let Some(weight) = cache.weight.as_ref().filter(|it| !(1e-3..=1e6).contains(it.get_ref())) {
        return Err(ConfigError::at(weight, "write a weight from 0.001 to 1000000"));
    }
    let reports = match (reports(cache), &cache.icp) {
        (file::Reports::None, _) => Reports::None,
        (file::Reports::LbL5, Some(icp)) => Reports::LbL5 { icp: endpoint(icp).clone() },
        (file::Reports::SquidDigest, _) => Reports::SquidDigest,
        (file::Reports::IcpQuery, Some(icp)) => Reports::IcpQuery { icp: endpoint(icp).clone() },
        (file::Reports::LbL5 | file::Reports::IcpQuery, None) => {
            let message = "this cache reports over ICP; add `icp`, the address that answers for it";
            return Err(ConfigError::at(&cache.name, message));
        }
    };
    let each_address = cache.each_address.as_ref().filter(|it| *it.get_ref());
    if let Some(key) = each_address {
        let http = endpoint(&cache.http);
        let is_elsewhere = |icp| endpoint(icp).authority().host() != http.authority().host();
        if http.literal().is_some() || cache.icp.as_ref().is_some_and(is_elsewhere) {
            let message = "this needs a host name in `http`, and the same name in any `icp`";
            return Err(ConfigError::at(key, message));
        }
    }
    Ok(Cache {
        each_address: each_address.is_some(),
        has_many_origins: false,
        name: cache.name.get_ref().clone(),
        http: endpoint(&cache.http).clone(),
        reports,
        check: cache.check.as_ref().map(check_path).transpose()?,
        hit_mark: cache.hit_mark.map(|mark| mark.0).unwrap_or_default(),
        slices_itself: cache.slices_itself.unwrap_or(false),
        purge: cache.purge.unwrap_or(true),
        weight: cache.weight.as_ref().map_or(1.0, |weight| *weight.get_ref()),
        absolute_form: cache.target_form != Some(file::TargetForm::Origin),
    })
}

pub(super) fn check_path(path: &Spanned<String>) -> Checked<String> {
    let valid = path.get_ref().starts_with('/')
        && path.get_ref().bytes().all(|byte| byte.is_ascii_graphic());
    valid
        .then(|| path.get_ref().clone())
        .ok_or_else(|| ConfigError::at(path, "write a path, like \"/health\""))
}

fn secret<T>(
    path: Option<Spanned<PathBuf>>,
    folder: &Path,
    read: fn(&Path) -> Result<T, String>,
) -> Checked<Option<T>> {
    let read = |path: Spanned<PathBuf>| {
        read(&folder.join(path.get_ref())).map_err(|problem| ConfigError::at(&path, problem))
    };
    path.map(read).transpose()
}

pub(super) fn host(text: &Spanned<String>) -> Checked<Endpoint> {
    let authority = Authority::parse(text.get_ref().as_bytes());
    let error =
        || ConfigError::at(text, "write a host as a Host field has it, like \"example.com\"");
    authority.map(Endpoint::from).ok_or_else(error)
}

pub(super) fn host_pattern(text: &str) -> Result<Pattern, &'static str> {
    let plain = !text.contains('/') && (!text.contains(':') || text.ends_with(']'));
    plain.then(|| Pattern::new(text)).ok_or("give the host alone, with no scheme, port or path")
}

pub(super) fn patterns<T>(
    texts: Option<file::Texts>,
    read: impl Fn(&str) -> Result<T, &'static str>,
) -> Checked<Vec<T>> {
    let Some(texts) = texts else { return Ok(Vec::new()) };
    if texts.get_ref().0.is_empty() {
        return Err(ConfigError::at(
            &texts,
            "this list is empty; add a pattern, or remove the key",
        ));
    }
    let read = |text: &String| match text.is_ascii() {
        true => read(text),
        false => {
            Err("requests carry only ASCII here; write a path percent-encoded, and a host as xn--")
        }
    };
    texts
        .get_ref()
        .0
        .iter()
        .map(read)
        .collect::<Result<_, _>>()
        .map_err(|remedy| ConfigError::at(&texts, remedy))
}
