//! Carries instant-acme's requests over the switch's own HTTPS client, so that no hyper is linked.

use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use l5_host::resolver::Resolver;
use rustls::ClientConfig;

use crate::config::{Acme, Origin, OriginAddress};
use crate::generation::Generation;
use crate::outcome::Fault;
use crate::upstream::{Destination, Dial, Dialer};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BODY: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Client {
    resolver: Resolver,
    dialer: Dialer,
    trust: Arc<ClientConfig>,
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let client = self.clone();
        Box::pin(async move { client.send(request).await.map_err(|it| Error::Other(it.into())) })
    }
}

impl Client {
    pub fn new(Generation { resolver, dialer, .. }: &Generation, settings: &Acme) -> Self {
        Self { resolver: resolver.clone(), dialer: dialer.clone(), trust: settings.trust.clone() }
    }

    async fn send(&self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, String> {
        let (head, body) = request.into_parts();
        let Ok(body) = body.collect().await.map(|body| body.to_bytes());
        let authority = head.uri.authority().filter(|_| head.uri.scheme_str() == Some("https"));
        let authority = authority.ok_or_else(|| format!("{} is no https:// URL", head.uri))?;
        let address: OriginAddress = format!("https://{authority}").parse()?;
        let server = Origin::new(address, None, || Ok(self.trust.clone()))?;

        let target = head.uri.path_and_query().map_or("/", |it| it.as_str());
        let mut bytes =
            format!("{} {target} HTTP/1.1\r\nHost: {authority}\r\n", head.method).into_bytes();
        for (name, value) in &head.headers {
            bytes.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        bytes
            .extend(format!("Content-Length: {}\r\nConnection: close\r\n\r\n", body.len()).bytes());
        bytes.extend(body);
        let outcome = tokio::time::timeout(TIMEOUT, self.exchange(&server, &bytes)).await;
        outcome
            .unwrap_or(Err(Fault::Timeout))
            .map_err(|fault| format!("{}: {fault}", server.address))
    }

    async fn exchange(&self, server: &Origin, request: &[u8]) -> Result<BytesResponse, Fault> {
        let destination = Destination::of_origin(server, &self.resolver, Instant::now()).await?;
        let upstream = self.dialer.dial(&destination, TIMEOUT).await?;
        let mut body = Vec::new();
        let keep = |data: &[u8]| {
            body.extend_from_slice(data);
            if body.len() <= MAX_BODY { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let answer = upstream.download(request, keep).await?;
        let fields = answer.fields().filter(|_| body.len() <= MAX_BODY).ok_or(Fault::Malformed)?;
        let head =
            fields.iter().fold(Response::builder(), |head, (name, value)| head.header(name, value));
        let (parts, ()) =
            head.status(answer.status).body(()).map_err(|_| Fault::Malformed)?.into_parts();
        Ok(BytesResponse { parts, body: Box::new(Bytes::from(body)) })
    }
}
