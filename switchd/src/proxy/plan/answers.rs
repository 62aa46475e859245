//! The requests that the switch answers by itself, because of a rule or for ACME.

use std::net::IpAddr;

use lbl5::url::{Scheme, Url};

use crate::config::Template;
use crate::generation::Generation;
use crate::outcome::Refusal;
use crate::proxy::{Context, OwnResponse};
use crate::rules::{Answer, HeaderEdits};

const CHALLENGE_PATH: &[u8] = b"/.well-known/acme-challenge/";

/// The answer to a certificate authority's `http-01` challenge. Any other token is the origin's.
#[cold]
pub(super) fn to_challenge(context: Context<'_>, url: Url<'_>) -> Option<OwnResponse> {
    let token = url.path().strip_prefix(CHALLENGE_PATH)?;
    let acme = context.generation.certificates.acme.load();
    let challenge = acme.challenges.get(&url.authority().host().to_ascii_lowercase())?;
    (challenge.token.as_bytes() == token).then(|| {
        context.log.note(|it| it.reason = "acme");
        OwnResponse::text("200 OK", challenge.key_authorization.clone())
    })
}

#[cold]
pub(super) fn by_rule(
    context: Context<'_>,
    method: &str,
    url: Url<'_>,
    answer: Answer<'_>,
    edits: Option<&HeaderEdits<'_>>,
) -> OwnResponse {
    let mut response = match answer {
        Answer::Deny(status @ "403 Forbidden") => {
            OwnResponse { status, ..context.refuse(Refusal::Denied) }
        }
        // Another status is chosen so as not to show that there is a rule.
        Answer::Deny(status) => OwnResponse {
            status,
            body: format!("{status}\n").into(),
            ..context.refuse(Refusal::Denied)
        },
        Answer::TooFast(wait) => {
            let seconds = wait.as_secs() + 1;
            context.refuse(Refusal::RateLimited).with("Retry-After", seconds.to_string())
        }
        Answer::Redirect(to, status) => {
            context.generation.metrics.redirects.inc();
            context.log.note(|it| it.reason = "redirect");
            // After a 301 a browser would turn a POST into a GET.
            let usual = match method {
                "GET" | "HEAD" => "301 Moved Permanently",
                _ => "308 Permanent Redirect",
            };
            OwnResponse::text(status.unwrap_or(usual), String::new())
                .with("Location", location(context.generation, context.client.ip(), url, to))
        }
    };
    edits.iter().flat_map(|it| it.response.iter()).for_each(|edit| response.edit(edit));
    response.keeps_connection = method != "CONNECT";
    response
}

/// Where a redirect leads. With no `to`, that is the same page over HTTPS.
pub fn location(
    generation: &Generation,
    client: IpAddr,
    url: Url<'_>,
    to: Option<&Template>,
) -> Vec<u8> {
    if let Some(to) = to {
        return to.fill(url, client).into();
    }
    // A client that gave no port may have come through NAT, which the listeners know nothing of.
    let mut listeners = generation.config.listeners.iter().zip(&generation.listening);
    let port = listeners
        .find(|(it, _)| it.scheme() == Scheme::Https)
        .map(|(_, address)| address.port())
        .filter(|&port| {
            !url.authority().has_default_port() && port != Scheme::Https.default_port()
        });
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let start = format!("https://{}{port}", url.authority().host().to_ascii_lowercase());
    Template::same_page_at(start).fill(url, client).into()
}
