use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use hyper_util::rt::TokioIo;
use lbl5::access::{Network, may_dial};
use lbl5::endpoint::Endpoint;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::OriginError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Connector {
    /// Where everything goes, whichever host it names.
    pub fixed: Option<Endpoint>,
    pub allowed: Arc<[Network]>,
}

impl Connector {
    async fn connect(self, uri: Uri) -> Result<TokioIo<TcpStream>, OriginError> {
        let named =
            || format!("{}:{}", uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(80));
        let found =
            tokio::net::lookup_host(self.fixed.as_ref().map_or_else(named, Endpoint::to_string))
                .await;
        let addresses: Vec<_> = found.map_err(|_| OriginError::Unresolved)?.collect();
        if self.fixed.is_none()
            && !addresses.iter().all(|address| may_dial(address.ip(), &self.allowed))
        {
            return Err(OriginError::Denied);
        }
        for address in addresses {
            if let Ok(Ok(stream)) = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await
                && stream.set_nodelay(true).is_ok()
            {
                return Ok(TokioIo::new(stream));
            }
        }
        Err(OriginError::Unreachable)
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = OriginError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, OriginError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), OriginError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().connect(uri))
    }
}
