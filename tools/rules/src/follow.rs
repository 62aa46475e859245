//! Keeps the firewall rules in step with the switch's health, so that traffic flows even when the
//! switch is down.

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use http::header::HOST;
use http::{Request, StatusCode};
use l5_http::client::{Client, Error, Limits, Timeout};
use switchd::Config;
use switchd::api::CONFIG_FIELD;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::plan::Plan;
use crate::script::{Mode, Script};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(2);
const REINSTALL_INTERVAL: Duration = Duration::from_secs(5);
const LIMITS: Limits = Limits { timeout: Timeout::Total(TIMEOUT), max_body_bytes: 4096 };

#[derive(Clone, Copy, PartialEq)]
enum Health {
    /// The switch is healthy, and may have given the checksum of its config.
    Healthy(Option<u32>),
    /// The switch is draining or hung, and may still finish the connections that it has.
    Unhealthy,
    Down,
}

pub async fn follow(
    plan: Plan,
    path: &Path,
    config: &Config,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let backend = plan.backend;
    let marking = plan.marking;
    let admin = l5_http::resolve(config.admin()).await?;
    let mut plan = Some(plan);
    let mut planned_for = config.checksum();
    let mut stop = pin!(stop);
    let mut known = None;
    let mut hangup = signal(SignalKind::hangup())?;
    let outcome = loop {
        let found = tokio::select! {
            found = wait_for_change(admin, known) => found,
            // The rules are reinstalled now and then, because a reload of the host's firewall may
            // remove them.
            Some(same @ Health::Healthy(_)) = async { sleep(REINSTALL_INTERVAL).await; known } => same,
            () = &mut stop => break Ok(()),
            _ = hangup.recv() => break Ok(()),
        };
        // A config that the switch has not loaded yet may name a port that is not open.
        if let Health::Healthy(Some(in_force)) = found
            && in_force != planned_for
            && let Some(config) = Config::load(path).ok().filter(|it| it.checksum() == in_force)
        {
            let next = Plan::new(&config, backend, marking).await;
            plan = next.inspect_err(|error| warn!("the new config gets no rules: {error}")).ok();
            planned_for = in_force;
            known = None;
        }
        let script = match (found, &plan) {
            (Health::Down, _) | (_, None) => Script::removal(marking),
            (_, Some(plan)) if known == Some(found) => Script::installation(plan, Mode::Divert),
            (Health::Healthy(_), Some(plan)) => Script::replacement(plan, Mode::Divert),
            (Health::Unhealthy, Some(plan)) => Script::replacement(plan, Mode::StandBy),
        };
        if let Err(error) = script.run() {
            break Err(error);
        }
        match found {
            _ if known.replace(found) == Some(found) || plan.is_none() => {}
            Health::Healthy(_) => {
                info!("the switch at {admin} is healthy; new connections go to it")
            }
            Health::Unhealthy => {
                warn!("the switch at {admin} is draining or hung; new connections go past it")
            }
            Health::Down => warn!("the switch at {admin} is not running; the rules are removed"),
        }
    };
    outcome.and(Script::removal(marking).run())
}

/// Polls the switch until its health differs from `known`.
async fn wait_for_change(admin: SocketAddr, known: Option<Health>) -> Health {
    loop {
        let found = match check_health(admin).await {
            Ok(found) => found,
            Err(error) if error.downcast_ref().is_some_and(Error::is_refused) => Health::Down,
            Err(_) => Health::Unhealthy,
        };
        if Some(found) != known {
            return found;
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn check_health(admin: SocketAddr) -> anyhow::Result<Health> {
    let request = Request::get("/health").header(HOST, admin.to_string()).body(())?;
    let (head, body) = Client::new(admin.into(), LIMITS).send(request).await?.into_parts();
    body.read_to_end(&mut Vec::new()).await?;
    let checksum = head.headers.get(CONFIG_FIELD).and_then(|it| it.to_str().ok()?.parse().ok());
    Ok(if head.status == StatusCode::OK { Health::Healthy(checksum) } else { Health::Unhealthy })
}
