//! A request's first steps: who may ask, what is asked for, and whether the store has a part in it.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, Request, Response, StatusCode, header};
use hyper::body::{Body as _, Incoming};
use l5_origin_client::{Intake, Name, Refusal, may_purge, was_a_write};

use crate::assembly::esi;
use crate::query::Query;
use crate::reply::{Body, Reply};
use crate::semantics::CacheControl;
use crate::status::{CacheStatus, Forwarded};
use crate::{Shared, lookup};

/// Credentials make a response personal, and these conditions are the origin's alone to judge.
const NOT_FOR_THE_STORE: [header::HeaderName; 3] =
    [header::AUTHORIZATION, header::IF_MATCH, header::IF_UNMODIFIED_SINCE];

pub async fn handle(
    shared: Arc<Shared>,
    request: Request<Incoming>,
    client: IpAddr,
) -> Response<Body> {
    if let Some(response) = shared.upstream.origin.answer_check(request.method(), request.uri()) {
        return Reply::own(response).response;
    }
    let slot = shared.requests.clone().try_acquire_owned().ok();
    let Reply { mut response, status } = if slot.is_some() {
        answer(&shared, request, client).await
    } else {
        Refusal::OVERLOADED.into()
    };
    shared.metrics.count(status);
    if let Some(status) = status {
        shared.signature.sign(response.headers_mut(), status);
    }
    response.body_mut().slot = slot;
    response
}

async fn answer(shared: &Arc<Shared>, request: Request<Incoming>, client: IpAddr) -> Reply {
    let (mut head, body) = request.into_parts();
    // These are judged first, since `Connection` can name any field for removal.
    let is_switch = shared.switches.contains(client);
    if head.method == "PURGE"
        && !may_purge(client, &head.headers, &shared.options.purge_from, is_switch)
    {
        return Refusal::PURGE_DENIED.into();
    }
    let address =
        crate::client::address(client, &head.headers, &shared.options.trust, &shared.switches);
    let name = match shared.upstream.origin.take_in(&mut head, client) {
        Ok(Intake::PassOn(name)) => name,
        Ok(Intake::Answer(response)) => return Reply::own(response),
        Err(refusal) => return refusal.into(),
    };
    if head.method == "PURGE" {
        return purge(shared, &name);
    }
    shared.upstream.remove_own_fields(&mut head.headers);
    let control = CacheControl::of_request(&head.headers);
    let query =
        Arc::new(Query { name, method: head.method, headers: head.headers, control, address });
    let reply = dispatch(shared, &query, (!body.is_end_stream()).then_some(body)).await;
    esi::expanded(shared, &query, reply).await
}

/// To the store, or past it.
pub async fn dispatch(shared: &Arc<Shared>, query: &Arc<Query>, body: Option<Incoming>) -> Reply {
    let Query { name, method, headers, control, .. } = &**query;
    let storable = body.is_none()
        && !control.no_store
        && !NOT_FOR_THE_STORE.iter().any(|it| headers.contains_key(it));
    let forwarded = match *method {
        Method::GET | Method::HEAD if storable => return lookup::answer(shared, query).await,
        Method::GET | Method::HEAD if control.only_if_cached => return lookup::not_cached(),
        Method::GET | Method::HEAD => Forwarded::Bypass,
        _ => Forwarded::Method,
    };
    let sent = Box::pin(shared.upstream.send(method.clone(), name, headers.clone(), body)).await;
    if was_a_write(method, &sent) {
        let changed = name.changed_by_write(sent.as_ref().ok().map(Response::headers));
        changed.for_each(|name| _ = shared.purge(&name));
    }
    sent.map_or_else(Reply::from, |response| {
        Reply::relayed(response, CacheStatus::forwarded(forwarded))
    })
}

fn purge(shared: &Shared, name: &Name) -> Reply {
    match shared.purge(name) {
        true => Reply::text(StatusCode::OK, "Purged."),
        false => Reply::text(StatusCode::NOT_FOUND, "Nothing was stored for this URL."),
    }
}
