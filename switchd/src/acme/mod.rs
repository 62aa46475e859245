//! Certificates from a certificate authority, by ACME (RFC 8555). docs/guides/acme.md describes it.
//!
//! All that lasts is in a folder, which several switches may share. One at a time makes an [`order`]
//! and writes to the [`store`], and every one serves what it finds there. So does each of the two
//! processes of an upgrade.

mod client;
mod order;
mod store;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use l5_host::log::Throttle;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use self::store::{Failure, Store};
use crate::certificates::Certificates;
use crate::config::{Acme, Config, Site, SiteTls};
use crate::generation::{Current, Generation};
use crate::telemetry::OrderOutcome;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const ORDER_TIMEOUT: Duration = Duration::from_secs(5 * 60);
const LONGEST_BACKOFF: Duration = Duration::from_secs(12 * 3600);

/// A certificate is renewed when this part of its life is left, as Let's Encrypt advises.
const RENEWAL_PART: u32 = 3;

/// Makes the folder if there is none, and takes the certificates that it has.
pub fn prepare(config: &Config, certificates: &Certificates) -> io::Result<()> {
    let Some(settings) = &config.acme else { return Ok(()) };
    let store = Store::of(settings);
    store.create()?;
    certificates.acme.store(store.read()?.into());
    Ok(())
}

/// Takes up what any switch writes to the folder.
pub async fn follow_state(current: Current) {
    let mut last_listing = None;
    let warnings = Throttle::default();
    loop {
        sleep(POLL_INTERVAL).await;
        let generation = current.borrow().clone();
        let Some(store) = generation.config.acme.as_ref().map(Store::of) else { continue };
        let follow = async {
            let listing = Some(store.off_thread(Store::listing).await?);
            if listing != last_listing {
                take_up(&store, &generation).await?;
                last_listing = listing;
            }
            io::Result::Ok(())
        };
        if let Some(error) = follow.await.err().filter(|_| warnings.allows()) {
            warn!("cannot read ACME's state: {error}");
        }
    }
}

async fn take_up(store: &Store, generation: &Generation) -> io::Result<()> {
    generation.certificates.acme.store(Arc::new(store.off_thread(Store::read).await?));
    Ok(())
}

/// When this process may next order a site's certificate. It backs off even if the folder fails.
#[derive(Clone, Copy, Default)]
struct Schedule {
    not_before: Option<SystemTime>,
    failures: u32,
    /// A reload may follow a repair, so it ends the wait after a failure.
    follows_reload: bool,
}

/// Orders each certificate that is missing, lacks a host, or is due for renewal.
pub async fn keep_ordering(current: Current) {
    let mut schedules: HashMap<String, Schedule> = HashMap::new();
    let mut serial = current.borrow().config.serial;
    loop {
        let generation = current.borrow().clone();
        let config = &generation.config;
        if std::mem::replace(&mut serial, config.serial) != config.serial {
            schedules.retain(|name, _| config.sites.iter().any(|site| site.name() == name));
            for schedule in schedules.values_mut().filter(|it| it.failures > 0) {
                *schedule = Schedule { not_before: None, follows_reload: true, ..*schedule };
            }
        }
        if let Some(settings) = &config.acme {
            for site in config.sites.iter().filter(|site| is_due(&generation, site)) {
                let schedule = schedules.entry(site.name().into()).or_default();
                if schedule.not_before.is_none_or(|time| time <= SystemTime::now())
                    && let Err(error) = take_turn(&generation, settings, site, schedule).await
                {
                    back_off(&generation, settings, site, schedule, &error.to_string());
                }
            }
        }
        drop(generation);
        sleep(POLL_INTERVAL).await;
    }
}

fn is_due(generation: &Generation, site: &Site) -> bool {
    matches!(site.tls, SiteTls::Acme)
        && generation.certificates.acme.load().issued.get(site.name()).is_none_or(|issued| {
            issued.time_left(SystemTime::now()) <= issued.lifetime() / RENEWAL_PART
                || !site.hosts.iter().all(|host| issued.covers(host))
        })
}

/// Orders, unless another switch is at it, has done it, or has lately failed. An error is the folder's.
async fn take_turn(
    generation: &Generation,
    settings: &Acme,
    site: &Site,
    schedule: &mut Schedule,
) -> io::Result<()> {
    let store = Store::of(settings);
    let Some(_lock) = store.off_thread(Store::try_lock).await? else { return Ok(()) };
    take_up(&store, generation).await?;
    let name = site.name().to_owned();
    let failure = store.off_thread(move |store| Ok(store.failure(&name))).await?;
    let failure = failure.filter(|it| it.hosts == site.hosts);
    schedule.failures = failure.as_ref().map_or(schedule.failures, |it| it.count);
    let retry_at = failure.map(|it| it.retry_time()).filter(|_| !schedule.follows_reload);
    schedule.not_before = retry_at.filter(|&time| time > SystemTime::now());
    if schedule.not_before.is_some() || !is_due(generation, site) {
        return Ok(());
    }

    let name = site.name().to_owned();
    info!("ordering a certificate for {}", site.hosts.join(", "));
    let ordered = timeout(ORDER_TIMEOUT, order::run(generation, settings, &store, site)).await;
    // Challenges that stay behind do no harm, and must not cost the certificate.
    let _ = store.off_thread(|store| store.write_challenges(&Default::default())).await;
    match ordered.unwrap_or_else(|_| Err("the certificate authority takes too long".into())) {
        Ok(pem) => {
            store.off_thread(move |store| store.write_certificate(&name, &pem)).await?;
            generation.metrics.acme_orders[OrderOutcome::Issued].inc();
            // If the new certificate seemed due at once, say by a wrong clock, orders would never end.
            *schedule = Schedule {
                not_before: Some(SystemTime::now() + settings.retry_interval),
                ..Schedule::default()
            };
            take_up(&store, generation).await?;
            info!("{} has its certificate", site.name());
        }
        Err(error) => {
            let failure = back_off(generation, settings, site, schedule, &error.to_string());
            if let Err(error) =
                store.off_thread(move |store| store.write_failure(&name, &failure)).await
            {
                warn!("cannot write ACME's state: {error}");
            }
        }
    }
    Ok(())
}

fn back_off(
    generation: &Generation,
    settings: &Acme,
    site: &Site,
    schedule: &mut Schedule,
    problem: &str,
) -> Failure {
    let wait = settings.retry_interval.saturating_mul(2_u32.saturating_pow(schedule.failures));
    let wait = wait.min(LONGEST_BACKOFF);
    let retry_at = SystemTime::now() + wait;
    *schedule = Schedule {
        not_before: Some(retry_at),
        failures: schedule.failures.saturating_add(1),
        follows_reload: false,
    };
    // The text is partly the certificate authority's.
    let problem: String = problem.replace(char::is_control, " ").chars().take(1000).collect();
    generation.metrics.acme_orders[OrderOutcome::Failed].inc();
    warn!(
        "no certificate for {}: {problem}; trying again in {}, or at a reload",
        site.name(),
        humantime::format_duration(wait)
    );
    Failure::new(site.hosts.clone(), schedule.failures, retry_at, problem)
}
