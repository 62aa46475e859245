//! Requests to the origin, made directly or through a gateway.
//!
//! Layouts are filled in here as they arrive, so the layers above see only whole pages.

mod gateway;
mod layout;

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Response};
use hyper::body::Incoming;
use l5_http::metrics::Registry;
use l5_http::surrogate::CAPABILITY;
use l5_origin_client::{CacheKey, OriginClient, OriginError, RelayedBody};

pub use self::gateway::{GatewayClient, HeldPage, UpstreamResponse, receive_pushes};
use self::layout::LayoutOffer;
use crate::assembly::Assembly;
use crate::options::Options;

pub struct Upstream {
    pub origin: Arc<OriginClient>,
    pub gateway: Option<Arc<GatewayClient>>,
    pub assembly: Option<Arc<Assembly>>,
}

impl Upstream {
    pub fn new(options: &Options, registry: &Registry) -> anyhow::Result<Self> {
        let origin = Arc::new(OriginClient::new(&options.source, "l5-cache"));
        let gateway = GatewayClient::new(&options.gateway, &origin, registry)?;
        Ok(Self {
            origin,
            gateway,
            assembly: Assembly::new(&options.assembly, registry)?.map(Arc::new),
        })
    }

    /// Removes the protocol fields that this cache writes, so that a client cannot forge them.
    pub fn remove_own_fields(&self, request: &mut HeaderMap) {
        self.gateway.iter().for_each(|_| drop(request.remove(l5_gateway_protocol::FIELD)));
        self.assembly.iter().for_each(|_| drop(request.remove(l5_fragment_protocol::FIELD)));
    }

    /// Sends a request whose response is never taken for a gateway's page.
    pub async fn send(
        &self,
        method: Method,
        key: &CacheKey,
        mut headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<RelayedBody>, OriginError> {
        let key = key.requested();
        let offered = self.offer(method == Method::GET && body.is_none(), key, &mut headers);
        let response = self.send_unassembled(method, key, headers, body).await?;
        self.assemble(offered, key, response).await
    }

    /// Sends a GET whose response may be stored, or may be a gateway's page.
    pub async fn get(
        &self,
        key: &CacheKey,
        mut headers: HeaderMap,
    ) -> Result<UpstreamResponse, OriginError> {
        // A gateway knows its pages by their own URLs, and a purge names only the key.
        let Some(gateway) = self.gateway.as_ref().filter(|_| key.requested() == key) else {
            return self
                .send(Method::GET, key, headers, None)
                .await
                .map(UpstreamResponse::Response);
        };
        let offered = self.offer(true, key, &mut headers);
        match gateway.get(key, headers, None).await? {
            UpstreamResponse::Response(it) => {
                self.assemble(offered, key, it).await.map(UpstreamResponse::Response)
            }
            page => Ok(page),
        }
    }

    /// Offers the origin ESI, and layouts too if the request can be repeated to recover fragments.
    fn offer(
        &self,
        is_repeatable: bool,
        key: &CacheKey,
        request: &mut HeaderMap,
    ) -> Option<LayoutOffer> {
        let assembly = self.assembly.as_ref()?;
        request.append(CAPABILITY, HeaderValue::from_static("l5=\"ESI/1.0\""));
        is_repeatable.then(|| LayoutOffer::new(assembly, key, request))
    }

    async fn assemble(
        &self,
        offered: Option<LayoutOffer>,
        key: &CacheKey,
        response: Response<RelayedBody>,
    ) -> Result<Response<RelayedBody>, OriginError> {
        let Some(offered) = offered else { return Ok(response) };
        offered
            .assemble(response, |again| self.send_unassembled(Method::GET, key, again, None))
            .await
    }

    async fn send_unassembled(
        &self,
        method: Method,
        key: &CacheKey,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<RelayedBody>, OriginError> {
        match &self.gateway {
            Some(gateway) => gateway.send(method, key, headers, body).await,
            None => self.origin.send(method, key, headers, body).await,
        }
    }
}
