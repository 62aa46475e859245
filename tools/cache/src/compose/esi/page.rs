//! The expansion of one ESI page. The template is streamed, but each include is buffered whole, so
//! that `alt` and `onerror` cover every way in which the include can fail.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::header::{self, HeaderName, HeaderValue};
use http::{Method, StatusCode};
use l5_http::fields::list;
use l5_http::pipe::Feed;
use l5_origin_client::CacheKey;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::parser::{Include, Parser, Token};
use super::reference::resolve;
use super::source::BodyReader;
use super::{BoxFuture, Esi, is_template};
use crate::assembly::{AssemblyError, AssemblyFailure};
use crate::serve::{CacheRequest, Reply};

const MAX_DEPTH: usize = 5;
const MAX_INCLUDES: usize = 128;
const MAX_FETCHES_AT_ONCE: usize = 16;

/// This limit covers the template and all its includes, after decompression.
const MAX_BYTES: usize = 8 << 20;

/// The queue has room for every include, and for the text on each side of it.
const PIECES_READ_AHEAD: usize = 4 * MAX_INCLUDES;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// These fields describe the client's copy or its request body, so includes do not inherit them.
const NOT_INHERITED: [HeaderName; 11] = [
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
    header::EXPECT,
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_RANGE,
    header::IF_UNMODIFIED_SINCE,
    header::RANGE,
    header::TRAILER,
];

pub struct EsiPage {
    pub esi: Esi,
    /// The client's request, adapted for fetching includes.
    request: CacheRequest,
    includes: AtomicUsize,
    bytes: AtomicUsize,
    fetches: Semaphore,
}

/// The template that contains an include.
#[derive(Clone)]
struct Template {
    key: CacheKey,
    depth: usize,
}

enum Piece {
    Text(Bytes),
    /// The set holds one task, and aborts it when dropped.
    Include(JoinSet<Result<Bytes, AssemblyFailure>>),
}

impl EsiPage {
    pub fn new(esi: &Esi, request: &CacheRequest) -> Self {
        let mut request = CacheRequest { method: Method::GET, ..request.clone() };
        NOT_INHERITED.iter().for_each(|name| drop(request.headers.remove(name)));
        request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        // An include cannot use a placeholder.
        if l5_equivalence::takes_placeholder(list(&request.headers, &header::ACCEPT)) {
            request.headers.remove(header::ACCEPT);
        }
        let fetches = Semaphore::new(MAX_FETCHES_AT_ONCE);
        Self { esi: esi.clone(), request, includes: 0.into(), bytes: 0.into(), fetches }
    }

    pub async fn get(&self, key: CacheKey) -> Reply {
        self.esi
            .includes
            .clone()
            .fetch(Arc::new(CacheRequest { key, ..self.request.clone() }))
            .await
    }

    /// Writes the page from a new task. The receiver is signalled at the first byte, or at the end
    /// of an empty page.
    pub fn write(self, template: BodyReader, feed: Feed) -> oneshot::Receiver<()> {
        let page = Arc::new(self);
        let (begun, has_begun) = oneshot::channel();
        tokio::spawn(async move {
            let mut begun = Some(begun);
            let mut begin = || begun.take().map(|begun| begun.send(()));
            let (sender, mut pieces) = mpsc::channel::<Piece>(PIECES_READ_AHEAD);
            let send = async {
                while let Some(piece) = pieces.recv().await {
                    let text = piece.text().await?;
                    (!text.is_empty()).then(&mut begin);
                    feed.send(text).await.map_err(AssemblyError::from)?;
                }
                begin();
                Ok(())
            };
            // Reading goes first, so that an error in a buffered template is found before any byte
            // is sent.
            let both = async { tokio::try_join!(biased; page.read_ahead(template, sender), send) };
            let outcome = tokio::select! {
                outcome = both => outcome,
                () = feed.closed() => return,
            };
            match outcome {
                Ok(_) => drop(feed.finish(None).await),
                Err(_) if feed.is_closed() => {}
                Err(failure) => page.esi.assembly.report(&page.request.key, failure),
            }
        });
        has_begun
    }

