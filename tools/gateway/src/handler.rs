//! A request's first steps: who is asking, for what, and whether the response is plain or in
//! frames.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::{Body as _, Incoming};
use l5_gateway_protocol::{
    CONTROL_URL, FIELD, Frame, FrameWriter, GatewayRequest, MAX_REQUESTED_BLOCKS, NAMED, PageMode,
    ProtocolError, RequestKind, RequestTag,
};
use l5_origin_client::{
    Admission, CacheKey, OriginError, ProxyErrorType, Refusal, RelayedBody, may_have_written,
    may_purge, text_response,
};

use crate::cache_models::CacheModel;
use crate::metrics::Encoding;
use crate::pages::Fetched;
use crate::purge::PurgePattern;
use crate::{GatewayState, blocks, pages, pushes};

const NAME: &str = "l5 gateway";
const NO_MEMORY: Refusal = Refusal(
    StatusCode::SERVICE_UNAVAILABLE,
    ProxyErrorType::ProxyInternalError,
    "It is out of memory.",
);

type Outcome = Result<Response<RelayedBody>, Refusal>;

/// A cache that has made a request in the gateway protocol.
struct Requester {
    cache: CacheModel,
    request_tag: RequestTag,
}

pub async fn handle(
    state: Arc<GatewayState>,
    request: Request<Incoming>,
    peer: IpAddr,
) -> Response<RelayedBody> {
    if let Some(response) = state.origin.answer_health_check(request.method(), request.uri()) {
        return local_response(response);
    }
    answer(&state, request, peer)
        .await
        .unwrap_or_else(|refusal| local_response(refusal.response(NAME)))
}

async fn answer(state: &Arc<GatewayState>, request: Request<Incoming>, peer: IpAddr) -> Outcome {
    let (mut head, body) = request.into_parts();
    if head.method == "PURGE" {
        return purge(state, &head, peer);
    }
    // A cache's signature covers the key, and is checked below.
    let is_signed = head.headers.contains_key(FIELD);
    let key = match state.origin.admit(&mut head, peer, is_signed)? {
        Admission::Forward(key) => key,
        Admission::Answer(response) => return Ok(local_response(response)),
    };
    let body = (!body.is_end_stream()).then_some(body);
    let field = head.headers.remove(FIELD);
    let parsed =
        field.map(|field| GatewayRequest::read(&field, &state.signing_key, &head.method, &key.url));
    let (GatewayRequest { cache, capacity, evicted, kind }, request_tag) = match parsed {
        Some(Ok(parsed)) => parsed,
        None => return relay(state, &key, head, body, None).await,
        Some(Err(error)) => {
            state.metrics.refused.inc();
            if state.refusal_warnings.allows() {
                tracing::warn!("the cache at {peer} gets plain HTTP: {error}");
            }
            let mut response = match *key.url == *CONTROL_URL {
                true => text(StatusCode::FORBIDDEN, "The cache has another key or version."),
                false => relay(state, &key, head, body, None).await?,
            };
            response.headers_mut().insert(FIELD, l5_gateway_protocol::REFUSED);
            return Ok(response);
        }
    };
    let requester =
        Requester { cache: state.caches.update(cache, capacity, &evicted), request_tag };
    // Only relayed requests count toward --max-requests, because they need the others to finish.
    match kind {
        RequestKind::Response(page) => {
            relay(state, &key, head, body, Some((requester, page))).await
        }
        RequestKind::Blocks(wanted) => {
            let frames = state.caches.resend(wanted.iter().take(MAX_REQUESTED_BLOCKS));
            state.metrics.resent.inc_by(frames.len() as u64 - 1);
            in_frames(state, &requester, Ok(frames))
        }
        RequestKind::Subscription { session, id, held } => {
            pushes::subscribe(state, key, (session, id), held)?;
            in_frames(state, &requester, Ok(vec![]))
        }
        RequestKind::Poll(poll) => {
            let batch = pushes::await_pushes(state, poll).await?;
            in_frames(
                state,
                &requester,
                batch.seal(&state.signing_key, request_tag).map(|frame| vec![frame]),
            )
        }
    }
}

