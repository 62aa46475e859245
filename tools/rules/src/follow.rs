//! Keeps the rules in step with the switch, so that traffic flows whether or not the switch does.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use lbl5::http::{HeadLimits, ResponseHead};
use switchd::Config;
use switchd::api::CONFIG_FIELD;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::plan::Plan;
use crate::script::{Script, Stance};

const INTERVAL: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(2);
const RENEWAL: Duration = Duration::from_secs(5);
const MAX_ANSWER: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    /// With the checksum of its config, if it gives one.
    Healthy(Option<u32>),
    /// Draining or hung. It may yet finish with the connections that it has.
    Unwell,
    Gone,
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
            found = look(admin, known) => found,
            // A reload of the host's firewall may have swept the rules away.
            Some(same @ Switch::Healthy(_)) = async { sleep(RENEWAL).await; known } => same,
            () = &mut stop => break Ok(()),
            _ = hangup.recv() => break Ok(()),
        };
        // A file that the switch has not taken yet may name a port that is not open.
        if let Switch::Healthy(Some(in_force)) = found
            && in_force != planned_for
            && let Some(config) = Config::load(path).ok().filter(|it| it.checksum() == in_force)
        {
            let next = Plan::new(&config, backend, marking).await;
            plan = next.inspect_err(|error| warn!("the new config gets no rules: {error}")).ok();
            planned_for = in_force;
            known = None;
        }
        let script = match (found, &plan) {
            (Switch::Gone, _) | (_, None) => Script::removal(marking),
            (_, Some(plan)) if known == Some(found) => Script::installation(plan, Stance::Divert),
            (Switch::Healthy(_), Some(plan)) => Script::replacement(plan, Stance::Divert),
            (Switch::Unwell, Some(plan)) => Script::replacement(plan, Stance::StandBy),
        };
        if let Err(error) = script.run() {
            break Err(error);
        }
        match found {
            _ if known.replace(found) == Some(found) || plan.is_none() => {}
            Switch::Healthy(_) => {
                info!("the switch at {admin} is healthy; new connections go to it")
            }
            Switch::Unwell => {
                warn!("the switch at {admin} is draining or hung; new connections go past it")
            }
            Switch::Gone => warn!("the switch at {admin} is not running; the rules are removed"),
        }
    };
    outcome.and(Script::removal(marking).run())
}

/// Returns when the switch is not as it was `known` to be.
async fn look(admin: SocketAddr, known: Option<Switch>) -> Switch {
    loop {
        let found = match timeout(TIMEOUT, ask(admin)).await {
            Ok(Ok(answer)) => judge(&answer).unwrap_or(Switch::Unwell),
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => Switch::Gone,
            _ => Switch::Unwell,
        };
        if Some(found) != known {
            return found;
        }
        sleep(INTERVAL).await;
    }
}

async fn ask(admin: SocketAddr) -> std::io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(admin).await?;
    let mut answer = Vec::new();
    stream.write_all(format!("GET /health HTTP/1.1\r\nHost: {admin}\r\n\r\n").as_bytes()).await?;
    stream.take(MAX_ANSWER).read_to_end(&mut answer).await?;
    Ok(answer)
}

fn judge(answer: &[u8]) -> Option<Switch> {
    let head = ResponseHead::parse(answer, "GET", HeadLimits::default()).ok()??;
    let checksum =
        head.fields.get(CONFIG_FIELD).and_then(|it| str::from_utf8(it).ok()?.parse().ok());
    (head.status == 200).then_some(Switch::Healthy(checksum))
}
