//! Assembles a page from a layout of SET and GET instructions (chapter 3 of the fragments paper).

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, HeaderMap, SET_COOKIE};
use http::{Response, StatusCode};
use l5_fragment_protocol::{
    CODING, FIELD, HolderId, Instruction, MAX_NEEDED_BYTES, MAX_NEEDS, Needs, Offer, Reader,
    Recovery,
};
use l5_http::fields::remove_body_fields;
use l5_http::pipe::{Feed, pipe};
use l5_origin_client::{CacheKey, OriginError, RelayedBody};

use crate::assembly::{Assembly, AssemblyError, Event, Language, Scope};
use crate::semantics::Unstorable;
use crate::status::Provenance;

/// A GET in which the cache has offered to assemble the page.
pub struct LayoutOffer {
    assembly: Arc<Assembly>,
    key: CacheKey,
    request: HeaderMap,
    offer: Offer,
}

/// A layout whose first instruction has been read.
struct Layout {
    head: http::response::Parts,
    instructions: Instructions,
    page_len: u64,
    needs: Needs,
}

struct Instructions(RelayedBody, Reader);

enum Opened {
    Page(Layout),
    Recovered(Instructions),
    Other(Response<RelayedBody>),
}

impl LayoutOffer {
    pub fn new(assembly: &Arc<Assembly>, key: &CacheKey, request: &mut HeaderMap) -> Self {
        let hash = blake3::keyed_hash(&assembly.secret, key.site());
        let holder = HolderId(std::array::from_fn(|index| hash.as_bytes()[index]));
        let lacks = assembly.fragments.lock().missing_to_report(holder);
        let offer = Offer { holder, lacks, recovery: None };
        offer.write().into_iter().for_each(|field| drop(request.insert(FIELD, field)));
        Self { assembly: assembly.clone(), key: key.clone(), request: request.clone(), offer }
    }

    /// Assembles the page if the response is a layout. `ask_again` repeats the request, to recover
    /// missing fragments.
    pub async fn assemble<Sent>(
        self,
        response: Response<RelayedBody>,
        ask_again: impl FnOnce(HeaderMap) -> Sent,
    ) -> Result<Response<RelayedBody>, OriginError>
    where
        Sent: Future<Output = Result<Response<RelayedBody>, OriginError>>,
    {
        let layout = match open(response).await.map_err(|error| self.fail(error))? {
            Opened::Other(response) => return Ok(response),
            Opened::Recovered(_) => return Err(self.fail(AssemblyError::Malformed)),
            Opened::Page(layout) => layout,
        };
        let mut needed = self.gather(&layout.needs);
        let missing = (0..=u8::MAX).zip(&needed).filter(|(_, text)| text.is_none());
        let missing: Vec<u8> = missing.map(|(place, _)| place).collect();
        if missing.is_empty() {
            return Ok(self.stream(layout, needed));
        }
        // The client has been sent nothing yet, so another rendering of the page will do as well.
        self.assembly.events[Event::Missing].inc_by(missing.len() as u64);
        let recovery = Some(Recovery { needs: layout.needs.clone(), missing });
        let mut request = self.request.clone();
        let field = Offer { recovery, ..self.offer.clone() }.write();
        request.insert(FIELD, field.ok_or(OriginError::Unusable)?);
        let mut anew = match open(ask_again(request).await?).await.map_err(|it| self.fail(it))? {
            Opened::Recovered(sets) => {
                let recovered = self.recover(sets, &layout.needs, &mut needed).await;
                recovered.map_err(|error| self.fail(error))?;
                return Ok(self.stream(layout, needed));
            }
            Opened::Page(anew) if anew.needs.keys.is_empty() => self.stream(anew, Vec::new()),
            Opened::Page(_) => return Err(self.fail(AssemblyError::Malformed)),
            Opened::Other(response) => response,
        };
        keep_cookies(&layout.head.headers, anew.headers_mut());
        anew.extensions_mut().insert(Unstorable);
        Ok(anew)
    }

    fn gather(&self, needs: &Needs) -> Vec<Option<Bytes>> {
        let scope = self.scope(needs);
        let mut fragments = self.assembly.fragments.lock();
        fragments.note_reported(scope, &self.offer.lacks);
        needs.keys.iter().map(|&key| fragments.get(scope, key)).collect()
    }

