//! The client of one fetch. It lets through only bytes of the download's own version.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::Instant;

use lbl5::http::{
    BodyTracker, ContentRange, FieldEdit, MIRROR_FIELD, Representation, ResponseHead, SLICE_FIELD,
};

use super::Download;
use super::piece::Piece;
use crate::io::{Buffer, Relay, RelayError, Transport};
use crate::proxy::miss::{may_be_personal, mirror_name, says};
use crate::proxy::part::{Part, Responder};
use crate::proxy::restate::RestatedHead;
use crate::proxy::{Downstream, HeadOptions, ResponseBody};
use crate::upstream::Dial;

pub(super) struct Receiver<'a, D: Dial> {
    download: &'a Download<'a, D>,
    piece: &'a Piece,
    part: &'a Part,
    rejection: Cell<Option<Rejection>>,
}

#[derive(Clone, Copy)]
pub(super) enum Rejection {
    /// The cache was asked by a slice's URL, and no parent listener has marked the response.
    NotThroughParent,
    /// A response with this status lacks the bytes, or could not be joined to others.
    NoPart(u16),
    OtherVersion,
}

impl<'a, D: Dial> Receiver<'a, D> {
    pub fn new(download: &'a Download<'a, D>, piece: &'a Piece, part: &'a Part) -> Self {
        Self { download, piece, part, rejection: Cell::new(None) }
    }

    pub fn rejection(&self) -> Option<Rejection> {
        self.rejection.get()
    }

    /// Gives the bytes of the file that the body has.
    fn check(
        &self,
        response: &ResponseHead<'_>,
        edits: &[FieldEdit<'_>],
    ) -> Result<Range<u64>, Rejection> {
        let Self { download, piece, part, .. } = *self;
        let fields = &response.fields;
        // A cache may make any other error by itself, and a client could have it do so.
        let is_origins = matches!(response.status, 200..=399 | 401 | 403 | 404 | 410)
            && fields.get("x-squid-error").is_none();
        if part.was_asked_by_url() && is_origins && fields.get(SLICE_FIELD).is_none() {
            return Err(Rejection::NotThroughParent);
        }
        let no_part = Rejection::NoPart(response.status);
        let ContentRange { range, total } = match part.content_of(response) {
            Some(content) => content,
            // The file has become shorter.
            None if response.status == 416 && download.version.get().is_some() => {
                return Err(Rejection::OtherVersion);
            }
            None => return Err(no_part),
        };
        if download.slicing.get().is_some_and(|it| range.end - range.start > it.size()) {
            return Err(no_part);
        }
        let has_mirrors = download.has_mirrors;
        let is_direct = part.responder.get().cache.is_none()
            && download.plan.keyed.as_ref().is_some_and(|it| !it.rule.follows_redirects);
        let own_mirror = is_direct.then(|| mirror_name(download.plan.url));
        let mirror = own_mirror.as_ref().map(String::as_bytes).or(fields.get(MIRROR_FIELD));
        let version = Representation::of(fields, total).of_mirror(mirror);
        let has_bytes = range.contains(&piece.missing().start) || piece.missing().start >= total;
        match download.version.get() {
            Some(_) if !download.accepts(&version) => {
                return Err(Rejection::OtherVersion);
            }
            _ if !has_bytes => return Err(no_part),
            Some(_) => {}
            None => {
                // If one response has all that is needed, there is nothing to join or to prove.
                let is_all = range == (0..total)
                    && piece.missing().start == 0
                    && piece.missing().end >= total;
                let is_plain = response.fields.get("content-encoding").is_none();
                if !is_plain || !(version.is_provable() || has_mirrors || is_all) {
                    return Err(no_part);
                }
                piece.end_at(total);
                download.version.get_or_init(|| version.clone());
                download
                    .first_response
                    .set(Some((RestatedHead::new(response, None, edits), part.responder.get())));
            }
        }
        let Responder { cache, was_hit, .. } = part.responder.get();
        let was_hit = was_hit == Some(true);
        if !was_hit {
            download.note_miss();
        }
        let is_for_all = cache.is_some()
            && (was_hit || says(response, &["max-age", "s-maxage"]))
            && !may_be_personal(response);
        piece.note_response(is_for_all.then_some((version, was_hit)));
        Ok(range)
    }

    /// Hands the piece what is in `received`. `offset` is where in the file that begins.
    fn pass_on(
        &self,
        received: &mut Buffer,
        body: &mut BodyTracker,
        offset: &mut u64,
    ) -> Result<(), RelayError> {
        let len = received.len();
        if len > 0 && len as u64 <= body.data_ahead() && self.piece.try_take(*offset, received) {
            body.skip_data(len);
            *offset += len as u64;
            return Ok(());
        }
        let scanned = body.scan(received, |data| {
            self.piece.keep(*offset, data);
            *offset = offset.saturating_add(data.len() as u64);
        });
        received.consume(scanned.map_err(|_| RelayError::Malformed)?);
        Ok(())
    }
}

impl<D: Dial> Downstream for Receiver<'_, D> {
    type Head = Option<Range<u64>>;

    async fn send_request(
        &self,
        head: Buffer,
        server: &impl Transport,
        _: &Relay<'_>,
    ) -> Result<(), RelayError> {
        server.send(&head, &[]).await.map_err(|_| RelayError::Sink)
    }

    fn encode_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Self::Head {
        let checked = (!response.is_interim()).then(|| self.check(response, options.fields))?;
        checked.inspect_err(|&rejection| self.rejection.set(Some(rejection))).ok()
    }

    async fn send_interim(&self, _: Self::Head) -> io::Result<()> {
        Ok(())
    }

    async fn send_response(
        &self,
        content: Self::Head,
        ResponseBody { server, received, framing }: ResponseBody<'_, impl Transport>,
        relay: Relay<'_>,
    ) -> Result<(), RelayError> {
        let Download { context, client, .. } = *self.download;
        let piece = self.piece;
        let Range { start: mut offset, end } = content.ok_or(RelayError::Sink)?;
        let mut body = BodyTracker::new(framing);
        loop {
            self.pass_on(received, &mut body, &mut offset)?;
            let missing = piece.missing();
            if body.is_done() {
                return Ok(());
            }
            // The rest is not wanted. After the last byte, only a last chunk is worth waiting for.
            if missing.is_empty() && (offset != end || body.data_ahead() > 0) {
                return Err(RelayError::Sink);
            }
            if piece.has_turn() {
                piece.flush(context, client).await?;
                let len = body.data_ahead().min(missing.end - missing.start);
                if let Some(socket) = client.socket().filter(|_| offset == missing.start && len > 0)
                {
                    piece.splice(context, (server, received), socket, len).await?;
                    body.skip_data(len as usize);
                    offset += len;
                    continue;
                }
            }
            tokio::select! {
                biased;
                () = piece.turn(), if !piece.has_turn() => continue,
                readable = server.wait_readable(), if piece.may_read() => readable.map_err(|_| RelayError::Cut)?,
            }
            match server.try_receive(received.tail_for(body.data_ahead())) {
                Ok(1..) => relay.progress.set(Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => return Err(RelayError::Cut),
            }
        }
    }

    fn has_failed(&self) -> bool {
        self.download.client.is_gone()
    }
}
