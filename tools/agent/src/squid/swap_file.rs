//! The start of a ufs swap file: a marker, a length, then records of type, length and value.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use lbl5::url::Url;

use super::object;
use crate::inventory::Object;
use crate::tail::contains;

/// The content type of the marker that Squid stores under a URL's own key. The marker outlives all
/// the variants.
pub const VARY_MARKER: &[u8] = b"x-squid-internal/vary";

const MAGIC: u8 = 3;
const KEY: u8 = 3;
const URL: u8 = 4;
const VARY_SELECTOR: u8 = 8;
const TIMES: u8 = 9;

/// Room for the longest URL that Squid takes, and the start of the response.
const READ_LEN: u64 = 12 * 1024;
const MARKER_HEAD_LEN: usize = 300;

/// Where one `cache_dir` keeps each file.
pub struct Layout {
    folder: PathBuf,
    /// The numbers of first-level and second-level directories.
    levels: [u32; 2],
}

impl Layout {
    pub fn of_each(folders: &[PathBuf]) -> Vec<Self> {
        let count = |parent: &Path| {
            (1..).find(|number| !parent.join(format!("{number:02X}")).is_dir()).unwrap_or(1)
        };
        folders
            .iter()
            .map(|folder| Self {
                folder: folder.clone(),
                levels: [count(folder), count(&folder.join("00"))],
            })
            .collect()
    }

    pub fn path(&self, file: u32) -> PathBuf {
        let [first, second] = self.levels;
        self.folder.join(format!(
            "{:02X}/{:02X}/{file:08X}",
            file / second / second % first,
            file / second % second
        ))
    }
}

/// Returns `None` unless the file holds the response to a GET.
pub fn read(path: &Path) -> io::Result<Option<Object>> {
    let mut bytes = Vec::with_capacity(READ_LEN as usize);
    File::open(path)?.take(READ_LEN).read_to_end(&mut bytes)?;
    Ok(parse(&bytes))
}

pub fn parse(bytes: &[u8]) -> Option<Object> {
    let (MAGIC, len, _) = tagged(bytes)? else { return None };
    let (header, response) = bytes.split_at_checked(len)?;
    let mut records = header.get(5..)?;
    let mut fields = [None; 16];
    while let Some((kind, len, rest)) = tagged(records) {
        let value;
        (value, records) = rest.split_at_checked(len)?;
        fields.get_mut(usize::from(kind)).into_iter().for_each(|field| *field = Some(value));
    }
    let field = |kind: u8| fields[usize::from(kind)];
    let key = Url::parse_any_scheme(field(URL)?.strip_suffix(&[0])?)?.key();
    // A response to HEAD has a different key from its URL, and so has a variant.
    let is_get = field(KEY)? == key.to_bytes() || field(VARY_SELECTOR).is_some();
    let is_marker = contains(response.get(..MARKER_HEAD_LEN).unwrap_or(response), VARY_MARKER);
    let [stored, _, expires, ..] = *field(TIMES)?.as_chunks().0 else { return None };
    (is_get && !is_marker)
        .then(|| object(key, i64::from_ne_bytes(stored), i64::from_ne_bytes(expires)))
}

fn tagged(bytes: &[u8]) -> Option<(u8, usize, &[u8])> {
    let (&[kind, len @ ..], rest) = bytes.split_first_chunk::<5>()?;
    Some((kind, u32::from_ne_bytes(len) as usize, rest))
}
