//! PEM files, as certificate authorities, editors and `cat` leave them.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::read_text;

/// A bundle of all public roots is about 200 KiB.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// The first byte of a certificate or a key in DER.
const DER_SEQUENCE: u8 = 0x30;

pub struct Pem {
    /// What messages call the file.
    pub name: String,
    text: String,
}

impl Pem {
    pub fn read(path: &Path) -> Result<Self, String> {
        let name = path.display().to_string();
        let bytes = read_text(path, MAX_FILE_BYTES)
            .map_err(|error| format!("cannot read {name}: {error}"))?;
        let pem = Self::new(name, &String::from_utf8_lossy(&bytes));
        if bytes.first() == Some(&DER_SEQUENCE) && !pem.text.contains("-----BEGIN") {
            return Err(format!(
                "{} is binary (DER or PKCS#12); convert it to PEM with openssl",
                pem.name
            ));
        }
        Ok(pem)
    }

    pub fn new(name: String, text: &str) -> Self {
        // `cat` joins the lines of two files if the first has no final line break.
        let text = text.replace("-----BEGIN", "\n-----BEGIN");
        let is_blank = |letter: char| letter.is_whitespace() || letter == '\u{feff}';
        let lines = text.split(['\r', '\n']).map(|line| line.trim_matches(is_blank));
        Self { name, text: lines.flat_map(|line| [line, "\n"]).collect() }
    }

    /// At least one.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let name = &self.name;
        match CertificateDer::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(found) if !found.is_empty() => Ok(found),
            Ok(_) if self.text.contains("CERTIFICATE REQUEST") => {
                Err(format!("{name} is a request for a certificate; give the one that was issued"))
            }
            Ok(_) => Err(format!("{name} has no certificate, which begins with BEGIN CERTIFICATE")),
            Err(_) => Err(self.damaged()),
        }
    }

    /// The first key, in PKCS#8, PKCS#1 or SEC1.
    pub fn key(&self) -> Result<Option<PrivateKeyDer<'static>>, String> {
        if ["BEGIN ENCRYPTED", "4,ENCRYPTED"].iter().any(|mark| self.text.contains(mark)) {
            return Err(format!(
                "the key in {} has a passphrase; remove it with: openssl pkey -in OLD -out NEW",
                self.name
            ));
        }
        let first = PrivateKeyDer::pem_slice_iter(self.text.as_bytes()).next();
        first.transpose().map_err(|_| self.damaged())
    }

    pub fn damaged(&self) -> String {
        format!("{} is damaged or cut short; copy it again", self.name)
    }
}
