//! The workload of the eager-update paper's section 4, on real processes at ten times the speed.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use harness::{Cache, LinkGateway, NewsSite, Shape, SlowLink, Wire, Zipf};
use l5_sim::output::Table;

const SPEED: u32 = 10;

// These are in the paper's time, before the speed-up.
const REQUESTS_A_MINUTE: [u32; 5] = [30, 75, 150, 200, 500];
const CHANGE_EVERY: Duration = Duration::from_secs(30);
const LINK_DELAY: Duration = Duration::from_millis(90);
const TO_MAKE_A_PAGE: Duration = Duration::from_millis(500);
const TO_SAY_304: Duration = Duration::from_millis(250);
const WARM_UP: Duration = Duration::from_secs(120);
const RUN: Duration = Duration::from_secs(720);

/// The paper gives no rate. At this one plain validation uses up to half of the link.
const BITS_A_SECOND: u32 = 4_000_000;

const PAGES: usize = 1000;
const GROUPS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    Eager,
    Deltas,
    Validation,
}

struct Outcome {
    mean_ms: f64,
    hits: f64,
    /// Responses that were already out of date when they were requested.
    stale: usize,
    link_bytes: f64,
    pages_made: f64,
}

fn target(rank: usize) -> String {
    format!("/{}/{}", rank % GROUPS, rank / GROUPS)
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

pub fn compare() -> Table {
    let mut table = Table::new(
        "Eager pages against deltas alone and plain validation, in the paper's time",
        [
            "requests a minute",
            "mean ms: eager, deltas, validation",
            "faster than deltas",
            "than validation",
            "eager hits",
            "stale",
            "link bytes to validation's: eager, deltas",
            "pages made to validation's",
        ],
    );
    for rate in REQUESTS_A_MINUTE {
        // The schemes run at the same time with the same requests, so that all see the same
        // machine.
        let [eager, deltas, validation] = [Scheme::Eager, Scheme::Deltas, Scheme::Validation]
            .map(|scheme| thread::spawn(move || run(scheme, rate)))
            .map(|run| run.join().unwrap());
        let gain =
            |other: &Outcome| format!("{:.1}%", 100.0 * (1.0 - eager.mean_ms / other.mean_ms));
        let bytes = |it: &Outcome| it.link_bytes / validation.link_bytes;
        table.add([
            rate.to_string(),
            format!("{:.0}, {:.0}, {:.0}", eager.mean_ms, deltas.mean_ms, validation.mean_ms),
            gain(&deltas),
            gain(&validation),
            format!("{:.1}%", 100.0 * eager.hits),
            eager.stale.to_string(),
            format!("{:.2}, {:.2}", bytes(&eager), bytes(&deltas)),
            format!("{:.2}", eager.pages_made / validation.pages_made),
        ]);
    }
    table
}

fn run(scheme: Scheme, rate: u32) -> Outcome {
    let pages_made = Arc::new(AtomicUsize::new(0));
    let made = pages_made.clone();
    let site = NewsSite::start(move |_, response| {
        let is_page = response.starts_with(b"HTTP/1.1 200");
        made.fetch_add(is_page.into(), Relaxed);
        thread::sleep(if is_page { TO_MAKE_A_PAGE } else { TO_SAY_304 } / SPEED);
        response
    });
    let gateway_flags = format!(
        "--origin {} --pages /* --poll 0s --lease 3s --rebase-after 60s",
        site.origin.address
    );
    let gateway = (scheme != Scheme::Validation).then(|| LinkGateway::start(&gateway_flags));
    let shape =
        Shape { bits_a_second: Some(BITS_A_SECOND * SPEED), one_way_delay: LINK_DELAY / SPEED };
    let link = SlowLink::to(gateway.as_ref().map_or(site.origin.address, |it| it.address), shape);
    let cache_flags = match scheme {
        Scheme::Eager => "--via-gateway",
        Scheme::Deltas => "--via-gateway --eager-memory 1KB",
        Scheme::Validation => "",
    };
    let cache = Cache::before(link.address, cache_flags);
    let start = Instant::now();
    let visits = thread::scope(|scope| {
        scope.spawn(|| {
            change_pages(start, &site, gateway.as_ref().filter(|_| scheme == Scheme::Eager))
        });
        let mut visits = Vec::new();
        let site = &site;
        let address = cache.address;
        for (at, target) in requests(rate) {
            sleep_until(start + at / SPEED);
            let visit = scope.spawn(move || {
                let asked = Instant::now();
                let version = site.version(&target);
                let response = harness::get(address, &target);
                (asked.elapsed(), response.is_hit(), site.version_in(&target, &response) < version)
            });
            visits.extend((at >= WARM_UP).then_some(visit));
        }
        visits.into_iter().map(|visit| visit.join().unwrap()).collect::<Vec<_>>()
    });
    let total = visits.iter().map(|(time, ..)| *time).sum::<Duration>() * SPEED;
    Outcome {
        mean_ms: total.as_secs_f64() * 1000.0 / visits.len() as f64,
        hits: visits.iter().filter(|(_, is_hit, _)| *is_hit).count() as f64 / visits.len() as f64,
        stale: visits.iter().filter(|(.., is_stale)| *is_stale).count(),
        link_bytes: link.bytes() as f64,
        pages_made: pages_made.load(Relaxed) as f64,
    }
}

/// Poisson arrivals, for pages by Zipf's law.
fn requests(a_minute: u32) -> impl Iterator<Item = (Duration, String)> {
    let zipf = Zipf::new(PAGES);
    let mut random = Rng::with_seed(1);
    let mut at = Duration::ZERO;
    std::iter::from_fn(move || {
        at += Duration::from_secs(60).mul_f64(-(1.0 - random.f64()).ln()) / a_minute;
        (at < RUN).then(|| (at, target(zipf.draw(&mut random))))
    })
}

/// Changes each page at its own moment of the period, and purges it at the gateway if there is one.
fn change_pages(start: Instant, site: &NewsSite, gateway: Option<&LinkGateway>) {
    let mut order: Vec<_> = (0..PAGES).collect();
    let step = CHANGE_EVERY / PAGES as u32;
    Rng::with_seed(2).shuffle(&mut order);
    let mut notices = gateway.map(|gateway| Wire::connect(gateway.address));
    let moments = (0..).map(|number| step * number).take_while(|at| *at < RUN);
    for (at, &rank) in moments.zip(order.iter().cycle()) {
        sleep_until(start + at / SPEED);
        site.change(&target(rank));
        if let Some(notices) = &mut notices {
            assert_eq!(notices.ask(&format!("PURGE {}", target(rank)), "").read().status(), 200);
        }
    }
}
