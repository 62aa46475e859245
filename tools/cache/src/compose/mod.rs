//! Responses that are made from several others: ESI pages and partial results.

pub mod esi;
mod placeholder;

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;

use self::esi::{BoxFuture, Esi, IncludeSource, is_template};
use crate::serve::{CacheRequest, CacheService, Dispatched, Lookup, Reply};

#[derive(Clone)]
pub struct Composer {
    service: Arc<CacheService>,
    /// This is `None` with `--no-assembly`.
    esi: Option<Esi>,
}

impl Composer {
    pub fn new(service: &Arc<CacheService>, include_timeout: Duration) -> Self {
        let assembly = service.upstream.assembly.clone();
        let esi =
            assembly.map(|assembly| Esi { includes: service.clone(), include_timeout, assembly });
        Self { service: service.clone(), esi }
    }

    pub async fn answer(&self, request: &Arc<CacheRequest>, body: Option<Incoming>) -> Reply {
        let reply = match self.service.dispatch(request, body).await {
            Dispatched::Reply(reply) => reply,
            // The future is boxed, so that a hit does not pay for the size of a miss.
            Dispatched::Miss(lookup) => Box::pin(self.answer_miss(request, lookup)).await,
        };
        self.expand(request, reply).await
    }

    /// Fetches the page, and sends a placeholder meanwhile if there is one.
    async fn answer_miss(&self, request: &Arc<CacheRequest>, lookup: Box<Lookup>) -> Reply {
        let Some(placeholder) = placeholder::find(&self.service, request, lookup.started).await
        else {
            return lookup.fetch().await;
        };
        let composer = self.clone();
        let request = request.clone();
        placeholder::answer(placeholder, lookup.forward_reason(), async move {
            composer.expand(&request, lookup.fetch().await).await
        })
    }

    /// Expands the reply if it is an ESI template.
    async fn expand(&self, request: &CacheRequest, reply: Reply) -> Reply {
        match &self.esi {
            Some(esi) if is_template(reply.response.headers()) => {
                Box::pin(esi.expand(request, reply)).await
            }
            _ => reply,
        }
    }
}

impl IncludeSource for CacheService {
    fn fetch(self: Arc<Self>, request: Arc<CacheRequest>) -> BoxFuture<Reply> {
        Box::pin(async move {
            match self.dispatch(&request, None).await {
                Dispatched::Reply(reply) => reply,
                Dispatched::Miss(lookup) => Box::pin(lookup.fetch()).await,
            }
        })
    }
}
