//! Decides which requests may be forwarded.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use l5_http::fields::{list, remove_hop_by_hop};
use lbl5::access::{Network, is_within};
use lbl5::http::{
    FORWARDS_FIELD, KEY_FIELD, KEYING_VIA_PREFIX, MaxForwards, SWITCH_VIA_PREFIX, via_name,
};
use lbl5::url::{Authority, Scheme, Url};

use crate::refusal::own_response;
use crate::{CacheKey, OriginClient, OriginOptions, ProxyErrorType, Refusal};

const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub enum Admission {
    /// The request is to be forwarded, with this cache key.
    Forward(CacheKey),
    /// `Max-Forwards` makes this server the last hop.
    Answer(Response<Bytes>),
}

/// Whether a client may PURGE. A `listed` client always may. A loopback or trusted client may,
/// unless it is relaying another client's request.
pub fn may_purge(
    client: IpAddr,
    request: &HeaderMap,
    listed: &[Network],
    is_trusted: bool,
) -> bool {
    let is_near = is_trusted || client.to_canonical().is_loopback();
    is_within(client, listed) || (is_near && !came_through_a_proxy(request))
}

/// A switch does not count as a proxy here. It adds `Via` to its own PURGE, and never relays a
/// client's.
fn came_through_a_proxy(request: &HeaderMap) -> bool {
    let hops: Vec<_> = list(request, &header::VIA).map(via_name).collect();
    let is_from_switch =
        matches!(hops[..], [only] if only.starts_with(SWITCH_VIA_PREFIX.as_bytes()));
    lbl5::http::came_through_a_proxy(|name| {
        request.contains_key(name) && !(name == "via" && is_from_switch)
    })
}

/// Whether the last hop is a switch that leaves a client's own `L5-Key` in place.
fn passes_keys_on(request: &HeaderMap) -> bool {
    list(request, &header::VIA).last().map(via_name).is_some_and(|name| {
        name.starts_with(SWITCH_VIA_PREFIX.as_bytes())
            && !name.starts_with(KEYING_VIA_PREFIX.as_bytes())
    })
}

impl OriginClient {
    /// Answers a switch's health check, which counts as neither workload nor traffic.
    pub fn answer_health_check(
        &self,
        method: &Method,
        target: &http::Uri,
    ) -> Option<Response<Bytes>> {
        (method == Method::OPTIONS && target == "*").then(|| {
            let mut response = own_response("text/plain", "Alive.\n".into());
            if self.options.forward {
                response.headers_mut().insert(FORWARDS_FIELD, HeaderValue::from_static("?1"));
            }
            response
        })
    }

    /// Checks the request, finds its cache key, and removes its hop-by-hop fields. `L5-Key` counts
    /// only if the client `may_name_key`.
    pub fn admit(
        &self,
        head: &mut Parts,
        client: IpAddr,
        may_name_key: bool,
    ) -> Result<Admission, Refusal> {
        if !self.options.serves(client) {
            let why = "Your address is not given to --allow.";
            return Err(Refusal(StatusCode::FORBIDDEN, ProxyErrorType::HttpRequestDenied, why));
        }
        if list(&head.headers, &header::VIA).any(|hop| hop == self.via.as_bytes()) {
            let why = "The request came back to the server that sent it.";
            return Err(Refusal(StatusCode::LOOP_DETECTED, ProxyErrorType::ProxyLoopDetected, why));
        }
        let named = head.headers.remove(KEY_FIELD).filter(|_| may_name_key);
        let named = named.as_ref().and_then(|key| Url::parse_any_scheme(key.as_bytes()));
        let key = url(head, &self.options, named.map(|it| it.scheme())).map(CacheKey::from).ok_or(
            Refusal(
                StatusCode::BAD_REQUEST,
                ProxyErrorType::HttpRequestError,
                "The request needs a whole URL, or a path and one valid Host.",
            ),
        )?;
        let key = match named.filter(|_| !passes_keys_on(&head.headers)) {
            Some(name) => key.stored_as(name),
            None => key,
        };
        if key.scheme() == Scheme::Https && self.options.forward {
            let why = "With --forward only http:// URLs can be fetched.";
            return Err(Refusal(
                StatusCode::NOT_IMPLEMENTED,
                ProxyErrorType::HttpRequestError,
                why,
            ));
        }
        if list(&head.headers, &header::TRANSFER_ENCODING)
            .any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
        {
            let why = "The only transfer coding is chunked.";
            return Err(Refusal(
                StatusCode::NOT_IMPLEMENTED,
                ProxyErrorType::HttpRequestError,
                why,
            ));
        }
        let method = head.method.as_str();
        let hops = head.headers.get(header::MAX_FORWARDS);
        match hops.and_then(|hops| MaxForwards::of(method, hops.as_bytes())) {
            Some(MaxForwards::Answer) => {
                let fields =
                    head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
                let (media_type, body) = MaxForwards::answer(method, key.target(), fields);
                return Ok(Admission::Answer(own_response(media_type, body.into())));
            }
            Some(MaxForwards::Forward(hops)) => {
                drop(head.headers.insert(header::MAX_FORWARDS, hops.into()))
            }
            None => {}
        }
        remove_hop_by_hop(&mut head.headers);
        // The page that the origin makes must be the one for the key's scheme.
        if named.is_some() || key.scheme() == Scheme::Https {
            head.headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(key.scheme().as_str()));
        }
        Ok(Admission::Forward(key))
    }
}

/// `scheme` replaces the one that the request itself implies.
fn url<'a>(head: &'a Parts, options: &'a OriginOptions, scheme: Option<Scheme>) -> Option<Url<'a>> {
    let mut hosts = head.headers.get_all(header::HOST).iter().map(|host| host.as_bytes());
    let own_scheme = head.uri.scheme_str().map(str::parse).transpose().ok()?;
    let scheme = scheme.or(own_scheme).unwrap_or(Scheme::Http);
    let authority = match (own_scheme, head.uri.authority(), hosts.next(), hosts.next()) {
        (Some(own), Some(authority), _, None) => {
            Authority::parse_for(own, authority.as_str().as_bytes())?.with_scheme(scheme)
        }
        (None, None, Some(host), None) => Authority::parse_for(scheme, host)?,
        (None, None, None, _) if head.version == http::Version::HTTP_10 => {
            options.origin.as_ref()?.authority()
        }
        _ => return None,
    };
    let target = head.uri.path_and_query()?.as_str();
    (target != "*").then(|| Url::new(authority, target.as_bytes()))
}
