//! A certificate authority, and the TLS that trusts it.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, SupportedProtocolVersion,
};
use tempfile::TempDir;

use crate::{PATIENCE, Wire};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// It signs through an intermediate, as public ones do.
pub struct Authority {
    folder: TempDir,
    root: CertifiedIssuer<'static, KeyPair>,
    intermediate: CertifiedIssuer<'static, KeyPair>,
}

/// The files of a certificate. `chain` has the intermediate too.
#[derive(Clone)]
pub struct Identity {
    pub chain: PathBuf,
    pub key: PathBuf,
}

/// It keeps its sessions, and so resumes them.
#[derive(Clone)]
pub struct TlsClient(Arc<ClientConfig>);

fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn days_from_now(days: i32) -> SystemTime {
    SystemTime::now() - 10 * DAY + (10 + days).unsigned_abs() * DAY
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

impl Default for Authority {
    fn default() -> Self {
        let named = |name: &str| {
            let mut parameters = CertificateParams::default();
            parameters
                .distinguished_name
                .push(DnType::CommonName, format!("{name} {}", fastrand::u32(..)));
            parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            parameters
        };
        let root = CertifiedIssuer::self_signed(named("Test root"), new_key()).unwrap();
        let intermediate =
            CertifiedIssuer::signed_by(named("Test issuer"), new_key(), &root).unwrap();
        let authority = Self { folder: TempDir::new().unwrap(), root, intermediate };
        std::fs::set_permissions(&authority.folder, PermissionsExt::from_mode(0o755)).unwrap();
        std::fs::write(authority.root_file(), authority.root.pem()).unwrap();
        authority
    }
}

impl Authority {
    pub fn root_file(&self) -> PathBuf {
        self.path("root.pem")
    }

    /// A place for a file, which lasts as long as the authority.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `hosts` are separated by spaces. A second call for the same hosts replaces the files.
    pub fn issue(&self, hosts: &str) -> Identity {
        self.issue_for(hosts, SystemTime::now() + 80 * DAY, &new_key())
    }

    pub fn issue_until(&self, hosts: &str, days: i32) -> Identity {
        self.issue_for(hosts, days_from_now(days), &new_key())
    }

    /// `key` is in PKCS#8.
    pub fn issue_to(&self, hosts: &str, key: &str) -> Identity {
        self.issue_for(hosts, SystemTime::now() + 80 * DAY, &KeyPair::from_pem(key).unwrap())
    }

    /// As `openssl req -x509` makes it: marked as an authority's.
    pub fn self_signed(&self, host: &str, days: i32) -> Identity {
        let mut parameters = CertificateParams::new([host.into()]).unwrap();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.not_after = days_from_now(days).into();
        let key = new_key();
        self.save(&format!("self-{host}{days}"), &parameters.self_signed(&key).unwrap().pem(), &key)
    }

    fn issue_for(&self, hosts: &str, end: SystemTime, key: &KeyPair) -> Identity {
        let names: Vec<String> = hosts.split(' ').map(Into::into).collect();
        let mut parameters = CertificateParams::new(names.clone()).unwrap();
        parameters.distinguished_name.push(DnType::CommonName, &names[0]);
        parameters.not_before = (end - 90 * DAY).into();
        parameters.not_after = end.into();
        let leaf = parameters.signed_by(key, &self.intermediate).unwrap();
        self.save(&hosts.replace(['*', ' '], "_"), &(leaf.pem() + &self.intermediate.pem()), key)
    }

    fn save(&self, stem: &str, chain: &str, key: &KeyPair) -> Identity {
        let identity = Identity {
            chain: self.path(&format!("{stem}.pem")),
            key: self.path(&format!("{stem}.key")),
        };
        std::fs::write(&identity.chain, chain).unwrap();
        std::fs::write(&identity.key, key.serialize_pem()).unwrap();
        identity
    }

    /// A client of HTTP/1.1.
    pub fn client(&self) -> TlsClient {
        TlsClient::trusting(&self.root.pem(), rustls::ALL_VERSIONS)
    }

    pub fn client_of_tls12(&self) -> TlsClient {
        TlsClient::trusting(&self.root.pem(), &[&rustls::version::TLS12])
    }
}

impl Identity {
    /// The two settings, for a listener or a site.
    pub fn settings(&self) -> String {
        format!("certificate = {:?}\nkey = {:?}", self.chain, self.key)
    }

    pub fn leaf(&self) -> Vec<u8> {
        CertificateDer::from_pem_file(&self.chain).unwrap().to_vec()
    }

    pub(crate) fn server(&self) -> Arc<ServerConfig> {
        let chain =
            CertificateDer::pem_file_iter(&self.chain).unwrap().map(Result::unwrap).collect();
        let builder =
            ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        let key = PrivateKeyDer::from_pem_file(&self.key).unwrap();
        builder.unwrap().with_no_client_auth().with_single_cert(chain, key).unwrap().into()
    }
}

impl TlsClient {
    pub fn trusting(root: &str, versions: &[&'static SupportedProtocolVersion]) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(root.as_bytes()).unwrap()).unwrap();
        let builder =
            ClientConfig::builder_with_provider(crypto()).with_protocol_versions(versions);
        Self(builder.unwrap().with_root_certificates(roots).with_no_client_auth().into())
    }

    /// The same client, which asks for these protocols by ALPN.
    pub fn offering(&self, protocols: &[&str]) -> Self {
        let mut config = ClientConfig::clone(&self.0);
        config.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
        Self(config.into())
    }

    /// The wire's requests have `name` as their host. An address as the name sends none in TLS.
    #[track_caller]
    pub fn connect(&self, address: SocketAddr, name: &str) -> Wire {
        self.try_connect(address, name).unwrap()
    }

    pub fn try_connect(&self, address: SocketAddr, name: &str) -> std::io::Result<Wire> {
        self.secure(TcpStream::connect_timeout(&address, PATIENCE)?, name)
    }

    pub fn secure(&self, mut socket: TcpStream, name: &str) -> std::io::Result<Wire> {
        let mut session =
            ClientConnection::new(self.0.clone(), name.to_owned().try_into().unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_nodelay(true)?;
        while session.is_handshaking() {
            session.complete_io(&mut socket)?;
        }
        Ok(Wire::over(rustls::StreamOwned::new(session, socket)).to_host(name))
    }
}
