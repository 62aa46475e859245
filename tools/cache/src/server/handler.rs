//! A request's first and last steps: access control, `PURGE`, the request limit and `Cache-Status`.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::LazyLock;

use http::{Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use l5_host::log::Throttle;
use l5_origin_client::{Admission, CacheKey, Refusal, may_purge};
use lbl5::http::KEY_FIELD;
use tracing::warn;

use super::ServerState;
use super::client_address::client_address;
use crate::semantics::CacheControl;
use crate::serve::{Body, CacheRequest, Reply};

static KEY_WARNINGS: LazyLock<Throttle> = LazyLock::new(Throttle::default);

pub async fn handle(
    state: Arc<ServerState>,
    request: Request<Incoming>,
    client: IpAddr,
) -> Response<Body> {
    let origin = &state.service.upstream.origin;
    if let Some(response) = origin.answer_health_check(request.method(), request.uri()) {
        return Reply::local(response).response;
    }
    let permit = state.request_permits.clone().try_acquire_owned().ok();
    let Reply { mut response, status } = if permit.is_some() {
        answer(&state, request, client).await
    } else {
        Refusal::OVERLOADED.into()
    };
    state.metrics.count(status);
    if let Some(status) = status {
        state.status_writer.append(response.headers_mut(), status);
    }
    response.body_mut().permit = permit;
    response
}

async fn answer(state: &ServerState, request: Request<Incoming>, client: IpAddr) -> Reply {
    let ServerState { options, switches, service, composer, .. } = state;
    let (mut head, body) = request.into_parts();
    // The proxy fields are read before `admit`, which removes any field that `Connection` names.
    let is_switch = switches.may_connect_from(client);
    if head.method == "PURGE" && !may_purge(client, &head.headers, &options.purge_from, is_switch) {
        return Refusal::PURGE_DENIED.into();
    }
    if !is_switch && head.headers.contains_key(KEY_FIELD) && KEY_WARNINGS.allows() {
        warn!(
            "{client} sends {KEY_FIELD}, which is ignored; if that is a switch, give it to --switch"
        );
    }
    let address = client_address(client, &head.headers, &options.trust, switches);
    let key = match service.upstream.origin.admit(&mut head, client, is_switch) {
        Ok(Admission::Forward(key)) => key,
        Ok(Admission::Answer(response)) => return Reply::local(response),
        Err(refusal) => return refusal.into(),
    };
    if head.method == "PURGE" {
        return purge(state, &key);
    }
    service.upstream.remove_own_fields(&mut head.headers);
    let control = CacheControl::of_request(&head.headers);
    let request = Arc::new(CacheRequest {
        key,
        method: head.method,
        headers: head.headers,
        control,
        address,
    });
    composer.answer(&request, (!body.is_end_stream()).then_some(body)).await
}

fn purge(state: &ServerState, key: &CacheKey) -> Reply {
    match state.service.purge(key) {
        true => Reply::text(StatusCode::OK, "Purged."),
        false => Reply::text(StatusCode::NOT_FOUND, "Nothing was stored for this URL."),
    }
}
