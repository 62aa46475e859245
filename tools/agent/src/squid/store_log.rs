//! `time action dir file key status date modified expires type lengths method URL`

use lbl5::url::{Key, Url};

use super::{QUERIES_CUT, id, object, swap_file};
use crate::Agent;
use crate::tail::{number, words};

/// Objects go by directory and file number: an eviction often has no URL, and a refresh may
/// release the old copy after it has stored the new.
pub fn apply(agent: &Agent, line: &[u8], folders: usize) {
    let words: Vec<&[u8]> = words(line).collect();
    let hex = |word: &[u8]| u128::from_str_radix(str::from_utf8(word).ok()?, 16).ok();
    let [time, action, folder, file, squid_key, _, _, _, expires, kind, .., method, url] =
        words[..]
    else {
        return agent.complain(
            "a line is not from store.log; give --store-log the file of cache_store_log",
            line,
        );
    };
    // What was never on disk has -1 for its directory.
    let (Some(folder), Some(file)) = (number::<usize>(folder), hex(file)) else { return };
    if folder >= folders {
        return agent.complain("Squid has another cache_dir; give --cache-dir once for each", line);
    }
    let id = id(folder, file as u32);
    let stored = || {
        let url_text = Some(url).filter(|_| {
            action == b"SWAPOUT" && method == b"GET" && kind != swap_file::VARY_MARKER
        })?;
        let (url, squid_key) =
            (Url::parse(url_text)?, Key::from_bytes(hex(squid_key)?.to_be_bytes()));
        // A variant's own key is not its URL's, so Squid's is only the second best.
        let is_cut = url.query() == Some(b"") && url.key() != squid_key;
        if is_cut {
            agent.complain(QUERIES_CUT, url_text);
        }
        Some(object(
            if is_cut { squid_key } else { url.key() },
            number::<f64>(time)? as i64,
            number(expires)?,
        ))
    };
    match stored() {
        Some(object) => agent.inventory.lock().insert(id, object),
        None if action != b"SWAPIN" => agent.inventory.lock().remove(id),
        None => {}
    }
}
