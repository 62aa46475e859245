//! A request's first steps: who may ask, what is asked for, and whether the store has a part in it.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{self, HeaderMap};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use lbl5::url::{Authority, Url};

use crate::Shared;
use crate::lookup;
use crate::query::Query;
use crate::reply::{Body, Reply};
use crate::semantics::{CacheControl, list, remove_hop_by_hop};
use crate::status::{CacheStatus, Forwarded};
use crate::store::Name;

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
    if !shared.options.serves(client) {
        return Reply::text(StatusCode::FORBIDDEN, "Your address is not given to --allow.");
    }
    if shared.origin.has_seen(&head.headers) {
        return Reply::text(
            StatusCode::LOOP_DETECTED,
            "The request came back to the cache that sent it.",
        );
    }
    let Some(name) = url(&head, shared).map(Name::from) else {
        return Reply::text(
            StatusCode::BAD_REQUEST,
            "The request needs an http:// URL, or a path and one valid Host.",
        );
    };
    if list(&head.headers, &header::TRANSFER_ENCODING)
        .any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
    {
        return Reply::text(StatusCode::NOT_IMPLEMENTED, "The only transfer coding is chunked.");
    }
    remove_hop_by_hop(&mut head.headers);
    let control = CacheControl::of_request(&head.headers);
    let body = (!body.is_end_stream()).then_some(body);
    let storable = body.is_none()
        && !control.no_store
        && !NOT_FOR_THE_STORE.iter().any(|it| head.headers.contains_key(it));
    let forwarded = match head.method.as_str() {
        "PURGE" => return purge(shared, &name, client),
        "GET" | "HEAD" if storable => {
            let address = crate::client::address(client, &head.headers, &shared.options.trust);
            let query =
                Query { name, method: head.method, headers: head.headers, control, address };
            return lookup::answer(shared, query).await;
        }
        "GET" | "HEAD" if control.only_if_cached => return lookup::not_cached(),
        "GET" | "HEAD" => Forwarded::Bypass,
        _ => Forwarded::Method,
    };
    let is_safe = head.method.is_safe();
    match shared.origin.send(head.method, &name, head.headers, body).await {
        Ok(response) => {
            if !is_safe && response.status().as_u16() < 400 {
                invalidate(shared, &name, response.headers());
            }
            Reply::relayed(response, CacheStatus::forwarded(forwarded))
        }
        Err(error) => error.into(),
    }
}

fn url<'a>(head: &'a Parts, shared: &'a Shared) -> Option<Url<'a>> {
    let mut hosts = head.headers.get_all(header::HOST).iter().map(|host| host.as_bytes());
    let authority = match (head.uri.scheme_str(), head.uri.authority(), hosts.next(), hosts.next())
    {
        (Some("http"), Some(authority), _, None) => {
            Authority::parse(authority.as_str().as_bytes())?
        }
        (None, None, Some(host), None) => Authority::parse(host)?,
        (None, None, None, _) if head.version == http::Version::HTTP_10 => {
            shared.options.origin.as_ref()?.authority()
        }
        _ => return None,
    };
    let target = head.uri.path_and_query()?.as_str();
    (target != "*").then(|| Url::new(authority, target.as_bytes()))
}

fn purge(shared: &Shared, name: &Name, client: IpAddr) -> Reply {
    if !shared.options.may_purge(client) {
        Reply::text(StatusCode::FORBIDDEN, "Your address is not given to --purge-from.")
    } else if shared.store.purge(name) {
        Reply::text(StatusCode::OK, "Purged.")
    } else {
        Reply::text(StatusCode::NOT_FOUND, "Nothing was stored for this URL.")
    }
}

/// RFC 9111, section 4.4.
fn invalidate(shared: &Shared, name: &Name, response: &HeaderMap) {
    shared.store.purge(name);
    let Some(target) = name.as_url() else { return };
    let references = [header::LOCATION, header::CONTENT_LOCATION].map(|field| response.get(field));
    for url in references
        .into_iter()
        .flatten()
        .filter_map(|it| target.same_origin_reference(it.as_bytes()))
    {
        shared.store.purge(&url.into());
    }
}
