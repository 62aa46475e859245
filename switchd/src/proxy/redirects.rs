//! Follows redirects for a cache, which then stores the result under the first URL, or for a part of
//! a download.

use std::time::Instant;

use lbl5::route::Reason;
use lbl5::url::{Scheme, Url};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::forward::Forwarder;
use super::miss::Redirect;
use super::plan::{Origin, Plan, Server, checked_addresses};
use super::request::{FollowUp, Request};
use super::{Downstream, Outcome, Proxy};
use crate::outcome::Refusal;
use crate::rules::HeaderEdits;
use crate::upstream::Dial;

const MAX_REDIRECTS: usize = 5;

/// Besides these, every byte that is not ASCII is encoded.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

/// Goes on from the `redirect` that has answered this request.
pub(super) async fn follow<C: Downstream, D: Dial>(
    proxy: &mut Proxy<'_, C, D>,
    &Request { head, plan: first, part, .. }: &Request<'_, D::Stream>,
    mut redirect: Redirect,
) -> Result<Outcome<D::Stream>, Refusal> {
    let context = proxy.context;
    let generation = context.generation;
    let mut text = Vec::new();
    let mut keyed = first.keyed.clone();
    for _ in 0..MAX_REDIRECTS {
        text = resolve(Url::parse_any_scheme(&text).unwrap_or(first.url), &redirect.location);
        keyed.iter_mut().for_each(|it| it.is_personal |= redirect.is_personal);
        let url = Url::parse_any_scheme(&text).ok_or(Refusal::BadRedirect)?;
        if generation.rules.denies_path(head, url) {
            return Err(Refusal::Denied);
        }
        generation.metrics.followed_redirects.inc();
        let now = Instant::now();
        let is_same_host = first.url.same_origin_reference(&text).is_some();
        let secure;
        let origin = match &first.origin {
            own @ (Origin::Pool(_) | Origin::Lone(Server::Named(_))) if is_same_host => own.clone(),
            _ => {
                let addresses = checked_addresses(generation, now, url.authority()).await?;
                Origin::Lone(match url.scheme() {
                    Scheme::Http => Server::Known(addresses),
                    Scheme::Https => {
                        let origin = generation.config.redirect_targets.origin(url.authority());
                        secure = origin.ok_or(Refusal::OriginUnverified)?;
                        Server::Secure(addresses, &secure)
                    }
                })
            }
        };
        let plan = Plan {
            url,
            origin,
            rewrite_for_origin: true,
            edits: (!is_same_host).then(|| HeaderEdits::without_cookies().into()),
            keyed: keyed.clone(),
            bypass: first.bypass.or(Some(Reason::NoCache)),
            max_forwards: None,
        };
        let request = Request { part, ..Request::new(context, now, head, &plan) };
        let outcome = Forwarder::new(proxy, &request).run().await;
        match request.follow_up.take().map(|it| *it) {
            Some(FollowUp::Redirect(next)) => redirect = next,
            _ => return Ok(outcome),
        }
    }
    Err(Refusal::BadRedirect)
}

/// RFC 3986, section 5.2. Dot segments are left for the server to resolve.
fn resolve(base: Url<'_>, reference: &[u8]) -> Vec<u8> {
    let reference = reference.split(|&byte| byte == b'#').next().unwrap_or_default();
    let first_segment = reference.split(|byte| b"/?".contains(byte)).next().unwrap_or_default();
    let mut site = format!("{}://", base.scheme().as_str()).into_bytes();
    base.authority().write_to(&mut site);
    let path = base.path();
    let folder = &path[..path.iter().rposition(|&byte| byte == b'/').map_or(0, |it| it + 1)];
    let mut url = match reference {
        _ if first_segment.contains(&b':') => Vec::new(),
        [b'/', b'/', ..] => format!("{}:", base.scheme().as_str()).into(),
        [b'/', ..] => site,
        [] | [b'?', ..] => [&site, path].concat(),
        _ => [&site, folder].concat(),
    };
    url.extend(percent_encode(reference, ENCODED).flat_map(str::bytes));
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_location_is_resolved_and_stays_one_word() {
        let base = Url::parse(b"http://a.test:81/x/y?z").unwrap();
        for (location, url) in [
            ("https://b.test/f#top", "https://b.test/f"),
            ("//b.test/f", "http://b.test/f"),
            ("/f g HTTP/1.1", "http://a.test:81/f%20g%20HTTP/1.1"),
            ("é?a:b", "http://a.test:81/x/%C3%A9?a:b"),
            ("?q", "http://a.test:81/x/y?q"),
        ] {
            assert_eq!(str::from_utf8(&resolve(base, location.as_bytes())), Ok(url));
        }
    }
}
