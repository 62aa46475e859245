//! Edge Side Includes 1.0: `include`, `remove` and `comment`, for responses that ask for them.

mod page;
pub mod parser;
pub mod reference;
mod source;

use std::pin::Pin;
use std::sync::Arc;

use http::header::{HeaderMap, HeaderValue, VARY};
use http::{Method, StatusCode};
use l5_http::pipe::pipe;
use l5_http::surrogate::{self, CAPABILITY, OUR_NAME};
use l5_origin_client::{Cause, Refusal};

use self::page::Page;
use self::source::{Source, is_gzipped};
use super::Language;
use crate::Shared;
use crate::query::Query;
use crate::reply::{Body, Reply};
use crate::semantics::make_composite;
use crate::status::{CacheStatus, Making};

/// An include is fetched as any request is, so the type of an answer's future would hold itself.
type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

pub fn offer(request: &mut HeaderMap) {
    request.append(CAPABILITY, HeaderValue::from_static("l5=\"ESI/1.0\""));
}

pub fn is_template(response: &HeaderMap) -> bool {
    is_template_for(response, OUR_NAME)
}

fn is_template_for(response: &HeaderMap, surrogate: &[u8]) -> bool {
    surrogate::directive(response, "content", surrogate).any(names_esi)
}

fn names_esi(capabilities: &[u8]) -> bool {
    capabilities.split(|byte| b"\" ".contains(byte)).any(|it| it.eq_ignore_ascii_case(b"ESI/1.0"))
}

/// The page if the reply is a template, and otherwise the reply.
pub async fn expanded(shared: &Arc<Shared>, query: &Query, reply: Reply) -> Reply {
    if is_template(reply.response.headers()) { answer(shared, query, reply).await } else { reply }
}

fn answer<'a>(shared: &'a Arc<Shared>, query: &'a Query, mut reply: Reply) -> Boxed<'a, Reply> {
    Box::pin(async move {
        let Some(assembly) = shared.upstream.assembly.clone() else { return reply };
        // A surrogate nearer the client may know more of ESI.
        if surrogate::capabilities(&query.headers)
            .any(|(name, can)| names_esi(can) && is_template_for(reply.response.headers(), name))
        {
            reply.response.headers_mut().append(VARY, CAPABILITY.into());
            return reply;
        }
        let page = Page::new(shared, assembly, query);
        let is_whole = !matches!(reply.response.status().as_u16(), 206 | 304 | 416);
        if query.method.is_safe() && !(is_whole && is_gzipped(reply.response.headers()).is_ok()) {
            reply = page.get(query.name.clone()).await;
        }
        let has_body = reply.response.status() != StatusCode::NO_CONTENT;
        if !(has_body && is_template(reply.response.headers())) {
            return reply;
        }
        begin(page, query, reply).await.unwrap_or_else(|| {
            let why = "The ESI page has failed. The log says why.";
            Refusal(StatusCode::BAD_GATEWAY, Cause::HttpProtocolError, why).into()
        })
    })
}

/// `None` if the page fails before its first byte.
async fn begin(page: Page, query: &Query, template: Reply) -> Option<Reply> {
    let (mut head, body) = template.response.into_parts();
    let source = Source::new(&head.headers, body);
    let source = source.inspect_err(|&flaw| page.assembly.report(&query.name, flaw)).ok()?;
    let (feed, body) = pipe(None);
    if query.method != Method::HEAD {
        page.assembly.pages[Language::Esi].inc();
        page.write(source, feed).await.ok()?;
    }
    make_composite(&mut head.headers);
    let status = template.status.map(|it| CacheStatus { making: Some(Making::Assembled), ..it });
    Some(Reply::new(head.status, head.headers, Body::piped(body), status))
}
