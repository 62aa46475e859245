//! `time action dir file key status date modified expires type lengths method URL`

use lbl5::url::{Key, Url};

use super::swap_file::{self, Layout};
use super::{id, object};
use crate::Agent;
use crate::tail::{number, words};

/// Objects are identified by directory and file number, because an eviction often has no URL, and a
/// refresh may release the old copy after it has stored the new one.
pub fn apply(agent: &Agent, line: &[u8], layouts: &[Layout]) {
    let words: Vec<&[u8]> = words(line).collect();
    let hex = |word: &[u8]| u128::from_str_radix(str::from_utf8(word).ok()?, 16).ok();
    let [time, action, folder, file, squid_key, _, _, _, expires, kind, .., method, url] =
        words[..]
    else {
        return agent.warn_once(
            "a line is not from store.log; give --store-log the file of cache_store_log",
            line,
        );
    };
    // An object that was never on disk has -1 for its directory.
    let (Some(folder), Some(file)) = (number::<usize>(folder), hex(file)) else { return };
    let Some(layout) = layouts.get(folder) else {
        return agent
            .warn_once("Squid has another cache_dir; give --cache-dir once for each", line);
    };
    let id = id(folder, file as u32);
    let stored = || {
        let url_text = Some(url).filter(|_| {
            action == b"SWAPOUT" && method == b"GET" && kind != swap_file::VARY_MARKER
        })?;
        let url = Url::parse_any_scheme(url_text)?;
        let squid_key = Key::from_bytes(hex(squid_key)?.to_be_bytes());
        // Squid's key for a variant is not the URL's key, so it is used only if the URL was cut.
        let is_cut = url.query() == Some(b"") && url.key() != squid_key;
        if is_cut {
            agent.warn_once(
                "Squid's logs cut URLs at the `?`, which hides requests; set strip_query_terms off",
                url_text,
            );
        }
        Some(object(
            if is_cut { squid_key } else { url.key() },
            number::<f64>(time)? as i64,
            number(expires)?,
        ))
    };
    // The file has the whole URL, and an expiry that allows for the age at which it arrived.
    let from_file = || swap_file::read(&layout.path(file as u32)).ok().flatten();
    match stored().map(|logged| from_file().unwrap_or(logged)) {
        Some(object) => agent.inventory.lock().insert(id, object),
        None if action != b"SWAPIN" => agent.inventory.lock().remove(id),
        None => {}
    }
}
