//! Page time with fragments alone and with pre-generation, under the visitors of the paper's
//! section 4.4 at five times the speed.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use harness::{Bookshop, Cache, Wire};
use l5_sim::output::Table;

/// With the timer's own millisecond, a query takes a fifth of the paper's 20 ms.
const SHOP: &str = "--query-time 3ms --workers 4";
const THINK_MS: std::ops::Range<u64> = 200..1800;
const PAGES_A_VISIT: std::ops::RangeInclusive<usize> = 1..=19;
const BOOKS: usize = 30;

const WARM_UP: Duration = Duration::from_secs(12);
const RUN: Duration = Duration::from_secs(42);

/// The share of the database's time that pages with fragments alone take, and how often a visitor
/// goes on to the next book.
const CASES: [(f64, f64); 7] =
    [(0.2, 0.2), (0.2, 0.5), (0.2, 0.8), (0.5, 0.5), (0.7, 0.5), (0.85, 0.5), (0.95, 0.5)];

struct Site {
    cache: Cache,
    shop: Bookshop,
}

pub fn compare() -> Table {
    let columns = [
        "load",
        "predictable",
        "no cache",
        "fragments",
        "with pre-generation",
        "to fragments",
        "pre-generated",
        "served",
    ];
    let mut table = Table::new("Mean ms a page, with 5 of 9 sections as fragments", columns);
    let data = tempfile::tempdir().unwrap();
    let start = |flags: &str| {
        let shop = Bookshop::start(data.path(), &format!("{SHOP} {flags}"));
        Site { cache: Cache::before(shop.address, ""), shop }
    };
    let most_pages_a_second = peak_rate(&start("--cached 5 --page-share 0"));
    for (load, predictable) in CASES {
        // With no cache, a load over 4 in 9 is more than the shop can serve.
        let flags = ["--cached 5 --page-share 0", "--cached 5", "--cached 0 --page-share 0"];
        let sites: Vec<_> =
            flags.into_iter().take(if load < 0.4 { 3 } else { 2 }).map(start).collect();
        train(sites[1].cache.address, predictable);
        let counts = || {
            ["pages_pregenerated_total", "pregenerated_served_total"]
                .map(|it| sites[1].shop.metric(it))
        };
        let before = counts();
        let runs: Vec<_> = (sites.iter().map(|site| site.cache.address))
            .map(|front| thread::spawn(move || run(front, load * most_pages_a_second, predictable)))
            .collect();
        let runs: Vec<_> = runs.into_iter().map(|run| run.join().unwrap()).collect();
        let share = |index: usize| {
            format!("{:.0}%", 100.0 * (counts()[index] - before[index]) / runs[1].pages as f64)
        };
        let ms =
            |index: usize| runs.get(index).map_or("".into(), |run| format!("{:.1}", run.mean_ms));
        let [load, predictable] = [load, predictable].map(|share| format!("{:.0}%", share * 100.0));
        let ratio = format!("{:.2}", runs[1].mean_ms / runs[0].mean_ms);
        table.add([load, predictable, ms(2), ms(0), ms(1), ratio, share(0), share(1)]);
    }
    table
}

/// The most pages a second, measured with more clients than workers and no think time.
fn peak_rate(site: &Site) -> f64 {
    const CLIENTS: usize = 16;
    const PAGES: usize = 60;
    let start = Instant::now();
    thread::scope(|scope| {
        for mut client in [(); CLIENTS].map(|()| site.cache.connect()) {
            scope.spawn(move || (0..PAGES).for_each(|_| drop(client.get_as("reader", "/book/7"))));
        }
    });
    (CLIENTS * PAGES) as f64 / start.elapsed().as_secs_f64()
}

fn path(mut random: Rng, predictable: f64) -> impl Iterator<Item = String> {
    let mut book = random.usize(..BOOKS);
    let pages = random.usize(PAGES_A_VISIT);
    (0..pages).map(move |_| {
        book = if random.f64() < predictable { (book + 1) % BOOKS } else { random.usize(..BOOKS) };
        format!("/book/{book}")
    })
}

/// Sends earlier visitors, so that the shop learns their paths.
fn train(front: SocketAddr, predictable: f64) {
    thread::scope(|scope| {
        for first in (0..4).map(|thread| 1000 + thread * 30) {
            scope.spawn(move || {
                let mut client = Wire::connect(front);
                for visitor in first..first + 30 {
                    for target in path(Rng::with_seed(visitor), predictable) {
                        client.get_as(&format!("early{visitor}"), &target);
                    }
                }
            });
        }
    });
}

struct Run {
    pages: usize,
    mean_ms: f64,
}

/// Visitors arrive as a Poisson process, and every site gets the same ones.
fn run(front: SocketAddr, pages_a_second: f64, predictable: f64) -> Run {
    let mean_pages = (PAGES_A_VISIT.start() + PAGES_A_VISIT.end()) as f64 / 2.0;
    let mut random = Rng::with_seed(1);
    let start = Instant::now();
    let mut at = Duration::ZERO;
    let mut visits = Vec::new();
    while at < RUN {
        at += Duration::from_secs_f64(-(1.0 - random.f64()).ln() * mean_pages / pages_a_second);
        thread::sleep((start + at).saturating_duration_since(Instant::now()));
        let session = format!("v{}", visits.len());
        let mut random = random.fork();
        visits.push(thread::spawn(move || {
            let mut client = Wire::connect(front);
            let mut times = Vec::new();
            for target in path(random.fork(), predictable).take_while(|_| start.elapsed() < RUN) {
                let asked = Instant::now();
                assert_eq!(client.get_as(&session, &target).status(), 200);
                times.push((asked - start, asked.elapsed()));
                thread::sleep(Duration::from_millis(random.u64(THINK_MS)));
            }
            times
        }));
    }
    let all: Vec<_> = visits.into_iter().flat_map(|visit| visit.join().unwrap()).collect();
    let timed: Vec<_> =
        all.iter().filter(|(at, _)| *at >= WARM_UP).map(|(_, time)| *time).collect();
    let mean_ms = timed.iter().sum::<Duration>().as_secs_f64() * 1000.0 / timed.len() as f64;
    Run { pages: all.len(), mean_ms }
}
