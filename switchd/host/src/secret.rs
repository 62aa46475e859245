//! The file that holds the shared key.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use lbl5::icp::SharedKey;

const MAX_FILE_BYTES: u64 = 4096;

pub fn read_key(path: &Path) -> Result<SharedKey, String> {
    let mut contents = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut contents))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if contents.starts_with(b"\xff\xfe") && contents.ends_with(b"\0") {
        let path = path.display();
        tracing::warn!(
            "{path} looks like UTF-16, which is another key than the same text in UTF-8"
        );
    }
    SharedKey::from_file_contents(&contents).map_err(|error| error.to_string())
}
