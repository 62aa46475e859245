//! The way to the origin: straight or through a gateway, and with layouts filled in on the way back.

use std::sync::Arc;

use http::{HeaderMap, Method, Response};
use hyper::body::Incoming;
use l5_http::metrics::Registry;
use l5_origin_client::{Name, Origin, OriginError, Relayed};

use crate::Options;
use crate::assembly::layout::Offered;
use crate::assembly::{Assembly, esi};
use crate::link::{Answer, Link};

pub struct Upstream {
    pub origin: Arc<Origin>,
    pub link: Option<Arc<Link>>,
    pub assembly: Option<Arc<Assembly>>,
}

impl Upstream {
    pub fn new(options: &Options, registry: &Registry) -> anyhow::Result<Self> {
        let origin = Arc::new(Origin::new(&options.source, "l5-cache"));
        let link = Link::new(&options.link, &origin, registry)?;
        Ok(Self {
            origin,
            link,
            assembly: Assembly::new(&options.assembly, registry)?.map(Arc::new),
        })
    }

    /// These fields are this cache's to write, and not its client's.
    pub fn remove_own_fields(&self, request: &mut HeaderMap) {
        self.link.iter().for_each(|_| drop(request.remove(l5_gateway_protocol::FIELD)));
        self.assembly.iter().for_each(|_| drop(request.remove(l5_fragment_protocol::FIELD)));
    }

    /// For a response that is not to be stored.
    pub async fn send(
        &self,
        method: Method,
        name: &Name,
        mut headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<Relayed>, OriginError> {
        let offered = self.offer(method == Method::GET && body.is_none(), name, &mut headers);
        let response = self.send_as_it_is(method, name, headers, body).await?;
        self.assemble(offered, name, response).await
    }

    /// For one that may be, or that may be a gateway's page.
    pub async fn get(&self, name: &Name, mut headers: HeaderMap) -> Result<Answer, OriginError> {
        let Some(link) = &self.link else {
            return self.send(Method::GET, name, headers, None).await.map(Answer::Response);
        };
        let offered = self.offer(true, name, &mut headers);
        match link.get(name, headers, None).await? {
            Answer::Response(it) => self.assemble(offered, name, it).await.map(Answer::Response),
            page => Ok(page),
        }
    }

    /// A layout is asked for only if the request could be made again.
    fn offer(&self, is_repeatable: bool, name: &Name, request: &mut HeaderMap) -> Option<Offered> {
        let assembly = self.assembly.as_ref()?;
        esi::offer(request);
        is_repeatable.then(|| Offered::new(assembly, name, request))
    }

    async fn assemble(
        &self,
        offered: Option<Offered>,
        name: &Name,
        response: Response<Relayed>,
    ) -> Result<Response<Relayed>, OriginError> {
        let Some(offered) = offered else { return Ok(response) };
        offered.assemble(response, |again| self.send_as_it_is(Method::GET, name, again, None)).await
    }

    async fn send_as_it_is(
        &self,
        method: Method,
        name: &Name,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<Relayed>, OriginError> {
        match &self.link {
            Some(link) => link.send(method, name, headers, body).await,
            None => self.origin.send(method, name, headers, body).await,
        }
    }
}
