//! The file that holds the admin token.

use std::fmt;
use std::path::Path;

use subtle::ConstantTimeEq;

use super::read_text;

const MAX_FILE_BYTES: u64 = 4096;
const MIN_TOKEN_LEN: usize = 16;

/// The secret that lets a client on another host change the switch.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    pub fn read(path: &Path) -> Result<Self, String> {
        let contents = read_text(path, MAX_FILE_BYTES).map_err(|error| unreadable(path, &error))?;
        let token = contents.trim_ascii();
        if token.len() < MIN_TOKEN_LEN || !token.iter().all(u8::is_ascii_graphic) {
            return Err(format!(
                "a token is one word of at least {MIN_TOKEN_LEN} ASCII characters; make one with: \
                 head -c 32 /dev/urandom | base64"
            ));
        }
        Ok(Self(String::from_utf8_lossy(token).into_owned()))
    }

    pub fn is(&self, offered: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(offered).into()
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

fn unreadable(path: &Path, error: &std::io::Error) -> String {
    format!("cannot read {}: {error}", path.display())
}
