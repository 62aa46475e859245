//! A request's first steps: who may ask, what is asked for, and whether the store has a part in it.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, Request, Response, StatusCode, header};
use hyper::body::{Body as _, Incoming};
use l5_origin::Name;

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
    // A switch's health check is neither workload nor traffic.
    if request.method() == Method::OPTIONS && request.uri() == "*" {
        return Reply::text(StatusCode::OK, "Alive.").response;
    }
    let slot = shared.requests.clone().try_acquire_owned().ok();
    let Reply { mut response, status } =
        if slot.is_some() { answer(&shared, request, client).await } else { Reply::overloaded() };
    shared.metrics.count(status);
    if let Some(status) = status {
        shared.signature.sign(response.headers_mut(), status);
    }
    response.body_mut().slot = slot;
    response
}

async fn answer(shared: &Arc<Shared>, request: Request<Incoming>, client: IpAddr) -> Reply {
    let (mut head, body) = request.into_parts();
    let name = match shared.upstream.origin.take_in(&mut head, client) {
        Ok(name) => name,
        Err(refusal) => return refusal.into(),
    };
    if head.method == "PURGE" {
        return purge(shared, &name, client);
    }
    shared.upstream.remove_own_fields(&mut head.headers);
    let control = CacheControl::of_request(&head.headers);
    let address = crate::client::address(client, &head.headers, &shared.options.trust);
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
    match Box::pin(shared.upstream.send(method.clone(), name, headers.clone(), body)).await {
        Ok(response) => {
            if !method.is_safe() && response.status().as_u16() < 400 {
                name.changed_by_write(response.headers()).for_each(|name| _ = shared.purge(&name));
            }
            Reply::relayed(response, CacheStatus::forwarded(forwarded))
        }
        Err(error) => error.into(),
    }
}

fn purge(shared: &Shared, name: &Name, client: IpAddr) -> Reply {
    if !shared.options.may_purge(client) {
        Reply::text(StatusCode::FORBIDDEN, "Your address is not given to --purge-from.")
    } else if shared.purge(name) {
        Reply::text(StatusCode::OK, "Purged.")
    } else {
        Reply::text(StatusCode::NOT_FOUND, "Nothing was stored for this URL.")
    }
}
