//! What TLS keeps from one config to the next, and which certificate each client is shown.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::{
    ClientHello, ProducesTickets, ResolvesServerCert, ServerSessionMemoryCache, WantsServerCert,
};
use rustls::sign::CertifiedKey;
use rustls::{ConfigBuilder, ServerConfig};

use crate::api::CertificateStatus;
use crate::config::{Certificate, Config, Listener, Mode, Site, SiteTls, Sites, crypto};

pub const HTTP2: &[u8] = b"h2";

/// A certificate authority asks for this protocol, and for no other, to check a challenge (RFC 8737).
pub const ACME_CHALLENGE: &[u8] = b"acme-tls/1";

/// For clients of TLS 1.2 that take no tickets. A session takes about 300 bytes.
const SESSIONS: usize = 20_000;

/// A certificate with less time left is near its end.
const WARNING_TIME: Duration = Duration::from_secs(14 * 24 * 3600);

/// ACME renews a certificate when a third of its life is left. At this part, that has long failed.
const WARNING_PART_FOR_ACME: u32 = 6;

pub struct Certificates {
    builder: ConfigBuilder<ServerConfig, WantsServerCert>,
    /// Empty until some listener has TLS.
    resumption: OnceLock<Resumption>,
    pub acme: ArcSwap<AcmeState>,
}

/// All workers and configs share this, so a session can be resumed at any of them.
struct Resumption {
    /// `None` if the system gave no randomness.
    tickets: Option<Arc<dyn ProducesTickets>>,
    sessions: Arc<ServerSessionMemoryCache>,
}

/// What ACME has brought so far.
#[derive(Clone, Default)]
pub struct AcmeState {
    /// By the name of their site.
    pub issued: HashMap<String, Arc<Certificate>>,
    /// Why a site's last order failed.
    pub problems: HashMap<String, String>,
    /// By host.
    pub challenges: HashMap<String, Arc<PendingChallenge>>,
}

impl AcmeState {
    /// After a site's hosts have changed, an earlier certificate serves until the new one has come.
    fn best_for(&self, site: &Site, host: Option<&str>) -> Option<&Arc<Certificate>> {
        let covers = |it: &&Arc<Certificate>| host.is_none_or(|host| it.covers(host));
        let earlier = || {
            self.issued
                .values()
                .filter(covers)
                .max_by_key(|it| it.expires)
                .filter(|_| host.is_some())
        };
        self.issued.get(site.name()).filter(covers).or_else(earlier)
    }
}

/// The proof that a certificate authority is about to ask for, in both of its forms.
pub struct PendingChallenge {
    pub token: String,
    pub key_authorization: String,
    pub certificate: Arc<CertifiedKey>,
}

impl Certificates {
    pub fn new() -> std::io::Result<Self> {
        let builder =
            ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        Ok(Self {
            builder: builder.map_err(std::io::Error::other)?.with_no_client_auth(),
            resumption: OnceLock::new(),
            acme: ArcSwap::default(),
        })
    }

    /// `None` for a listener without TLS.
    pub fn server_config(
        self: &Arc<Self>,
        config: &Config,
        listener: &Listener,
    ) -> Option<Arc<ServerConfig>> {
        let tls = listener.tls.as_ref()?;
        let is_reverse = matches!(listener.mode, Mode::Reverse { .. });
        let chooser = Chooser {
            certificates: self.clone(),
            sites: if is_reverse { config.sites.clone() } else { Arc::default() },
            default: tls.certificate.clone(),
        };
        let mut server = self.builder.clone().with_cert_resolver(Arc::new(chooser));
        let Resumption { tickets, sessions } = self.resumption.get_or_init(|| Resumption {
            tickets: Ticketer::new().ok(),
            sessions: ServerSessionMemoryCache::new(SESSIONS),
        });
        server.ticketer = tickets.clone().unwrap_or(server.ticketer);
        server.session_storage = sessions.clone();
        // Every suite on offer is strong, but scanners fail a server that has no order of its own.
        server.ignore_client_order = true;
        let protocols = [
            (tls.http2, HTTP2),
            (true, b"http/1.1"),
            (true, b"http/1.0"),
            (config.acme.is_some(), ACME_CHALLENGE),
        ];
        server.alpn_protocols =
            protocols.iter().filter(|it| it.0).map(|it| it.1.to_vec()).collect();
        Some(server.into())
    }

    /// The certificates in files, and then one for each site that uses ACME.
    pub fn status(&self, config: &Config) -> Vec<CertificateStatus> {
        let now = SystemTime::now();
        let seconds = |time: SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
        };
        let of_files = config.certificates().map(|certificate| CertificateStatus {
            name: certificate.name.clone(),
            acme: false,
            expires: Some(seconds(certificate.expires)),
            expiring: certificate.time_left(now) < WARNING_TIME,
            problem: certificate.flaw.clone(),
        });
        let acme = self.acme.load();
        let of_acme =
            config.sites.iter().filter(|it| matches!(it.tls, SiteTls::Acme)).map(|site| {
                let issued = acme.issued.get(site.name());
                CertificateStatus {
                    name: site.name().into(),
                    acme: true,
                    expires: issued.map(|it| seconds(it.expires)),
                    expiring: issued.is_none_or(|it| {
                        it.time_left(now) < WARNING_TIME.min(it.lifetime() / WARNING_PART_FOR_ACME)
                    }),
                    problem: acme.problems.get(site.name()).cloned(),
                }
            });
        of_files.chain(of_acme).collect()
    }

    /// One for each certificate that is near its end, or past it.
    pub fn warnings(&self, config: &Config) -> Vec<String> {
        let warning = |status: CertificateStatus| {
            let end = SystemTime::UNIX_EPOCH + Duration::from_secs(status.expires?);
            let verb = if end < SystemTime::now() { "has expired" } else { "expires soon" };
            let remedy =
                if status.acme { "its renewal is failing" } else { "renew it, and reload" };
            let end = humantime::format_rfc3339_seconds(end);
            Some(format!("the certificate {} {verb}, at {end}; {remedy}", status.name))
        };
        self.status(config).into_iter().filter(|it| it.expiring).filter_map(warning).collect()
    }
}

struct Chooser {
    certificates: Arc<Certificates>,
    sites: Arc<Sites>,
    default: Option<Arc<Certificate>>,
}

impl ResolvesServerCert for Chooser {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let acme = self.certificates.acme.load();
        if hello.alpn().is_some_and(|offered| offered.eq([ACME_CHALLENGE])) {
            return Some(acme.challenges.get(hello.server_name()?)?.certificate.clone());
        }
        let own = |site: &Site, host| match &site.tls {
            SiteTls::File(certificate) => Some(certificate.key.clone()),
            SiteTls::Acme => Some(acme.best_for(site, host)?.key.clone()),
            SiteTls::Off | SiteTls::Listener => None,
        };
        let default = || self.default.as_ref().map(|it| it.key.clone());
        match hello.server_name().and_then(|name| self.sites.find(name)) {
            Some(site) => own(site, hello.server_name()).or_else(default),
            None => default().or_else(|| self.sites.iter().find_map(|site| own(site, None))),
        }
    }
}

impl std::fmt::Debug for Chooser {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Chooser")
    }
}
