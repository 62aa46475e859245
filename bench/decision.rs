//! What one routing decision takes: the URL's hash, the choice, and the counts that follow it.
//! The largest farm takes 512 MB.
//!
//!     cargo bench -p l5-bench --bench decision -- [CACHES]...

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use clap::Parser;
use l5_sim::output::Table;
use lbl5::digest::{DigestBuilder, Holding};
use lbl5::route::{CacheSet, Candidate, Router, RouterSettings};
use lbl5::url::{Key, Url};

const URLS: usize = 1 << 18;
const PASSES: usize = 5;

#[derive(Parser)]
struct Options {
    /// The sizes of farm to try
    #[arg(default_values_t = [16, 64, 256], value_parser = clap::value_parser!(u16).range(1..=256))]
    caches: Vec<u16>,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let Options { caches, .. } = Options::parse();
    let header = ["objects in each digest".into()]
        .into_iter()
        .chain(caches.iter().map(|it| format!("{it} caches")));
    let mut table = Table::new("Nanoseconds a decision: the median of five passes", header);
    let urls: Vec<String> =
        (0..URLS).map(|number| format!("http://site.test/objects/{number}.jpg")).collect();
    for objects in [0, 20_000, 1_000_000] {
        let times =
            caches.iter().map(|&it| format!("{:.0}", nanoseconds(&urls, it.into(), objects)));
        table.add([objects.to_string()].into_iter().chain(times));
    }
    println!("{table}");
    let hashing = median_pass(&urls, key);
    println!("Of each, reading and hashing the URL takes {hashing:.0}.");
    println!("One read from anywhere in 32 MB takes {:.0}.", memory_wait(&urls));
}

/// Measures memory latency. Each read gives the address of the next, so that no two overlap.
fn memory_wait(urls: &[String]) -> f64 {
    let mut random = fastrand::Rng::with_seed(1);
    let mut next: Vec<u32> = (0..8_000_000).collect();
    // Sattolo's shuffle, which makes one cycle of all the places.
    (1..next.len()).rev().for_each(|place| next.swap(place, random.usize(..place)));
    let place = Cell::new(0);
    median_pass(urls, |_| place.set(next[place.get() as usize]))
}

/// Each URL is held by one cache, unless there are no digests.
fn nanoseconds(urls: &[String], caches: usize, objects: usize) -> f64 {
    let now = Instant::now();
    let mut random = fastrand::Rng::with_seed(1);
    let router = Router::new(now, RouterSettings::default());
    let candidate = |index: usize| {
        let others = std::iter::repeat_with(|| Key::from_bytes(random.u128(..).to_be_bytes()));
        let keys =
            urls.iter().skip(index).step_by(caches).map(|url| key(url)).chain(others).take(objects);
        let holdings: Vec<_> = keys
            .zip(0..)
            .map(|(key, turn)| Holding { key, requests: (turn % 10u32).pow(2) })
            .collect();
        let mut candidate = Candidate::new(router.add_member(&format!("cache-{index}"), 1.0));
        candidate.digest =
            (objects > 0).then(|| Arc::new(DigestBuilder::default().build(&holdings)));
        candidate
    };
    let farm: Vec<Candidate> = (0..caches).map(candidate).collect();
    median_pass(urls, |url| {
        let key = key(url);
        let choice = router.choose(now, key, &farm, &CacheSet::default()).unwrap();
        router.dispatch(now, key, &farm[choice.index].member, choice)
    })
}

fn median_pass<T>(urls: &[String], work: impl Fn(&str) -> T) -> f64 {
    let mut passes = [(); PASSES].map(|()| {
        let start = Instant::now();
        urls.iter().for_each(|url| drop(black_box(work(url))));
        start.elapsed()
    });
    passes.sort();
    passes[PASSES / 2].as_secs_f64() * 1e9 / urls.len() as f64
}

fn key(url: &str) -> Key {
    Url::parse(url.as_bytes()).unwrap().key()
}
