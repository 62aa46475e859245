//! ACME's folder. docs/guides/acme.md gives the format, which every later release must open.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lbl5::url::Url;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tracing::warn;

use crate::certificates::{AcmeState, PendingChallenge};
use crate::config::{Acme, Certificate, Pem};

const VERSION: &str = "1";
const VERSION_FILE: &str = "version";
const ACCOUNT_KEY_FILE: &str = "account.key";
const CHALLENGES_FILE: &str = "challenges.json";
const LOCK_FILE: &str = "lock";

/// These follow a site's name. That comes from the config, and has no `/`.
const CERTIFICATE_SUFFIX: &str = ".pem";
const FAILURE_SUFFIX: &str = ".failure";

#[derive(Clone)]
pub(super) struct Store {
    root: PathBuf,
    /// Each directory has a folder of its own, so a trial's certificates are not taken for real ones.
    folder: PathBuf,
}

/// A site's last failed order.
#[derive(Deserialize, Serialize)]
pub(super) struct Failure {
    pub hosts: Vec<String>,
    /// How many have failed in a row.
    pub count: u32,
    /// In seconds since 1970.
    retry_at: u32,
    problem: String,
}

#[derive(Deserialize, Serialize)]
pub(super) struct Challenge {
    pub token: String,
    pub key_authorization: String,
}

/// By host.
pub(super) type Challenges = BTreeMap<String, Challenge>;

impl Failure {
    pub fn new(hosts: Vec<String>, count: u32, retry_at: SystemTime, problem: String) -> Self {
        let seconds = retry_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        Self { hosts, count, retry_at: seconds.try_into().unwrap_or(u32::MAX), problem }
    }

    pub fn retry_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.retry_at.into())
    }
}

impl Store {
    pub fn of(Acme { state_dir, directory, .. }: &Acme) -> Self {
        let host = Url::parse_any_scheme(directory.as_bytes()).map(|url| url.authority().host());
        let name =
            format!("{}-{:08x}", host.unwrap_or_default(), crc32fast::hash(directory.as_bytes()));
        Self { root: state_dir.clone(), folder: state_dir.join(name) }
    }

    /// A shared folder can hang, and must not hold up the reports and the admin port.
    pub async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let store = self.clone();
        tokio::task::spawn_blocking(move || work(&store)).await?
    }

    pub fn create(&self) -> io::Result<()> {
        let path = self.root.join(VERSION_FILE);
        let version = optional(fs::read_to_string(&path)).map_err(naming(&path))?;
        if let Some(other) = version.as_deref().map(str::trim).filter(|it| *it != VERSION) {
            return Err(io::Error::other(format!(
                "{} says {other:?}, and this release reads version {VERSION}; use a later release, or \
                 another folder",
                path.display()
            )));
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)
            .map_err(naming(&self.folder))?;
        if version.is_none() {
            replace(&path, format!("{VERSION}\n").as_bytes())?;
        }
        Ok(())
    }

    /// Differs whenever some file has been written.
    pub fn listing(&self) -> io::Result<BTreeMap<OsString, (u64, i64, i64)>> {
        let entries = fs::read_dir(&self.folder).map_err(naming(&self.folder))?.flatten();
        let describe = |entry: fs::DirEntry| {
            let file = entry.metadata().ok()?;
            Some((entry.file_name(), (file.ino(), file.mtime(), file.mtime_nsec())))
        };
        Ok(entries.filter_map(describe).collect())
    }

    /// A certificate that cannot be read is left out, and so is ordered again.
    pub fn read(&self) -> io::Result<AcmeState> {
        let mut state = AcmeState::default();
        for file in self.listing()?.keys().filter_map(|name| name.to_str()) {
            if let Some(site) = file.strip_suffix(CERTIFICATE_SUFFIX) {
                match Certificate::read(&self.folder.join(file), None) {
                    Ok(certificate) => drop(state.issued.insert(site.into(), certificate.into())),
                    Err(problem) => warn!("a certificate of ACME's is left out: {problem}"),
                }
            } else if let Some(site) = file.strip_suffix(FAILURE_SUFFIX) {
                state.problems.extend(self.failure(site).map(|it| (site.into(), it.problem)));
            }
        }
        for (host, Challenge { token, key_authorization }) in
            self.json::<Challenges>(CHALLENGES_FILE).unwrap_or_default()
        {
            if let Some(certificate) = challenge_certificate(&host, &key_authorization) {
                state.challenges.insert(
                    host,
                    PendingChallenge { token, key_authorization, certificate }.into(),
                );
            }
        }
        Ok(state)
    }

    /// `None` if another process has the lock. It is held until the file is dropped.
    pub fn try_lock(&self) -> io::Result<Option<File>> {
        self.create()?;
        let path = self.folder.join(LOCK_FILE);
        let file = File::options().append(true).create(true).open(&path).map_err(naming(&path))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(naming(&path)(error)),
        }
    }

    /// The key is the account: a certificate authority finds the one by the other. It is made if
    /// there is none.
    pub fn account_key(&self) -> io::Result<PrivateKeyDer<'static>> {
        let path = self.folder.join(ACCOUNT_KEY_FILE);
        if !path.try_exists()? {
            replace(&path, new_key().map_err(io::Error::other)?.serialize_pem().as_bytes())?;
        }
        let pem = Pem::read(&path).map_err(io::Error::other)?;
        pem.key().and_then(|key| key.ok_or_else(|| pem.damaged())).map_err(io::Error::other)
    }

    pub fn failure(&self, site: &str) -> Option<Failure> {
        self.json(&format!("{site}{FAILURE_SUFFIX}"))
    }

    pub fn write_failure(&self, site: &str, failure: &Failure) -> io::Result<()> {
        replace(&self.folder.join(format!("{site}{FAILURE_SUFFIX}")), &serde_json::to_vec(failure)?)
    }

    pub fn write_challenges(&self, challenges: &Challenges) -> io::Result<()> {
        replace(&self.folder.join(CHALLENGES_FILE), &serde_json::to_vec(challenges)?)
    }

    /// `pem` has the key and the chain, so that the two are replaced together.
    pub fn write_certificate(&self, site: &str, pem: &str) -> io::Result<()> {
        replace(&self.folder.join(format!("{site}{CERTIFICATE_SUFFIX}")), pem.as_bytes())?;
        optional(fs::remove_file(self.folder.join(format!("{site}{FAILURE_SUFFIX}")))).map(drop)
    }

    fn json<T: DeserializeOwned>(&self, file: &str) -> Option<T> {
        serde_json::from_reader(io::BufReader::new(File::open(self.folder.join(file)).ok()?)).ok()
    }
}

/// P-256 is what instant-acme signs with, and the cheapest for handshakes.
pub(super) fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

/// No reader ever sees half a file, not even after a crash. Only the owner can read it.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let write = || {
        let folder = path.parent().unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(naming(path))
}

fn optional<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// The certificate that answers a `tls-alpn-01` challenge (RFC 8737, section 3).
fn challenge_certificate(host: &str, key_authorization: &str) -> Option<Arc<CertifiedKey>> {
    let mut parameters = CertificateParams::new([host.to_owned()]).ok()?;
    parameters.custom_extensions =
        vec![CustomExtension::new_acme_identifier(&Sha256::digest(key_authorization))];
    let key = new_key().ok()?;
    let certificate = parameters.self_signed(&key).ok()?;
    let key = any_supported_type(&PrivateKeyDer::Pkcs8(key.serialize_der().into())).ok()?;
    Some(CertifiedKey::new(vec![certificate.into()], key).into())
}
