//! One page on its way to a client. Its template streams. Each include is made whole before any of it
//! is sent, so that `alt` and `onerror` cover all that can go wrong with it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::header::{self, HeaderName, HeaderValue};
use http::{Method, StatusCode};
use l5_http::fields::list;
use l5_http::pipe::Feed;
use l5_origin_client::Name;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::parser::{Include, Parser, Token};
use super::reference::resolve;
use super::source::Source;
use super::{Boxed, is_template};
use crate::Shared;
use crate::assembly::{Assembly, Failure, Flaw};
use crate::handler::dispatch;
use crate::query::Query;
use crate::reply::Reply;

const MAX_DEPTH: usize = 5;
const MAX_INCLUDES: usize = 128;
const MAX_FETCHES_AT_ONCE: usize = 16;

/// For the template and all its includes, unpacked.
const MAX_BYTES: usize = 8 << 20;

/// Room for every include, and the text on each side of it.
const PIECES_READ_AHEAD: usize = 4 * MAX_INCLUDES;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// These are about the page that the client has, or is sending.
const NOT_FOR_A_PART: [HeaderName; 11] = [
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

pub struct Page {
    shared: Arc<Shared>,
    pub assembly: Arc<Assembly>,
    /// The client's request, as it is made for each part.
    query: Query,
    includes: AtomicUsize,
    bytes: AtomicUsize,
    fetches: Semaphore,
}

/// Where an include stands.
#[derive(Clone)]
struct Template {
    name: Name,
    depth: usize,
}

enum Piece {
    Text(Bytes),
    /// A set of one task, which ends with it.
    Include(JoinSet<Result<Bytes, Failure>>),
}

impl Page {
    pub fn new(shared: &Arc<Shared>, assembly: Arc<Assembly>, query: &Query) -> Self {
        let mut query = Query { method: Method::GET, ..query.clone() };
        NOT_FOR_A_PART.iter().for_each(|name| drop(query.headers.remove(name)));
        query.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        // An include can take no placeholder.
        if l5_equivalence::takes_placeholder(list(&query.headers, &header::ACCEPT)) {
            query.headers.remove(header::ACCEPT);
        }
        let shared = shared.clone();
        let fetches = Semaphore::new(MAX_FETCHES_AT_ONCE);
        Self { shared, assembly, query, includes: 0.into(), bytes: 0.into(), fetches }
    }

    pub async fn get(&self, name: Name) -> Reply {
        dispatch(&self.shared, &Arc::new(Query { name, ..self.query.clone() }), None).await
    }

    /// Goes on in a task. The receiver hears when there is a first byte, or an empty page.
    pub fn write(self, template: Source, feed: Feed) -> oneshot::Receiver<()> {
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
                    feed.send(text).await.map_err(Flaw::from)?;
                }
                begin();
                Ok(())
            };
            // Reading comes first, so that a fault in a template that is at hand is found in time.
            let both = async { tokio::try_join!(biased; page.read_ahead(template, sender), send) };
            let outcome = tokio::select! {
                outcome = both => outcome,
                () = feed.closed() => return,
            };
            match outcome {
                Ok(_) => drop(feed.finish(None).await),
                Err(_) if feed.is_closed() => {}
                Err(failure) => page.assembly.report(&page.query.name, failure),
            }
        });
        has_begun
    }

    async fn read_ahead(
        self: &Arc<Self>,
        mut source: Source,
        pieces: mpsc::Sender<Piece>,
    ) -> Result<(), Failure> {
        let template = Template { name: self.query.name.clone(), depth: 1 };
        let mut parser = Parser::default();
        loop {
            let data = self.read(&mut source).await?;
            data.iter().for_each(|data| parser.push(data));
            while let Some(token) = parser.next_token(data.is_none())? {
                pieces.send(self.take_on(token, &template)?).await.map_err(|_| Flaw::CutShort)?;
            }
            if data.is_none() {
                return Ok(());
            }
        }
    }

    async fn read(&self, source: &mut Source) -> Result<Option<Bytes>, Flaw> {
        let data = source.next().await?;
        let len = data.as_ref().map_or(0, Bytes::len);
        (self.bytes.fetch_add(len, Relaxed) + len <= MAX_BYTES).then_some(data).ok_or(Flaw::Limit)
    }

    fn take_on(self: &Arc<Self>, token: Token, template: &Template) -> Result<Piece, Flaw> {
        let include = match token {
            Token::Text(text) => return Ok(Piece::Text(text)),
            Token::Include(include) => include,
        };
        if template.depth > MAX_DEPTH || self.includes.fetch_add(1, Relaxed) >= MAX_INCLUDES {
            return Err(Flaw::Limit);
        }
        let mut task = JoinSet::new();
        task.spawn(self.clone().include(include, template.clone()));
        Ok(Piece::Include(task))
    }

    fn include(
        self: Arc<Self>,
        Include { src, alt, is_optional }: Include,
        template: Template,
    ) -> Boxed<'static, Result<Bytes, Failure>> {
        Box::pin(async move {
            let outcome = match (self.part(&src, &template).await, alt) {
                (Err(_), Some(alt)) => self.part(&alt, &template).await,
                (outcome, _) => outcome,
            };
            match outcome {
                Err(failure) if is_optional => {
                    self.assembly.report(&template.name, failure);
                    Ok(Bytes::new())
                }
                outcome => outcome,
            }
        })
    }

    async fn part(self: &Arc<Self>, reference: &str, base: &Template) -> Result<Bytes, Failure> {
        // A query may be personal.
        let path = reference.split('?').next().unwrap_or_default().escape_debug();
        let here = |flaw| Failure { flaw, include: Some(path.to_string()) };
        let name = resolve(&base.name, reference).ok_or_else(|| here(Flaw::OtherOrigin))?;

        let turn = self.fetches.acquire().await;
        let fetch = async {
            let (head, body) = self.get(name.clone()).await.response.into_parts();
            if !matches!(head.status, StatusCode::OK | StatusCode::NO_CONTENT) {
                let include = Some(format!("{path}: {}", head.status));
                return Err(Failure { flaw: Flaw::Include, include });
            }
            let mut source = Source::new(&head.headers, body).map_err(here)?;
            let mut text = Vec::new();
            while let Some(data) = self.read(&mut source).await.map_err(here)? {
                text.extend_from_slice(&data);
            }
            Ok((head, text))
        };
        let fetched = timeout(self.shared.options.include_timeout(), fetch).await;
        let (head, mut text) = fetched.map_err(|_| here(Flaw::Timeout))??;
        drop(turn);
        // An editor's mark would show in the middle of the page.
        if text.starts_with(BYTE_ORDER_MARK) {
            text.drain(..BYTE_ORDER_MARK.len());
        }
        if !is_template(&head.headers) {
            return Ok(text.into());
        }

        let mut parser = Parser::default();
        let template = Template { name, depth: base.depth + 1 };
        parser.push(&std::mem::take(&mut text));
        let mut pieces = Vec::new();
        while let Some(token) = parser.next_token(true).map_err(here)? {
            pieces.push(self.take_on(token, &template).map_err(here)?);
        }
        for piece in pieces {
            text.extend_from_slice(&piece.text().await?);
        }
        Ok(text.into())
    }
}

impl Piece {
    async fn text(self) -> Result<Bytes, Failure> {
        match self {
            Self::Text(text) => Ok(text),
            Self::Include(mut task) => {
                task.join_next().await.and_then(Result::ok).ok_or(Flaw::CutShort)?
            }
        }
    }
}
