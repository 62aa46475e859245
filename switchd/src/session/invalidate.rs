//! The two ways in which a request leads to purges: a write, and a client's PURGE.

use std::time::Instant;

use lbl5::http::{Fields, RequestHead};
use lbl5::url::Url;

use super::{Next, Refusal, Session, TEXT};
use crate::io::Transport;
use crate::purge::{invalidate, purge_everywhere};
use crate::shared::Shared;

/// RFC 9111, section 4.4: the target, and what the response names on the same origin.
pub(super) fn after_write(
    shared: &Shared,
    now: Instant,
    target: Url<'_>,
    response: Option<&Fields<'_>>,
) {
    let named = ["location", "content-location"]
        .into_iter()
        .filter_map(|name| target.same_origin_reference(response?.get(name)?));
    // No cache has been asked for an odd URL, and some would choke on a PURGE of one.
    for url in
        named.filter(|url| url.key() != target.key()).chain([target]).filter(|url| !url.is_odd())
    {
        invalidate(shared, now, url);
    }
}

impl<C: Transport> Session<'_, C> {
    pub(super) async fn purge_everywhere(
        &mut self,
        now: Instant,
        head: &RequestHead<'_>,
        url: Url<'_>,
    ) -> Result<Next, Refusal> {
        self.log(|it| it.reason = "purge");
        let (status, lines) =
            purge_everywhere(self.shared, now, url).await.ok_or(Refusal::PurgeBacklog)?;
        Ok(self.answer(status, (TEXT, lines.as_bytes()), Some(head)).await)
    }
}