/// Relays the origin's response, in the smallest encoding that the client understands.
async fn relay(
    state: &Arc<GatewayState>,
    key: &CacheKey,
    Parts { method, mut headers, .. }: Parts,
    body: Option<Incoming>,
    requester: Option<(Requester, PageMode)>,
) -> Outcome {
    let permit = state.requests.clone().try_acquire_owned().map_err(|_| Refusal::OVERLOADED)?;
    let may_be_page = method == Method::GET
        && body.is_none()
        && key.as_url().is_some_and(|url| state.options.is_page_path(url));
    let response = match &requester {
        Some((requester, PageMode::IfNamed { held })) if may_be_page => {
            match pages::fetch(state, key, headers).await.map_err(OriginError::refusal)? {
                Fetched::Other(mut response) => {
                    response.headers_mut().insert(FIELD, NAMED);
                    response
                }
                Fetched::Page(page) => {
                    state.subscriptions.lock().note_fetched(key, page.fingerprint());
                    let frame = pages::encode(state, key, page, *held, &requester.cache).await;
                    let frames = frame.map(|frame| vec![frame]);
                    return Ok(
                        in_frames(state, requester, frames)?.map(|body| body.with_permit(permit))
                    );
                }
            }
        }
        _ => {
            if requester.is_some() && state.options.uncompressed {
                pages::ask_uncompressed(&mut headers);
            }
            let sent = state.origin.send(method.clone(), key, headers, body).await;
            if may_have_written(&method, &sent) {
                note_write(
                    state,
                    key.invalidated_by_write(sent.as_ref().ok().map(Response::headers)),
                );
            }
            let mut response = sent.map_err(OriginError::refusal)?;
            response.headers_mut().remove(FIELD);
            response
        }
    };
    let response = match requester.filter(|_| response.body().size_hint().exact() != Some(0)) {
        Some((requester, _)) => {
            state.metrics.responses[Encoding::Blocks].inc();
            framed_response(
                state,
                &requester,
                blocks::stream(state.clone(), requester.cache.clone(), response),
            )
        }
        None => {
            state.metrics.responses[Encoding::Plain].inc();
            response
        }
    };
    Ok(response.map(|body| body.with_permit(permit)))
}

fn note_write(state: &GatewayState, changed: impl Iterator<Item = CacheKey>) {
    for key in changed {
        state.pages.purges.record(Instant::now(), &PurgePattern::new(key.target()));
        state.subscriptions.lock().invalidate(&key);
    }
}

/// Handles a PURGE, by which the application says that a page has changed.
fn purge(state: &GatewayState, head: &Parts, peer: IpAddr) -> Outcome {
    if !may_purge(peer, &head.headers, &state.options.purge_from, peer == state.own_address) {
        return Err(Refusal::PURGE_DENIED);
    }
    state.metrics.purges.inc();
    let pattern =
        PurgePattern::new(head.uri.path_and_query().map_or("/", |it| it.as_str()).as_bytes());
    state.pages.purges.record(Instant::now(), &pattern);
    let count = state.subscriptions.lock().invalidate_matching(&pattern);
    Ok(text(StatusCode::OK, &format!("Pushed pages that will be fetched again: {count}.")))
}

fn in_frames(
    state: &GatewayState,
    requester: &Requester,
    frames: Result<Vec<Frame>, ProtocolError>,
) -> Outcome {
    let bytes = frames.and_then(|it| FrameWriter::new()?.write(&it)).map_err(|_| NO_MEMORY)?;
    state.metrics.savings.encoded.inc_by(bytes.len() as u64);
    Ok(framed_response(state, requester, RelayedBody::local(Full::new(bytes))))
}

fn framed_response(
    state: &GatewayState,
    requester: &Requester,
    frames: RelayedBody,
) -> Response<RelayedBody> {
    let mut response = Response::new(frames);
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(FIELD, requester.request_tag.mark(&state.signing_key));
    response
}

fn text(status: StatusCode, text: &str) -> Response<RelayedBody> {
    local_response(text_response(status, NAME, text))
}

fn local_response(response: Response<Bytes>) -> Response<RelayedBody> {
    response.map(|body| RelayedBody::local(Full::new(body)))
}
