//! Which requests may be passed on.

use std::net::IpAddr;

use http::request::Parts;
use http::{StatusCode, header};
use l5_serve::fields::{list, remove_hop_by_hop};
use lbl5::url::{Authority, Url};

use crate::{Name, Origin, OriginOptions};

/// A status, and a sentence that repeats nothing that the client sent.
#[derive(Clone, Copy, Debug)]
pub struct Refusal(pub StatusCode, pub &'static str);

impl Origin {
    /// Names the request, and leaves only its end-to-end fields.
    pub fn take_in(&self, head: &mut Parts, client: IpAddr) -> Result<Name, Refusal> {
        if !self.options.serves(client) {
            return Err(Refusal(StatusCode::FORBIDDEN, "Your address is not given to --allow."));
        }
        if list(&head.headers, &header::VIA).any(|hop| hop == self.via.as_bytes()) {
            let why = "The request came back to the server that sent it.";
            return Err(Refusal(StatusCode::LOOP_DETECTED, why));
        }
        let name = url(head, &self.options).map(Name::from).ok_or(Refusal(
            StatusCode::BAD_REQUEST,
            "The request needs an http:// URL, or a path and one valid Host.",
        ))?;
        if list(&head.headers, &header::TRANSFER_ENCODING)
            .any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
        {
            return Err(Refusal(
                StatusCode::NOT_IMPLEMENTED,
                "The only transfer coding is chunked.",
            ));
        }
        remove_hop_by_hop(&mut head.headers);
        Ok(name)
    }
}

fn url<'a>(head: &'a Parts, options: &'a OriginOptions) -> Option<Url<'a>> {
    let mut hosts = head.headers.get_all(header::HOST).iter().map(|host| host.as_bytes());
    let authority = match (head.uri.scheme_str(), head.uri.authority(), hosts.next(), hosts.next())
    {
        (Some("http"), Some(authority), _, None) => {
            Authority::parse(authority.as_str().as_bytes())?
        }
        (None, None, Some(host), None) => Authority::parse(host)?,
        (None, None, None, _) if head.version == http::Version::HTTP_10 => {
            options.origin.as_ref()?.authority()
        }
        _ => return None,
    };
    let target = head.uri.path_and_query()?.as_str();
    (target != "*").then(|| Url::new(authority, target.as_bytes()))
}
