//! The tower service that takes each request through the monitor.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::response::Response;
use l5_fragment_protocol::Offer;
use tower::{Service, ServiceExt};

use crate::page::{Built, RequestContext};
use crate::{Monitor, layout, peers, pregeneration};

/// An application with a [`Monitor`] around it.
#[derive(Clone)]
pub struct Monitored<S> {
    pub(crate) monitor: Monitor,
    pub(crate) inner: S,
}

/// What a monitor can wrap.
pub(crate) trait App:
    Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

impl<S> App for S where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

impl<S> Service<Request> for Monitored<S>
where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let Self { monitor, inner } = self.clone();
        Box::pin(async move { Ok(answer(monitor, inner, request).await) })
    }
}

async fn answer(monitor: Monitor, app: impl App, mut request: Request) -> Response {
    let shared = &monitor.0;
    if request.uri().path() == peers::PATH {
        return peers::handle_invalidation(shared, request.headers());
    }
    let offer =
        request.headers_mut().remove(l5_fragment_protocol::FIELD).as_ref().and_then(Offer::read);
    if let Some(fragments) = offer.as_ref().and_then(|offer| layout::take_offer(shared, offer)) {
        return fragments;
    }
    let context =
        RequestContext { monitor: monitor.clone(), since: shared.directory.lock().history().now() };
    let response = match &shared.pregenerator {
        Some(pregenerator) => pregeneration::answer(&context, pregenerator, app, request).await,
        None => run(&context, app, request).await,
    };
    match offer {
        Some(offer) => layout::lay_out(shared, &offer, response),
        None => response,
    }
}

/// Runs the application. The response keeps its [`Built`] only if that still matches the body,
/// which an inner layer may have compressed or rewritten.
pub(crate) async fn run(context: &RequestContext, app: impl App, mut request: Request) -> Response {
    request.extensions_mut().insert(context.clone());
    let Ok(mut response) = app.oneshot(request).await;
    let len = response.body().size_hint().exact();
    let built = response.extensions_mut().remove::<Built>();
    let Some(built) = built.filter(|built| len == Some(built.text.len() as u64)) else {
        return response;
    };
    let (mut head, body) = response.into_parts();
    let Ok(text) = axum::body::to_bytes(body, built.text.len()).await else {
        return axum::response::IntoResponse::into_response(
            http::StatusCode::INTERNAL_SERVER_ERROR,
        );
    };
    if text == built.text {
        head.extensions.insert(built);
    }
    Response::from_parts(head, Body::from(text))
}
