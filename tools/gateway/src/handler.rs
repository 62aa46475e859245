//! A request's first steps: who asks, for what, and whether the answer is plain or in frames.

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
    Ask, CONTROL_URL, FIELD, Frame, FrameWriter, LinkError, MAX_WANTED, NAMED, PageAsk, Receipt,
    Want,
};
use l5_origin_client::{
    Cause, Intake, Name, OriginError, Refusal, Relayed, may_purge, text_response, was_a_write,
};

use crate::children::Child;
use crate::metrics::Sent;
use crate::notice::Notice;
use crate::pages::Fetched;
use crate::{Shared, blocks, pages, pushes};

const NAME: &str = "l5 gateway";
const NO_MEMORY: Refusal =
    Refusal(StatusCode::SERVICE_UNAVAILABLE, Cause::ProxyInternalError, "It is out of memory.");

type Outcome = Result<Response<Relayed>, Refusal>;

/// A cache that has asked in this protocol.
struct Asker {
    child: Child,
    receipt: Receipt,
}

pub async fn handle(
    shared: Arc<Shared>,
    request: Request<Incoming>,
    peer: IpAddr,
) -> Response<Relayed> {
    if let Some(response) = shared.origin.answer_check(request.method(), request.uri()) {
        return own(response);
    }
    answer(&shared, request, peer).await.unwrap_or_else(|refusal| own(refusal.response(NAME)))
}

async fn answer(shared: &Arc<Shared>, request: Request<Incoming>, peer: IpAddr) -> Outcome {
    let (mut head, body) = request.into_parts();
    if head.method == "PURGE" {
        return take_notice(shared, &head, peer);
    }
    let name = match shared.origin.take_in(&mut head, peer)? {
        Intake::PassOn(name) => name,
        Intake::Answer(response) => return Ok(own(response)),
    };
    let body = (!body.is_end_stream()).then_some(body);
    let field = head.headers.remove(FIELD);
    let ask = field.map(|field| Ask::read(&field, &shared.secret, &head.method, &name.url));
    let (Ask { child, capacity, cast_out, want }, receipt) = match ask {
        Some(Ok(ask)) => ask,
        None => return relay(shared, &name, head, body, None).await,
        Some(Err(error)) => {
            shared.metrics.refused.inc();
            if shared.refusal_warnings.allows() {
                tracing::warn!("the cache at {peer} gets plain HTTP: {error}");
            }
            let mut response = match *name.url == *CONTROL_URL {
                true => text(StatusCode::FORBIDDEN, "The cache has another key or version."),
                false => relay(shared, &name, head, body, None).await?,
            };
            response.headers_mut().insert(FIELD, l5_gateway_protocol::REFUSED);
            return Ok(response);
        }
    };
    let asker = Asker { child: shared.children.hear(child, capacity, &cast_out), receipt };
    // Only the origin's responses count toward --max-requests: those in flight depend on the rest.
    match want {
        Want::Response(page) => relay(shared, &name, head, body, Some((asker, page))).await,
        Want::Blocks(wanted) => {
            let frames = shared.children.resend(wanted.iter().take(MAX_WANTED));
            shared.metrics.resent.inc_by(frames.len() as u64 - 1);
            in_frames(shared, &asker, Ok(frames))
        }
        Want::Subscription { session, id, held } => {
            pushes::subscribe(shared, name, (session, id), held)?;
            in_frames(shared, &asker, Ok(vec![]))
        }
        Want::News(poll) => {
            let news = pushes::await_news(shared, poll).await?;
            in_frames(shared, &asker, news.seal(&shared.secret, receipt).map(|frame| vec![frame]))
        }
    }
}

/// The origin's response, in the fewest bytes that the client understands.
async fn relay(
    shared: &Arc<Shared>,
    name: &Name,
    Parts { method, mut headers, .. }: Parts,
    body: Option<Incoming>,
    asker: Option<(Asker, PageAsk)>,
) -> Outcome {
    let slot = shared.requests.clone().try_acquire_owned().map_err(|_| Refusal::OVERLOADED)?;
    let may_be_page = method == Method::GET
        && body.is_none()
        && name.as_url().is_some_and(|url| shared.options.names(url));
    let response = match &asker {
        Some((asker, PageAsk::IfNamed { held })) if may_be_page => {
            match pages::fetch(shared, name, headers).await.map_err(OriginError::refusal)? {
                Fetched::Other(mut response) => {
                    response.headers_mut().insert(FIELD, NAMED);
                    response
                }
                Fetched::Page(page) => {
                    shared.subscriptions.lock().compare(name, page.edition());
                    let frame = pages::encode(shared, name, page, *held, &asker.child).await;
                    let frames = frame.map(|frame| vec![frame]);
                    return Ok(in_frames(shared, asker, frames)?.map(|body| body.holding(slot)));
                }
            }
        }
        _ => {
            if asker.is_some() && shared.options.uncompressed {
                pages::ask_uncompressed(&mut headers);
            }
            let sent = shared.origin.send(method.clone(), name, headers, body).await;
            if was_a_write(&method, &sent) {
                note_write(
                    shared,
                    name.changed_by_write(sent.as_ref().ok().map(Response::headers)),
                );
            }
            let mut response = sent.map_err(OriginError::refusal)?;
            response.headers_mut().remove(FIELD);
            response
        }
    };
    let response = match asker.filter(|_| response.body().size_hint().exact() != Some(0)) {
        Some((asker, _)) => {
            shared.metrics.responses[Sent::Blocks].inc();
            marked(shared, &asker, blocks::stream(shared.clone(), asker.child.clone(), response))
        }
        None => {
            shared.metrics.responses[Sent::Plain].inc();
            response
        }
    };
    Ok(response.map(|body| body.holding(slot)))
}

fn note_write(shared: &Shared, changed: impl Iterator<Item = Name>) {
    for name in changed {
        shared.pages.notices.record(Instant::now(), &Notice::new(name.target()));
        shared.subscriptions.lock().doubt(&name);
    }
}

/// The application says that a page has changed.
fn take_notice(shared: &Shared, head: &Parts, peer: IpAddr) -> Outcome {
    if !may_purge(peer, &head.headers, &shared.options.purge_from, peer == shared.own_address) {
        return Err(Refusal::PURGE_DENIED);
    }
    shared.metrics.notices.inc();
    let notice = Notice::new(head.uri.path_and_query().map_or("/", |it| it.as_str()).as_bytes());
    shared.pages.notices.record(Instant::now(), &notice);
    let count = shared.subscriptions.lock().doubt_all(&notice);
    Ok(text(StatusCode::OK, &format!("Pushed pages that will be fetched again: {count}.")))
}

fn in_frames(shared: &Shared, asker: &Asker, frames: Result<Vec<Frame>, LinkError>) -> Outcome {
    let bytes = frames.and_then(|it| FrameWriter::new()?.write(&it)).map_err(|_| NO_MEMORY)?;
    shared.metrics.savings.encoded.inc_by(bytes.len() as u64);
    Ok(marked(shared, asker, Relayed::local(Full::new(bytes))))
}

fn marked(shared: &Shared, asker: &Asker, frames: Relayed) -> Response<Relayed> {
    let mut response = Response::new(frames);
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(FIELD, asker.receipt.mark(&shared.secret));
    response
}

fn text(status: StatusCode, text: &str) -> Response<Relayed> {
    own(text_response(status, NAME, text))
}

fn own(response: Response<Bytes>) -> Response<Relayed> {
    response.map(|body| Relayed::local(Full::new(body)))
}
