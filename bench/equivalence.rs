//! The figures of docs/optional-features/equivalence.md: what a look-up takes, and the paper's
//! three cases through real caches. It takes about three minutes.
//!
//!     cargo bench -p l5-bench --bench equivalence

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use harness::{Cache, ImageMap, Maps, SwitchConfig, Weather};
use l5_equivalence::{Audience, Client, Kind, Network, Page, Request, Rules};
use l5_sim::output::Table;
use lbl5::url::Url;

const RULES: u64 = 100_000;
const PASSES: usize = 5;

const ZIP_CODES: usize = 99_999;
const COUNTIES: usize = 3143;
const FORECASTS: usize = 500_000;
const CLICKS: usize = 20_774;
const MAPS: usize = 14_529;

/// A rule, and a query that satisfies it, for each number.
type Example = fn(u64) -> (String, String);

const KINDS: [(&str, Example); 4] = [
    ("one exact value", |n| (format!("zip={n}"), format!("zip={n}"))),
    ("one range", |n| (format!("at=[{n}.1,{n}.9]"), format!("at={n}.5"))),
    ("four ranges", |n| {
        let mut random = Rng::with_seed(n);
        let lat = random.f64() * 120.0;
        let lon = random.f64() * 360.0;
        let size = 1.0 + random.f64() * 7.0;
        let near = |value: f64| format!("[{:.4},{:.4}]", value - size / 20.0, value + size / 20.0);
        (
            format!("lat={}&&lon={}&&ht={2}&&wd={2}", near(lat), near(lon), near(size)),
            format!("lat={lat:.4}&lon={lon:.4}&ht={size:.4}&wd={size:.4}"),
        )
    }),
    ("a value, a range and an expression", |n| {
        let shop = n % 1000;
        let price = n / 1000;
        (
            format!(r"shop={shop}&&price=[{price},{price}.9]&&q=sku-\d+"),
            format!("shop={shop}&price={price}.5&q=sku-{n}"),
        )
    }),
];

fn main() {
    println!("{}", lookups());
    println!("{}", cases());
}

fn lookups() -> Table {
    let title = format!("One look-up among {RULES} rules on one path, with the reading of the URL");
    let mut table = Table::new(title, ["each rule has", "µs", "bytes charged a rule"]);
    for (kind, example) in KINDS {
        let mut network = Network::default();
        let mut urls = Vec::new();
        let mut bytes = 0;
        let mut numbers: Vec<u64> = (0..RULES).collect();
        Rng::with_seed(1).shuffle(&mut numbers);
        for (rule, query) in numbers.into_iter().map(example) {
            let line = format!("equivalent_result='{rule}'");
            let url = format!("http://site.test/page?{query}");
            let own = Url::parse(url.as_bytes()).unwrap();
            let rules = Rules::read(
                own,
                [line.as_bytes()].into_iter(),
                std::iter::empty(),
                Audience::Stated,
            )
            .rules
            .unwrap();
            bytes += rules.size as u64;
            assert!(network.insert(&Arc::new(Page { rules: rules.into(), value: () })));
            urls.push(url);
        }
        Rng::with_seed(2).shuffle(&mut urls);
        // The URLs are copied into one block, because real requests arrive in memory that was just
        // read.
        let urls = urls.join("\n");
        let mut times = [(); PASSES].map(|()| {
            let start = Instant::now();
            assert!(urls.lines().all(|url| is_claimed(&network, url)));
            start.elapsed().as_secs_f64() * 1e6 / RULES as f64
        });
        times.sort_by(f64::total_cmp);
        table.add([kind.into(), format!("{:.2}", times[PASSES / 2]), (bytes / RULES).to_string()]);
    }
    table
}

fn is_claimed(network: &Network<()>, url: &str) -> bool {
    let client = Client::new(Some([192, 0, 2, 1].into()), std::iter::empty());
    let request = Request::new(Url::parse(url.as_bytes()).unwrap(), Some(client)).unwrap();
    let mut found = false;
    network.search(Kind::Equivalent, &request, |()| {
        found = true;
        ControlFlow::Break(())
    });
    found
}

fn cases() -> Table {
    let mut table = Table::new("The paper's cases", ["case", "requests", "origin fetches", "hits"]);
    let mut add = |case: &str, requests: usize, fetches: usize| {
        let hits = format!("{:.2}%", 100.0 - 100.0 * fetches as f64 / requests as f64);
        table.add([case.into(), requests.to_string(), fetches.to_string(), hits]);
    };
    for (case, has_rules) in [("weather, with no rules", false), ("weather", true)] {
        let weather = Weather::start(ZIP_CODES, COUNTIES, has_rules);
        let cache = Cache::before(weather.origin.address, "");
        add(case, FORECASTS, weather.fetches(&[cache.address], FORECASTS));
    }
    for (case, switches, settings) in [
        ("weather, four caches, a switch that learns nothing", 1, "limits.rule_memory = '1 KiB'"),
        ("weather, four caches", 1, ""),
        ("weather, four caches, two switches", 2, ""),
    ] {
        let weather = Weather::start(ZIP_CODES, COUNTIES, true);
        let configs: Vec<_> = (0..switches)
            .map(|_| SwitchConfig::reverse(weather.origin.address).set(settings))
            .collect();
        let report_to: String =
            configs.iter().map(|config| format!(" --switch {}", config.icp)).collect();
        let caches = ["a", "b", "c", "d"].map(|name| {
            Cache::start(name, &format!("--origin {}{report_to}", weather.origin.address))
        });
        let switches: Vec<_> =
            configs.into_iter().map(|config| config.reporting(&caches).start()).collect();
        let fronts: Vec<_> = switches.iter().map(|switch| switch.address).collect();
        add(case, FORECASTS, weather.fetches(&fronts, FORECASTS));
    }
    let map = ImageMap::start();
    add("image map", CLICKS, map.fetches(Cache::before(map.origin.address, "").address, CLICKS));
    for percent in [0, 5, 10] {
        let maps = Maps::start(f64::from(percent) / 100.0);
        let cache = Cache::before(maps.origin.address, "");
        add(&format!("maps, {percent}% tolerance"), MAPS, maps.fetches(cache.address, MAPS));
    }
    table
}