    async fn recover(
        &self,
        mut sets: Instructions,
        needs: &Needs,
        needed: &mut [Option<Bytes>],
    ) -> Result<(), AssemblyError> {
        let mut room = MAX_NEEDED_BYTES;
        while let Some(instruction) = sets.next().await? {
            let Instruction::Set(key, text) = instruction else {
                return Err(AssemblyError::Malformed);
            };
            room = room.checked_sub(text.len().max(1)).ok_or(AssemblyError::Malformed)?;
            self.assembly.fragments.lock().set(self.scope(needs), key, &text);
            let places = needs.keys.iter().zip(&mut *needed).filter(|(it, _)| **it == key);
            places.for_each(|(_, place)| *place = Some(text.clone()));
        }
        needed.iter().all(Option::is_some).then_some(()).ok_or(AssemblyError::Malformed)
    }

    fn stream(self, layout: Layout, needed: Vec<Option<Bytes>>) -> Response<RelayedBody> {
        let Layout { mut head, mut instructions, page_len, needs } = layout;
        remove_body_fields(&mut head.headers);
        head.headers.insert(CONTENT_LENGTH, page_len.into());
        head.extensions.insert(Unstorable);
        head.extensions.insert(Provenance::Assembled);
        self.assembly.pages[Language::Layout].inc();
        let (feed, page) = pipe(Some(page_len));
        tokio::spawn(async move {
            let outcome = tokio::select! {
                biased;
                outcome = self.fill(&mut instructions, &needs, &needed, &feed) => outcome,
                () = feed.closed() => return,
            };
            match outcome {
                Ok(()) => drop(feed.finish(None).await),
                Err(_) if feed.is_closed() => {}
                Err(error) => drop(self.fail(error)),
            }
        });
        Response::from_parts(head, RelayedBody::local(page))
    }

    async fn fill(
        &self,
        instructions: &mut Instructions,
        needs: &Needs,
        needed: &[Option<Bytes>],
        feed: &Feed,
    ) -> Result<(), AssemblyError> {
        while let Some(instruction) = instructions.next().await? {
            let text = match instruction {
                Instruction::Text(text) => text,
                Instruction::Set(key, text) => {
                    self.assembly.events[Event::Set].inc();
                    self.assembly.fragments.lock().set(self.scope(needs), key, &text);
                    text
                }
                Instruction::Get(place) => {
                    self.assembly.events[Event::Filled].inc();
                    needed
                        .get(usize::from(place))
                        .cloned()
                        .flatten()
                        .ok_or(AssemblyError::Malformed)?
                }
                Instruction::Begin { .. } | Instruction::Recovered => {
                    return Err(AssemblyError::Malformed);
                }
            };
            feed.send(text).await?;
        }
        Ok(())
    }

    fn scope(&self, needs: &Needs) -> Scope {
        Scope { holder: self.offer.holder, monitor: needs.monitor }
    }

    fn fail(&self, error: AssemblyError) -> OriginError {
        self.assembly.report(&self.key, error);
        OriginError::Unusable
    }
}

async fn open(response: Response<RelayedBody>) -> Result<Opened, AssemblyError> {
    let has_body = !matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if !has_body || response.headers().get(CONTENT_ENCODING) != Some(&CODING) {
        return Ok(Opened::Other(response));
    }
    let (head, body) = response.into_parts();
    let mut instructions = Instructions(body, Reader::default());
    match instructions.next().await? {
        Some(Instruction::Begin { page_len, needs }) if needs.keys.len() <= MAX_NEEDS => {
            Ok(Opened::Page(Layout { head, instructions, page_len, needs }))
        }
        Some(Instruction::Recovered) => Ok(Opened::Recovered(instructions)),
        _ => Err(AssemblyError::Malformed),
    }
}

/// Keeps the cookies of a discarded response, because the application believes that it has set
/// them.
fn keep_cookies(first: &HeaderMap, second: &mut HeaderMap) {
    let both = [first, second].map(|it| it.get_all(SET_COOKIE)).into_iter().flatten();
    let cookies: Vec<_> = both.cloned().collect();
    second.remove(SET_COOKIE);
    second.extend(cookies.into_iter().map(|cookie| (SET_COOKIE, cookie)));
}

impl Instructions {
    async fn next(&mut self) -> Result<Option<Instruction>, AssemblyError> {
        loop {
            if let Some(instruction) =
                self.1.next_instruction().map_err(|_| AssemblyError::Malformed)?
            {
                return Ok(Some(instruction));
            }
            let Some(data) = self.0.next_data().await? else { return Ok(None) };
            self.1.push(&data);
        }
    }
}
