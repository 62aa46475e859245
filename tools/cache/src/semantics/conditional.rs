//! Evaluates a client's conditions against a stored response (RFC 9111, section 4.3.2).

use http::header::{DATE, ETAG, HeaderMap, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use l5_http::fields::opaque;
use lbl5::http::entity_tags;

use super::date;

pub fn is_not_modified(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        let ours = stored.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        let mut theirs =
            request.get_all(IF_NONE_MATCH).iter().flat_map(|line| entity_tags(line.as_bytes()));
        return theirs.any(|tag| tag == b"*" || Some(opaque(tag)) == ours);
    }
    date(request, IF_MODIFIED_SINCE).is_some_and(|theirs| {
        date(stored, LAST_MODIFIED)
            .or_else(|| date(stored, DATE))
            .is_some_and(|ours| ours <= theirs)
    })
}
