//! One request, whatever protocol its client speaks.
//!
//! [`plan`] finds the site, applies access control and the rules, and says whether a cache may answer. [`route`] says which caches
//! may, and [`queries`] can ask them by plain ICP who has the object. [`forward`] tries caches in turn
//! and then the origin, or through [`balance`] those of a pool, over connections from [`connect`].
//! Each try is an [`attempt`], whose bytes
//! [`exchange`] moves within a [`deadline`]. [`late`] keeps the connections to caches that were too
//! slow, and [`probe`] finds out who is to blame for a cut body.
//!
//! A [`download`] joins one response from several such requests, each for a [`part`]. On a parent
//! listener, [`miss`] and [`redirects`] make a response into what a key rule wants stored.
//!
//! The client is behind [`Downstream`] and the servers are behind [`Dial`], so this module is tested
//! with no socket.

mod attempt;
mod balance;
mod connect;
mod context;
mod deadline;
mod download;
mod downstream;
mod exchange;
mod forward;
mod late;
mod miss;
mod own_response;
mod part;
mod plan;
mod probe;
mod queries;
mod redirects;
mod request;
mod restate;
mod route;

use std::time::Instant;

pub use connect::Connector;
pub use context::{Client, ClientTls, Context, Intercepted};
pub use downstream::{Downstream, HeadOptions, ResponseBody, ResponseWriter, Sending};
use lbl5::http::{MaxForwards, RequestHead};
use lbl5::url::Url;
pub use own_response::OwnResponse;
pub use plan::{Keyed, Located, check_not_own, location};
pub use queries::IcpQueries;
pub use route::Route;

use self::forward::Forwarder;
use self::plan::Task;
use self::request::{FollowUp, Request};
use crate::io::{Buffer, Watchdog};
use crate::outcome::{Refusal, TunnelReason};
use crate::upstream::{Addresses, Dial, Upstream};

/// How a request has ended, and so what its client's connection must do.
pub enum Outcome<S> {
    /// The client has been sent a whole response.
    Sent,
    /// The response broke off after the client had been sent a part of it.
    Cut,
    /// The client has gone, or the transfer has stalled.
    Aborted,
    /// The client has been sent nothing, and is to get this error.
    Refused(Refusal),
    /// The client has been sent nothing, and is to get this response.
    Answered(Box<OwnResponse>),
    Tunnel(Box<TunnelStart<S>>),
    /// An intercepted request is for another proxy, or has a target that is no URL.
    PassThrough,
}

pub struct TunnelStart<S> {
    pub upstream: Upstream<S>,
    /// What the server has sent already.
    pub early: Buffer,
    pub reason: TunnelReason,
}

/// What the proxy borrows for one request from the *front*, the code that speaks the client's protocol.
pub struct Proxy<'a, C, D: Dial> {
    pub context: Context<'a>,
    pub downstream: &'a C,
    pub connector: Connector<'a, D>,
    /// `None` unless some cache is asked by plain ICP.
    pub queries: Option<&'a IcpQueries>,
    /// A connection that the origin has tied to this client's identity, as NTLM does.
    pub pinned: &'a mut Option<Box<Upstream<D::Stream>>>,
    pub watchdog: Watchdog<'a>,
}

impl<C: Downstream + ResponseWriter, D: Dial> Proxy<'_, C, D> {
    pub async fn serve(&mut self, now: Instant, head: &RequestHead<'_>) -> Outcome<D::Stream> {
        let context = self.context;
        let outcome = match &plan::plan(context, now, head, self.pinned.is_some()).await {
            Ok(Task::Forward(plan)) => {
                if let Some(slicing) = plan.slicing()
                    && let Some(outcome) =
                        Box::pin(download::sliced(self, now, head, plan, slicing)).await
                {
                    return outcome;
                }
                let request = Request::new(context, now, head, plan);
                let outcome = Forwarder::new(self, &request).run().await;
                match request.follow_up.take().map(|it| *it) {
                    None => return outcome,
                    Some(FollowUp::Resume(rest)) => {
                        Ok(Box::pin(download::resume(self, &request, rest)).await)
                    }
                    Some(FollowUp::Redirect(to)) => {
                        Box::pin(redirects::follow(self, &request, to)).await
                    }
                }
            }
            Ok(Task::Connect(addresses)) => Box::pin(self.open_tunnel(addresses)).await,
            Ok(Task::Purge(url)) => Box::pin(self.purge(now, *url)).await,
            Ok(Task::Answer(response)) => Ok(Outcome::Answered(response.clone())),
            Ok(Task::LastHop) => Ok(self.answer_as_last_hop(head)),
            Ok(Task::PassThrough) => Ok(Outcome::PassThrough),
            Err(refusal) => Err(*refusal),
        };
        outcome.unwrap_or_else(Outcome::Refused)
    }

    async fn open_tunnel(&self, addresses: &Addresses) -> Result<Outcome<D::Stream>, Refusal> {
        let dialled = self.connector.connect_to_origin(addresses.clone()).await;
        let upstream = dialled.map_err(Refusal::of_origin)?;
        let start =
            TunnelStart { upstream, early: Buffer::default(), reason: TunnelReason::Connect };
        Ok(Outcome::Tunnel(start.into()))
    }

    async fn purge(&self, now: Instant, url: Url<'_>) -> Result<Outcome<D::Stream>, Refusal> {
        self.context.log.note(|it| it.reason = "purge");
        let report = self.context.generation.purge_everywhere(now, url).await;
        let (status, lines) = report.ok_or(Refusal::PurgeBacklog)?;
        Ok(Outcome::Answered(OwnResponse::text(status, lines).into()))
    }

    fn answer_as_last_hop(&self, head: &RequestHead<'_>) -> Outcome<D::Stream> {
        self.context.log.note(|it| it.reason = "max_forwards");
        let (media_type, body) = MaxForwards::answer(head.method, head.target, head.fields.iter());
        Outcome::Answered(OwnResponse::new("200 OK", media_type, body).into())
    }
}

#[cfg(test)]
mod tests;
