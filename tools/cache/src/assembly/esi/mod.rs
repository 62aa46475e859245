//! Edge Side Includes 1.0: `include`, `remove` and `comment`, for responses that ask for them.

mod parser;
mod source;

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode};
use l5_origin::Name;
use l5_serve::fields::list;
use l5_serve::pipe::{Feed, pipe};
use lbl5::url::Url;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tokio::task::JoinSet;

use self::parser::{Include, Parser, Token};
use self::source::{Source, is_gzipped};
use super::{Assembly, Flaw, Language};
use crate::Shared;
use crate::handler::dispatch;
use crate::query::Query;
use crate::reply::{Body, Reply};
use crate::status::{CacheStatus, Making};

pub const CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
const CAPABILITY: HeaderName = HeaderName::from_static("surrogate-capability");

const MAX_DEPTH: usize = 5;
const MAX_INCLUDES: usize = 128;

/// So many pieces of a template are taken on at once, and the includes among them fetched.
const READ_AHEAD: usize = 16;

const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// These describe the template, and not the page.
const OF_THE_TEMPLATE: [HeaderName; 9] = [
    header::ACCEPT_RANGES,
    header::AGE,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
    header::TRAILER,
    CONTROL,
];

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

pub fn offer(request: &mut HeaderMap) {
    request.append(CAPABILITY, HeaderValue::from_static("l5=\"ESI/1.0\""));
}

/// A directive may end in the name of the one surrogate that it is for.
pub fn is_template(response: &HeaderMap) -> bool {
    list(response, &CONTROL).any(|directive| {
        let mut parts = directive.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let content = parts.next().and_then(|it| it.split_at_checked("content=".len()));
        content.is_some_and(|(name, it)| name.eq_ignore_ascii_case(b"content=") && names_esi(it))
            && parts.all(|target| target == b"l5")
    })
}

fn names_esi(capabilities: &[u8]) -> bool {
    capabilities.split(|byte| b"\" =".contains(byte)).any(|it| it.eq_ignore_ascii_case(b"ESI/1.0"))
}

/// The page for a reply that [`is_template`].
pub async fn answer(shared: &Arc<Shared>, query: &Query, mut reply: Reply) -> Reply {
    // A surrogate nearer the client may know more of ESI.
    let is_left_to_another = list(&query.headers, &CAPABILITY).any(names_esi);
    let Some(assembly) = shared.upstream.assembly.clone().filter(|_| !is_left_to_another) else {
        return reply;
    };
    let page = Page::new(shared, assembly, query);
    let is_whole = !matches!(reply.response.status().as_u16(), 206 | 304 | 416);
    if query.method.is_safe() && !(is_whole && is_gzipped(reply.response.headers()).is_ok()) {
        reply = page.get(query.name.clone()).await;
    }
    if !is_template(reply.response.headers()) || reply.response.status() == StatusCode::NO_CONTENT {
        return reply;
    }
    let (mut head, body) = reply.response.into_parts();
    let template = match Source::new(&head.headers, body) {
        Ok(template) => template,
        Err(flaw) => {
            page.assembly.report(&query.name, flaw);
            return Reply::text(StatusCode::BAD_GATEWAY, "The ESI template has an unknown coding.");
        }
    };
    OF_THE_TEMPLATE.iter().for_each(|name| drop(head.headers.remove(name)));
    head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    let (feed, body) = pipe(None);
    if query.method != Method::HEAD {
        page.assembly.pages[Language::Esi].inc();
        tokio::spawn(Arc::new(page).write(template, feed));
    }
    let status = reply.status.map(|it| CacheStatus { making: Some(Making::Assembled), ..it });
    Reply::new(head.status, head.headers, Body::piped(body), status)
}

/// One page on its way to a client.
struct Page {
    shared: Arc<Shared>,
    assembly: Arc<Assembly>,
    /// The client's request, as it is made for each part.
    query: Query,
    includes: AtomicUsize,
}

enum Piece {
    Text(bytes::Bytes),
    /// A set of one task, which ends with it.
    Part(JoinSet<Result<Option<(Name, Reply)>, Flaw>>),
}

impl Page {
    fn new(shared: &Arc<Shared>, assembly: Arc<Assembly>, query: &Query) -> Self {
        let mut query = Query { method: Method::GET, ..query.clone() };
        NOT_FOR_A_PART.iter().for_each(|name| drop(query.headers.remove(name)));
        query.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        // An include can take no placeholder.
        if l5_equivalence::takes_placeholder(list(&query.headers, &header::ACCEPT)) {
            query.headers.remove(header::ACCEPT);
        }
        Self { shared: shared.clone(), assembly, query, includes: 0.into() }
    }

