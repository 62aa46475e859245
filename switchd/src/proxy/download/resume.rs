//! Fetches the rest of a body that a cache has cut.

use std::cell::Cell;
use std::ops::Range;
use std::pin::pin;

use lbl5::http::{ContentRange, Representation, RequestHead, ResponseHead};

use super::piece::Piece;
use super::{Download, head_of_fetches};
use crate::proxy::request::Request;
use crate::proxy::restate::limits_for;
use crate::proxy::{Outcome, Proxy, ResponseWriter};
use crate::upstream::Dial;

/// A response that could go on from another server.
pub(in crate::proxy) struct Interrupted {
    version: Representation,
    /// The bytes of the file that the client has not been sent.
    missing: Range<u64>,
    is_encoded: bool,
}

impl Interrupted {
    /// For the response with this head, after `sent` bytes of its body. `None` if no validator could
    /// prove that another server has the same object.
    pub fn of(head: &[u8], sent: u64) -> Option<Self> {
        let response = ResponseHead::parse(head, "GET", limits_for(head)).ok()??;
        let ContentRange { range, total } = ContentRange::of_response(&response)?;
        let version = Representation::of(&response.fields, total);
        version.is_provable().then(|| Self {
            version,
            missing: range.start.saturating_add(sent)..range.end,
            is_encoded: response.fields.get("content-encoding").is_some(),
        })
    }

    pub fn total(&self) -> u64 {
        self.version.total()
    }
}

pub(in crate::proxy) async fn resume<C: ResponseWriter, D: Dial>(
    proxy: &mut Proxy<'_, C, D>,
    request: &Request<'_, D::Stream>,
    Interrupted { version, missing, is_encoded }: Interrupted,
) -> Outcome<D::Stream> {
    // A cache may have had a plain copy of what the origin would compress for this client.
    let text = head_of_fetches(request.head, if is_encoded { &[] } else { &["Accept-Encoding"] });
    let Ok(Some(head)) = &RequestHead::parse(&text, limits_for(&text)) else { return Outcome::Cut };
    let download = Download {
        context: proxy.context,
        connector: proxy.connector,
        client: proxy.downstream,
        plan: request.plan,
        head,
        slicing: None.into(),
        has_mirrors: false,
        version: version.into(),
        first_response: Cell::new(None),
    };
    proxy.context.generation.metrics.resumptions.inc();
    proxy.context.log.note(|it| it.attempts += 1);
    let piece = Piece::new(missing, None);
    let excluded = request.attempts.borrow().excluded();
    let result =
        download.take_turn(&mut proxy.watchdog, &piece, pin!(download.run(&piece, excluded))).await;
    download.finish(result.map(drop))
}
