//! An HTTP/1 server whose connections are bounded in number and in time.

use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use l5_host::slots::Slots;
use tokio::net::TcpListener;

use crate::downstream::{ActiveRequest, CLIENT_IDLE_TIMEOUT, Downstream, DownstreamSocket};
use crate::{MAX_HEAD_BYTES, MAX_HEAD_FIELDS, interim};

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// Answers requests until the future is dropped. At `max_connections`, a connection that is waiting
/// for a request is closed to make room for a new one.
pub async fn serve<Handler, Answer, B>(
    listener: TcpListener,
    max_connections: usize,
    handler: Handler,
) -> Infallible
where
    Handler: Fn(Request<Incoming>, SocketAddr) -> Answer + Clone + Send + 'static,
    Answer: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Send + Unpin + 'static,
{
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(CLIENT_IDLE_TIMEOUT).title_case_headers(true);
    http.max_buf_size(MAX_HEAD_BYTES).max_headers(MAX_HEAD_FIELDS).half_close(true);
    let mut slots = Slots::new(max_connections);
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let client = Arc::new(Downstream::new(slots.take().await));
        let handler = handler.clone();
        let for_requests = client.clone();
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            let serving = for_requests.begin_request(request.version() == Version::HTTP_10);
            let answer = handler(request, peer);
            async {
                let response = interim::relay_during(&serving, answer).await;
                Ok::<_, Infallible>(response.map(|body| TrackedBody { body, _serving: serving }))
            }
        });
        let stream = TokioIo::new(DownstreamSocket::new(stream, client.clone()));
        let mut connection = http.serve_connection(stream, service);
        tokio::spawn(async move {
            let has_failed = tokio::select! {
                biased;
                outcome = &mut connection => outcome.is_err(),
                () = client.slot.shed() => false,
            };
            // An HTTP/1.0 client would mistake a plain close for the end of a truncated body.
            if has_failed && client.speaks_http10() {
                connection.into_parts().io.inner().reset_on_close();
            }
        });
    }
}

/// A response's body. Its request counts as being served until this is dropped.
struct TrackedBody<B> {
    body: B,
    _serving: ActiveRequest,
}

impl<B: Body + Unpin> Body for TrackedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        pin!(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