    async fn get(&self, name: Name) -> Reply {
        dispatch(&self.shared, &Arc::new(Query { name, ..self.query.clone() }), None).await
    }

    async fn write(self: Arc<Self>, template: Source, feed: Feed) {
        let outcome = tokio::select! {
            outcome = self.expand(&self.query.name, template, 1, &feed) => outcome,
            () = feed.closed() => return,
        };
        match outcome {
            Ok(()) => drop(feed.finish(None).await),
            Err(_) if feed.is_closed() => {}
            Err(flaw) => self.assembly.report(&self.query.name, flaw),
        }
    }

    fn expand<'a>(
        self: &'a Arc<Self>,
        name: &'a Name,
        mut template: Source,
        depth: usize,
        feed: &'a Feed,
    ) -> Pin<Box<dyn Future<Output = Result<(), Flaw>> + Send + 'a>> {
        Box::pin(async move {
            let (mut parser, mut pieces, mut is_at_end) =
                (Parser::default(), VecDeque::new(), false);
            loop {
                while pieces.len() < READ_AHEAD
                    && let Some(token) = parser.next_token(is_at_end)?
                {
                    pieces.push_back(self.take_on(token, name, depth));
                }
                match pieces.pop_front() {
                    Some(piece) => self.send(piece, depth, feed).await?,
                    None if is_at_end => return Ok(()),
                    None => match template.next().await? {
                        Some(data) => parser.push(&data),
                        None => is_at_end = true,
                    },
                }
            }
        })
    }

    fn take_on(self: &Arc<Self>, token: Token, base: &Name, depth: usize) -> Piece {
        let include = match token {
            Token::Text(text) => return Piece::Text(text),
            Token::Include(include) => include,
        };
        let (page, base, mut task) = (self.clone(), base.clone(), JoinSet::new());
        task.spawn(async move { page.include(include, &base, depth).await });
        Piece::Part(task)
    }

    async fn send(self: &Arc<Self>, piece: Piece, depth: usize, feed: &Feed) -> Result<(), Flaw> {
        let part = match piece {
            Piece::Text(text) => return Ok(feed.send(text).await?),
            Piece::Part(mut task) => task.join_next().await.and_then(Result::ok),
        };
        let Some((name, reply)) = part.ok_or(Flaw::Include)?? else { return Ok(()) };
        let (head, body) = reply.response.into_parts();
        let mut source = Source::new(&head.headers, body)?;
        if is_template(&head.headers) {
            return self.expand(&name, source, depth + 1, feed).await;
        }
        while let Some(data) = source.next().await? {
            feed.send(data).await?;
        }
        Ok(())
    }

    /// `None` if it has failed, and may.
    async fn include(
        &self,
        Include { src, alt, is_optional }: Include,
        base: &Name,
        depth: usize,
    ) -> Result<Option<(Name, Reply)>, Flaw> {
        let outcome = match (self.fetch(&src, base, depth).await, alt) {
            (Err(_), Some(alt)) => self.fetch(&alt, base, depth).await,
            (outcome, _) => outcome,
        };
        match outcome {
            Err(flaw) if is_optional => {
                self.assembly.report(base, flaw);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    async fn fetch(
        &self,
        reference: &str,
        base: &Name,
        depth: usize,
    ) -> Result<(Name, Reply), Flaw> {
        if depth > MAX_DEPTH || self.includes.fetch_add(1, Relaxed) >= MAX_INCLUDES {
            return Err(Flaw::Limit);
        }
        let name =
            base.as_url().and_then(|base| resolve(base, reference)).ok_or(Flaw::OtherOrigin)?;
        let reply = self.get(name.clone()).await;
        let is_good = matches!(reply.response.status(), StatusCode::OK | StatusCode::NO_CONTENT);
        is_good.then_some((name, reply)).ok_or(Flaw::Include)
    }
}

/// `None` for another origin.
fn resolve(base: Url<'_>, reference: &str) -> Option<Name> {
    let reference = percent_encode(reference.trim().as_bytes(), NOT_IN_A_URL).to_string();
    let (path, first_segment) = (base.path(), reference.split(['/', '?', '#']).next()?);
    let kept = match reference.as_bytes() {
        [b'/', ..] => &[][..],
        _ if first_segment.contains(':') => &[][..],
        [b'?', ..] => path,
        _ => &path[..=path.iter().rposition(|&byte| byte == b'/')?],
    };
    base.same_origin_reference(&[kept, reference.as_bytes()].concat()).map(Name::from)
}
