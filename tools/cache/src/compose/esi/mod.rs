//! Edge Side Includes 1.0: `include`, `remove` and `comment`, for responses that ask for them.

mod page;
pub mod parser;
pub mod reference;
mod source;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{HeaderMap, VARY};
use http::{Method, StatusCode};
use l5_http::pipe::pipe;
use l5_http::surrogate::{self, CAPABILITY, OUR_NAME};
use l5_origin_client::{ProxyErrorType, Refusal};

use self::page::EsiPage;
use self::source::{BodyReader, is_gzipped};
use crate::assembly::{Assembly, Language};
use crate::semantics::make_composite;
use crate::serve::{Body, CacheRequest, Reply};
use crate::status::{CacheStatus, Provenance};

pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Where an ESI page gets its includes.
pub trait IncludeSource: Send + Sync {
    /// Answers a GET. A template in the reply is left unexpanded.
    fn fetch(self: Arc<Self>, request: Arc<CacheRequest>) -> BoxFuture<Reply>;
}

#[derive(Clone)]
pub struct Esi {
    pub includes: Arc<dyn IncludeSource>,
    pub include_timeout: Duration,
    pub assembly: Arc<Assembly>,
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

impl Esi {
    /// Expands a reply that is a template.
    pub async fn expand(&self, request: &CacheRequest, mut reply: Reply) -> Reply {
        // A surrogate nearer the client may support more of ESI, so the template is left to it.
        if surrogate::capabilities(&request.headers)
            .any(|(token, can)| names_esi(can) && is_template_for(reply.response.headers(), token))
        {
            reply.response.headers_mut().append(VARY, CAPABILITY.into());
            return reply;
        }
        let page = EsiPage::new(self, request);
        let is_whole = !matches!(reply.response.status().as_u16(), 206 | 304 | 416);
        if request.method.is_safe() && !(is_whole && is_gzipped(reply.response.headers()).is_ok()) {
            reply = page.get(request.key.clone()).await;
        }
        let has_body = reply.response.status() != StatusCode::NO_CONTENT;
        if !(has_body && is_template(reply.response.headers())) {
            return reply;
        }
        begin(page, request, reply).await.unwrap_or_else(|| {
            let why = "The ESI page has failed. The log says why.";
            Refusal(StatusCode::BAD_GATEWAY, ProxyErrorType::HttpProtocolError, why).into()
        })
    }
}

/// Returns `None` if the page fails before its first byte.
async fn begin(page: EsiPage, request: &CacheRequest, template: Reply) -> Option<Reply> {
    let (mut head, body) = template.response.into_parts();
    let source = BodyReader::new(&head.headers, body);
    let source = source.inspect_err(|&error| page.esi.assembly.report(&request.key, error)).ok()?;
    let (feed, body) = pipe(None);
    if request.method != Method::HEAD {
        page.esi.assembly.pages[Language::Esi].inc();
        page.write(source, feed).await.ok()?;
    }
    make_composite(&mut head.headers);
    let status =
        template.status.map(|it| CacheStatus { provenance: Some(Provenance::Assembled), ..it });
    Some(Reply::new(head.status, head.headers, Body::piped(body), status))
}
