//! Bytes from the origin, against the paper's equation 3.3.

use fastrand::Rng;
use harness::{Bookshop, Cache, Shape, SlowLink, Wire};
use l5_sim::output::Table;

const REQUESTS: usize = 1000;
const HIT_RATIOS: [f64; 5] = [0.0, 0.2, 0.5, 0.8, 1.0];

/// The sections, in the order in which `--cached` takes them.
const SECTIONS: [&str; 9] = [
    "menu",
    "footer",
    "bestsellers",
    "series",
    "details",
    "extract",
    "review",
    "greeting",
    "basket",
];

// The paper's s, f and g.
const FRAGMENT: f64 = 1024.0;
const HEADER: f64 = 500.0;
const TAG: f64 = 10.0;

/// Equation 3.3 over equation 3.2, with the header once a page.
fn predicted(cached: usize, hit_ratio: f64) -> f64 {
    let each_cached = hit_ratio * TAG + (1.0 - hit_ratio) * (FRAGMENT + 2.0 * TAG);
    let cached = cached as f64;
    let all = SECTIONS.len() as f64;
    (cached * each_cached + (all - cached) * FRAGMENT + HEADER) / (all * FRAGMENT + HEADER)
}

/// The bytes from the origin for one request. Before each request, every cached section is
/// invalidated at random.
fn measured(cached: usize, hit_ratio: f64, cache_flags: &str) -> f64 {
    let data = tempfile::tempdir().unwrap();
    let shop =
        Bookshop::start(data.path(), &format!("--query-time 0s --page-share 0 --cached {cached}"));
    let link = SlowLink::to(shop.address, Shape::default());
    let cache = Cache::before(link.address, cache_flags);
    let mut client = cache.connect();
    let mut direct = Wire::connect(shop.address);
    let page = client.get_as("reader", "/book/7").body;
    let before = link.bytes_back();
    let mut random = Rng::with_seed(1);
    for _ in 0..REQUESTS {
        for name in SECTIONS[..cached].iter().filter(|_| random.f64() >= hit_ratio) {
            assert_eq!(direct.ask(&format!("POST /section/{name}"), "").read().status(), 204);
        }
        assert!(client.get_as("reader", "/book/7").body == page);
    }
    (link.bytes_back() - before) as f64 / REQUESTS as f64
}

pub fn compare() -> Table {
    let whole = measured(0, 1.0, "--no-assembly");
    let title =
        format!("Bytes from the origin, to the {whole:.0} of a whole page (and by equation 3.3)");
    let columns = HIT_RATIOS.map(|ratio| format!("hit ratio {ratio}"));
    let mut table = Table::new(title, ["sections cached".to_owned()].into_iter().chain(columns));
    for cached in [2, 5, 7, 9] {
        let cell = |ratio| {
            format!("{:.3} ({:.3})", measured(cached, ratio, "") / whole, predicted(cached, ratio))
        };
        table.add([format!("{cached} of 9")].into_iter().chain(HIT_RATIOS.map(cell)));
    }
    table
}
