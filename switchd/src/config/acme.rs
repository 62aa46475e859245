//! The `[acme]` table, checked.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use lbl5::url::{Scheme, Url};
use rustls::ClientConfig;
use toml::Spanned;

use super::check::{Checked, patterns};
use super::trust::trust;
use super::{ConfigError, file};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const STATE_DIR: &str = "/var/lib/lbl5/acme";

#[derive(Clone, Debug)]
pub struct Acme {
    /// The URL of the certificate authority's directory.
    pub directory: String,
    pub trust: Arc<ClientConfig>,
    /// `mailto:` URLs.
    pub contact: Vec<String>,
    pub state_dir: PathBuf,
    pub challenge: file::Challenge,
    /// The wait after a first failure.
    pub retry_interval: Duration,
}

impl Acme {
    pub(super) fn check(written: file::Acme, folder: &Path) -> Checked<Self> {
        if !written.accept_terms {
            return Err(ConfigError::new(
                "has a site with `acme = true`; read the certificate authority's terms of service, \
                 and set `accept_terms = true` under [acme]",
            ));
        }
        let is_https = |url: &&Spanned<String>| {
            let text = url.get_ref().as_bytes();
            text.iter().all(u8::is_ascii_graphic)
                && Url::parse_any_scheme(text).is_some_and(|it| it.scheme() == Scheme::Https)
        };
        if let Some(url) = written.directory.as_ref().filter(|url| !is_https(url)) {
            return Err(ConfigError::at(url, "write the https:// URL of an ACME directory"));
        }
        let roots = written.directory_ca.as_ref().map(|path| folder.join(path.get_ref()));
        let trust = trust(roots.as_deref()).map_err(|problem| match &written.directory_ca {
            Some(path) => ConfigError::at(path, problem),
            None => ConfigError::new(problem),
        })?;
        let contact = patterns(written.contact, |text| {
            let address = text.trim().trim_start_matches("mailto:");
            let is_address = address.contains('@') && !address.contains([' ', ',', '?']);
            is_address.then(|| format!("mailto:{address}")).ok_or("write one email address")
        })?;
        Ok(Self {
            directory: written.directory.map_or(LETS_ENCRYPT.into(), Spanned::into_inner),
            trust,
            contact,
            state_dir: folder.join(written.state_dir.unwrap_or(STATE_DIR.into())),
            challenge: written.challenge,
            retry_interval: written.retry_interval,
        })
    }
}
