//! The values that operators give to flags.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use lbl5::icp::SharedKey;

/// Reads a flag's time. The bound keeps every deadline far from overflow.
pub fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let year = Duration::from_secs(366 * 24 * 3600);
    let time = humantime::parse_duration(text).ok().filter(|time| *time <= year);
    time.ok_or("write a time of at most a year, with its unit, like 250ms or 10s")
}

pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    let bytes = text.trim().parse::<ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
    bytes
        .filter(|&bytes| bytes >= 1000)
        .ok_or("write a size of at least 1KB, with its unit, like 512MiB or 2GB")
}

/// Reads the shared key from the file that a flag names.
pub fn read_key(path: &Path) -> anyhow::Result<SharedKey> {
    l5_host::secret::read_key(path)
        .map_err(anyhow::Error::msg)
        .with_context(|| format!("cannot use the key in {}", path.display()))
}
