//! A certificate that the switch presents, with its chain and its key.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, X509Certificate};

use super::pem::Pem;

/// The ciphers and the key exchanges, for both sides of the switch.
pub fn crypto() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

#[derive(Debug)]
pub struct Certificate {
    /// What messages and metrics call it.
    pub name: String,
    pub key: Arc<CertifiedKey>,
    pub valid_from: SystemTime,
    pub expires: SystemTime,
    /// What is wrong with the chain. Most clients bear it.
    pub flaw: Option<String>,
    /// In lower case.
    hosts: Vec<String>,
}

impl Certificate {
    /// With no `key`, the key is in the certificate's file.
    pub fn read(chain: &Path, key: Option<&Path>) -> Result<Self, String> {
        let chain = Pem::read(chain)?;
        let key = key.map(Pem::read).transpose()?;
        Self::from_pem(&chain, key.as_ref().unwrap_or(&chain))
    }

    pub fn from_pem(chain_file: &Pem, key_file: &Pem) -> Result<Self, String> {
        let name = &chain_file.name;
        let key_name = &key_file.name;
        let chain = chain_file.certificates()?;
        let parsed: Option<Vec<_>> =
            chain.iter().map(|der| Some(X509Certificate::from_der(der).ok()?.1)).collect();
        let parsed = parsed.ok_or_else(|| chain_file.damaged())?;
        let key = key_file.key()?.ok_or_else(|| {
            format!("{key_name} has no private key; set `key` to the file that has it")
        })?;
        let key = any_supported_type(&key).map_err(|_| {
            format!(
                "the key in {key_name} cannot be used; it must be RSA of 2048 to 8192 bits, \
                 ECDSA on P-256, P-384 or P-521, or Ed25519"
            )
        })?;
        let has_key = |certificate: &X509Certificate<'_>| {
            key.public_key().is_some_and(|public| *public == *certificate.public_key().raw)
        };
        let leaf = match parsed.iter().position(has_key) {
            Some(0) => &parsed[0],
            Some(position) => {
                return Err(format!(
                    "the chain in {name} is out of order: the key's certificate is number {}; put it \
                     first, and each issuer after what it signed",
                    position + 1
                ));
            }
            None => {
                return Err(format!(
                    "the key in {key_name} does not match the certificate in {name}; give the key \
                     that it was issued for"
                ));
            }
        };
        Ok(Self {
            name: name.clone(),
            valid_from: system_time(leaf.validity().not_before),
            expires: system_time(leaf.validity().not_after),
            flaw: chain_flaw(name, &parsed),
            hosts: hosts(leaf),
            key: CertifiedKey::new(chain.clone(), key).into(),
        })
    }

    /// Whether a client would accept it for `host`. A wildcard is covered only by the same wildcard.
    pub fn covers(&self, host: &str) -> bool {
        let parent = host.split_once('.').map(|(_, parent)| parent);
        let is_wildcard = |own: &str| own.strip_prefix("*.").is_some_and(|it| Some(it) == parent);
        self.hosts.iter().any(|own| own == host || is_wildcard(own))
    }

    /// Its hosts, for a message.
    pub fn hosts_in_words(&self) -> String {
        match self.hosts.as_slice() {
            [] => "no host, since it has no subjectAltName".into(),
            hosts => hosts.join(", ").escape_debug().to_string(),
        }
    }

    pub fn lifetime(&self) -> Duration {
        self.expires.duration_since(self.valid_from).unwrap_or_default()
    }

    pub fn time_left(&self, now: SystemTime) -> Duration {
        self.expires.duration_since(now).unwrap_or_default()
    }
}

fn system_time(time: ASN1Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or_default())
}

fn hosts(leaf: &X509Certificate<'_>) -> Vec<String> {
    let names = leaf.subject_alternative_name().ok().flatten();
    let host = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
        GeneralName::IPAddress(&[a, b, c, d]) => Some(format!("{a}.{b}.{c}.{d}")),
        GeneralName::IPAddress(bytes) => {
            Some(format!("[{}]", std::net::Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?)))
        }
        _ => None,
    };
    names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect()
}

/// Each certificate must have signed one that stands before it. That allows for cross-signing.
fn chain_flaw(name: &str, chain: &[X509Certificate<'_>]) -> Option<String> {
    let has_signed = |issuer: usize, others: &[X509Certificate<'_>]| {
        let subject = chain[issuer].subject();
        others.iter().any(|other| other.issuer() == subject || other.subject() == subject)
    };
    let stray = (1..chain.len()).find(|&index| !has_signed(index, &chain[..index]))?;
    let number = stray + 1;
    Some(match has_signed(stray, &chain[number..]) {
        true => format!(
            "the chain in {name} is out of order: certificate {number} stands before the one that it \
             signed; put each issuer after what it signed"
        ),
        false => format!(
            "the chain in {name} is broken: certificate {number} signed none of the others; remove \
             it, or add the intermediate that is missing"
        ),
    })
}
