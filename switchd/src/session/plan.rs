//! What a request asks for, whether the client may have it, and whether a cache may answer.

use std::time::Instant;

use lbl5::access::may_dial;
use lbl5::cacheability::bypass_reason;
use lbl5::endpoint::Endpoint;
use lbl5::http::{RequestHead, Target, Version};
use lbl5::route::Reason;
use lbl5::url::{Authority, Url};

use super::{Refusal, Session};
use crate::config::Mode;
use crate::upstream::Addresses;

pub(super) struct Plan<'a> {
    pub url: Url<'a>,
    /// Why no cache may answer, if none may.
    pub bypass: Option<Reason>,
    pub origin: Origin<'a>,
    /// Whether the origin needs [`Self::url`] in place of the client's own target and Host.
    pub rewrite_for_origin: bool,
}

pub(super) enum Origin<'a> {
    /// Resolved only if it is needed, so that hits outlive its name servers.
    Named(&'a Endpoint),
    /// Resolved once, so that the addresses dialled are those that were checked.
    Checked(Addresses),
}

impl<'w, C> Session<'w, C> {
    pub(super) async fn plan<'a>(
        &self,
        now: Instant,
        head: &RequestHead<'a>,
    ) -> Result<Plan<'a>, Refusal>
    where
        'w: 'a,
    {
        if !self.listener.serves(self.peer) {
            return Err(Refusal::ClientDenied);
        }
        if head.fields.list("via").any(|hop| hop.ends_with(self.shared.via.as_bytes())) {
            return Err(Refusal::Loop);
        }
        let (url, origin, rewrite_for_origin) = match (&self.listener.mode, head.target_form()) {
            (_, Target::Other | Target::Tunnel(_)) => return Err(Refusal::BadTarget),
            (Mode::Reverse { origin, host }, target) => {
                let (url, rewrite) = match (target, head.fields.get("host")) {
                    (Target::Absolute(url), _) => (url, true),
                    (_, None) if head.version == Version::Http10 => {
                        (Url::new(origin.authority(), head.target), true)
                    }
                    (_, host) => {
                        let authority = host.and_then(Authority::parse).ok_or(Refusal::BadHost)?;
                        (Url::new(authority, head.target), false)
                    }
                };
                let url = host.as_ref().map_or(url, |host| url.at(host.authority()));
                (url, Origin::Named(origin), rewrite || host.is_some())
            }
            (Mode::Forward { .. }, Target::Local) => return Err(Refusal::NotProxyRequest),
            (Mode::Forward { allow_destinations }, Target::Absolute(url)) => {
                let resolved = self.shared.resolver.resolve(now, &url.authority().into()).await;
                let addresses = resolved.map_err(Refusal::of_origin)?;
                if !addresses.iter().all(|address| may_dial(address.ip(), allow_destinations)) {
                    return Err(Refusal::DestinationDenied);
                }
                (url, Origin::Checked(addresses), true)
            }
        };
        // After NTLM has signed a connection in, its requests carry no credentials of their own.
        let signed_in = self.private.is_some().then_some(Reason::Authorization);
        let bypass = bypass_reason(head, &url, &self.shared.config.rules).or(signed_in);
        Ok(Plan { url, bypass, origin, rewrite_for_origin })
    }
}
