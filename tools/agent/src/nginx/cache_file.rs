//! The start of an nginx cache file, as a 64-bit nginx writes it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const VERSION: u64 = 5;
const EXPIRY_AT: usize = 8;
const RESPONSE_OFFSET_AT: usize = 54;
const KEY_AT: usize = 336;
const KEY_MARK: &[u8] = b"\nKEY: ";
const USUAL_LEN: usize = 1024;
const STATUS_LINE_START: usize = "HTTP/1.1 206".len();

pub struct CacheFile {
    pub key: Vec<u8>,
    pub expires: i64,
    /// Set if the file is one slice of its object.
    pub is_part: bool,
}

impl CacheFile {
    /// Returns `None` if the file is in some other format.
    pub fn read(path: &Path) -> io::Result<Option<Self>> {
        Self::read_from(File::open(path)?)
    }

    pub fn read_from(mut file: impl Read) -> io::Result<Option<Self>> {
        let mut bytes = Vec::with_capacity(USUAL_LEN);
        (&mut file).take(USUAL_LEN as u64).read_to_end(&mut bytes)?;
        let Some(response_at) =
            field(&bytes, RESPONSE_OFFSET_AT).map(u16::from_ne_bytes).map(usize::from)
        else {
            return Ok(None);
        };
        file.take((response_at + STATUS_LINE_START).saturating_sub(bytes.len()) as u64)
            .read_to_end(&mut bytes)?;
        Ok(Self::parse(&bytes, response_at))
    }

    fn parse(bytes: &[u8], response_at: usize) -> Option<Self> {
        field(bytes, 0).filter(|&version| u64::from_ne_bytes(version) == VERSION)?;
        Some(Self {
            key: bytes
                .get(KEY_AT..response_at)?
                .strip_prefix(KEY_MARK)?
                .strip_suffix(b"\n")?
                .to_vec(),
            expires: i64::from_ne_bytes(field(bytes, EXPIRY_AT)?),
            is_part: bytes
                .get(response_at..response_at + STATUS_LINE_START)
                .is_some_and(|start| start.ends_with(b" 206")),
        })
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}