    async fn read_ahead(
        self: &Arc<Self>,
        mut source: BodyReader,
        pieces: mpsc::Sender<Piece>,
    ) -> Result<(), AssemblyFailure> {
        let template = Template { key: self.request.key.clone(), depth: 1 };
        let mut parser = Parser::default();
        loop {
            let data = self.read(&mut source).await?;
            data.iter().for_each(|data| parser.push(data));
            while let Some(token) = parser.next_token(data.is_none())? {
                pieces
                    .send(self.start_piece(token, &template)?)
                    .await
                    .map_err(|_| AssemblyError::CutShort)?;
            }
            if data.is_none() {
                return Ok(());
            }
        }
    }

    async fn read(&self, source: &mut BodyReader) -> Result<Option<Bytes>, AssemblyError> {
        let data = source.next().await?;
        let len = data.as_ref().map_or(0, Bytes::len);
        (self.bytes.fetch_add(len, Relaxed) + len <= MAX_BYTES)
            .then_some(data)
            .ok_or(AssemblyError::Limit)
    }

    fn start_piece(
        self: &Arc<Self>,
        token: Token,
        template: &Template,
    ) -> Result<Piece, AssemblyError> {
        let include = match token {
            Token::Text(text) => return Ok(Piece::Text(text)),
            Token::Include(include) => include,
        };
        if template.depth > MAX_DEPTH || self.includes.fetch_add(1, Relaxed) >= MAX_INCLUDES {
            return Err(AssemblyError::Limit);
        }
        let mut task = JoinSet::new();
        task.spawn(self.clone().include(include, template.clone()));
        Ok(Piece::Include(task))
    }

    fn include(
        self: Arc<Self>,
        Include { src, alt, is_optional }: Include,
        template: Template,
    ) -> BoxFuture<Result<Bytes, AssemblyFailure>> {
        Box::pin(async move {
            let outcome = match (self.fetch_include(&src, &template).await, alt) {
                (Err(_), Some(alt)) => self.fetch_include(&alt, &template).await,
                (outcome, _) => outcome,
            };
            match outcome {
                Err(failure) if is_optional => {
                    self.esi.assembly.report(&template.key, failure);
                    Ok(Bytes::new())
                }
                outcome => outcome,
            }
        })
    }

    async fn fetch_include(
        self: &Arc<Self>,
        reference: &str,
        base: &Template,
    ) -> Result<Bytes, AssemblyFailure> {
        // The query string may be personal, so it is kept out of the log.
        let path = reference.split('?').next().unwrap_or_default().escape_debug();
        let here = |error| AssemblyFailure { error, include: Some(path.to_string()) };
        let key = resolve(&base.key, reference).ok_or_else(|| here(AssemblyError::OtherOrigin))?;

        let permit = self.fetches.acquire().await;
        let fetch = async {
            let (head, body) = self.get(key.clone()).await.response.into_parts();
            if !matches!(head.status, StatusCode::OK | StatusCode::NO_CONTENT) {
                let include = Some(format!("{path}: {}", head.status));
                return Err(AssemblyFailure { error: AssemblyError::Include, include });
            }
            let mut source = BodyReader::new(&head.headers, body).map_err(here)?;
            let mut text = Vec::new();
            while let Some(data) = self.read(&mut source).await.map_err(here)? {
                text.extend_from_slice(&data);
            }
            Ok((head, text))
        };
        let fetched = timeout(self.esi.include_timeout, fetch).await;
        let (head, mut text) = fetched.map_err(|_| here(AssemblyError::Timeout))??;
        drop(permit);
        // A byte order mark would show in the middle of the page.
        if text.starts_with(BYTE_ORDER_MARK) {
            text.drain(..BYTE_ORDER_MARK.len());
        }
        if !is_template(&head.headers) {
            return Ok(text.into());
        }

        let mut parser = Parser::default();
        let template = Template { key, depth: base.depth + 1 };
        parser.push(&std::mem::take(&mut text));
        let mut pieces = Vec::new();
        while let Some(token) = parser.next_token(true).map_err(here)? {
            pieces.push(self.start_piece(token, &template).map_err(here)?);
        }
        for piece in pieces {
            text.extend_from_slice(&piece.text().await?);
        }
        Ok(text.into())
    }
}

impl Piece {
    async fn text(self) -> Result<Bytes, AssemblyFailure> {
        match self {
            Self::Text(text) => Ok(text),
            Self::Include(mut task) => {
                task.join_next().await.and_then(Result::ok).ok_or(AssemblyError::CutShort)?
            }
        }
    }
}
