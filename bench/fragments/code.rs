//! Page time with and without compiled templates kept.

use std::time::{Duration, Instant};

use harness::{Bookshop, Cache};
use l5_sim::output::Table;

const TURNS: usize = 41;

pub fn compare() -> Table {
    let columns = [
        "a query takes",
        "neither",
        "code",
        "fragments",
        "both",
        "both to fragments",
        "both to code",
    ];
    let mut table =
        Table::new("Ms a page for one visitor, with 5 of 9 sections as fragments", columns);
    for (query_time, requests) in [("0ms", 200), ("1ms", 10)] {
        let data = tempfile::tempdir().unwrap();
        let sites = [(0, 0), (0, 20), (5, 0), (5, 20)].map(|(cached, code)| {
            let flags = format!(
                "--query-time {query_time} --page-share 0 --cached {cached} --code-share {code}"
            );
            let shop = Bookshop::start(data.path(), &flags);
            (Cache::before(shop.address, ""), shop)
        });
        // The sites take short turns, so that all see the same load on the machine.
        let mut times: [Vec<Duration>; 4] = Default::default();
        for _ in 0..TURNS {
            for ((cache, _), times) in sites.iter().zip(&mut times) {
                let mut client = cache.connect();
                let start = Instant::now();
                (0..requests)
                    .for_each(|_| assert_eq!(client.get_as("reader", "/book/7").status(), 200));
                times.push(start.elapsed() / requests);
            }
        }
        let all @ [_, code, fragments, both] = times.map(|mut times| {
            times.sort();
            times[TURNS / 2].as_secs_f64() * 1000.0
        });
        let ratios = [both / fragments, both / code].map(|ratio| format!("{ratio:.2}"));
        table.add(
            [query_time.to_owned()]
                .into_iter()
                .chain(all.map(|ms| format!("{ms:.3}")))
                .chain(ratios),
        );
    }
    table
}
