//! Keeps the rules in step with the switch, so that traffic flows whether or not the switch does.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use lbl5::endpoint::Endpoint;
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
const HEALTHY: &[u8; 12] = b"HTTP/1.1 200";

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    Healthy,
    /// Draining or hung. It may yet finish with the connections that it has.
    Unwell,
    Gone,
}

pub async fn follow(
    plan: &Plan,
    admin: &Endpoint,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let admin = l5_serve::resolve(admin).await?;
    let (mut stop, mut known) = (pin!(stop), None);
    let mut hangup = signal(SignalKind::hangup())?;
    let outcome = loop {
        let found = tokio::select! {
            found = look(admin, known) => found,
            // A reload of the host's firewall may have swept the rules away.
            () = sleep(RENEWAL), if known == Some(Switch::Healthy) => Switch::Healthy,
            () = &mut stop => break Ok(()),
            _ = hangup.recv() => break Ok(()),
        };
        let script = match found {
            _ if known == Some(found) => Script::installation(plan, Stance::Divert),
            Switch::Healthy => Script::replacement(plan, Stance::Divert),
            Switch::Unwell => Script::replacement(plan, Stance::StandBy),
            Switch::Gone => Script::removal(plan.marking),
        };
        if let Err(error) = script.run() {
            break Err(error);
        }
        match found {
            _ if known.replace(found) == Some(found) => {}
            Switch::Healthy => info!("the switch at {admin} is healthy; new connections go to it"),
            Switch::Unwell => {
                warn!("the switch at {admin} is draining or hung; new connections go past it")
            }
            Switch::Gone => warn!("the switch at {admin} is not running; the rules are removed"),
        }
    };
    outcome.and(Script::removal(plan.marking).run())
}

/// Returns when the switch is not as it was `known` to be.
async fn look(admin: SocketAddr, known: Option<Switch>) -> Switch {
    loop {
        let found = match timeout(TIMEOUT, ask(admin)).await {
            Ok(Ok(status)) if status == *HEALTHY => Switch::Healthy,
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => Switch::Gone,
            _ => Switch::Unwell,
        };
        if Some(found) != known {
            return found;
        }
        sleep(INTERVAL).await;
    }
}

async fn ask(admin: SocketAddr) -> std::io::Result<[u8; HEALTHY.len()]> {
    let mut stream = TcpStream::connect(admin).await?;
    stream.write_all(format!("GET /health HTTP/1.1\r\nHost: {admin}\r\n\r\n").as_bytes()).await?;
    let mut status = [0; HEALTHY.len()];
    stream.read_exact(&mut status).await?;
    Ok(status)
}
