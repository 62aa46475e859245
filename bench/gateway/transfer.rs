//! What a run of changing pages costs on the link, by each way of sending them.

use std::io::Write;
use std::time::{Duration, Instant};

use fastrand::Rng;
use harness::{Cache, LinkGateway, Message, Mock, Prose, Shape, SlowLink, noise};
use l5_sim::output::Table;

const REQUESTS: u64 = 100;
const TIMED_REQUESTS: u64 = 8;
const SLOW: Shape =
    Shape { bits_a_second: Some(1_000_000), one_way_delay: Duration::from_millis(50) };

/// The page for each request, which has a URL of its own.
type Series = fn(u64) -> Vec<u8>;

const SERIES: [(&str, Series); 4] = [
    ("200 KB of noise, changed in one place", |number| {
        let mut page = noise(0, 200_000);
        let at = Rng::with_seed(number).usize(..199_000);
        page.splice(at..at + 20, noise(number + 1, 20));
        page
    }),
    ("200 KB of HTML, one story in and one out", |number| {
        Prose::default().articles((number..number + 340).rev()).into()
    }),
    ("30 KB of HTML, 2 stories of 50 new", |number| Prose::default().news_page("/", number).into()),
    ("30 KB of HTML, a new number in each story", |number| {
        let mut random = Rng::with_seed(number);
        let page = Prose::default().articles(0..50);
        let counted = |story| format!("{story}<b>{}</b>", random.u16(..));
        page.split_inclusive("</p>").map(counted).collect::<String>().into()
    }),
];

#[derive(Clone, Copy)]
enum Way {
    Plain,
    Gzip,
    Zstd,
    Blocks,
    Deltas,
}

const WAYS: [Way; 5] = [Way::Plain, Way::Gzip, Way::Zstd, Way::Blocks, Way::Deltas];
const COLUMNS: [&str; 6] = ["page", "plain HTTP", "gzip", "zstd", "blocks", "deltas"];

impl Way {
    /// Encodes a page as the origin sends it. Both compressors use level 6.
    fn encode(self, page: Vec<u8>) -> Vec<u8> {
        match self {
            Self::Gzip => {
                let mut encoder =
                    flate2::write::GzEncoder::new(vec![], flate2::Compression::new(6));
                encoder.write_all(&page).unwrap();
                encoder.finish().unwrap()
            }
            Self::Zstd => zstd::bulk::compress(&page, 6).unwrap(),
            _ => page,
        }
    }

    /// The bytes on the link, and the time to each last byte.
    fn run(self, series: Series, requests: u64, shape: Shape) -> (usize, Vec<Duration>) {
        let bodies: Vec<_> = (0..requests).map(|number| self.encode(series(number))).collect();
        let served = bodies.clone();
        let origin = Mock::serving(move |request| {
            let number: usize = request.target()["/page/".len()..].parse().unwrap();
            Message::response("200 OK\r\nCache-Control: no-cache", &served[number])
        });
        let gateway =
            |flags| Some(LinkGateway::start(&format!("--origin {} {flags}", origin.address)));
        let gateway = match self {
            Self::Blocks => gateway(""),
            Self::Deltas => gateway("--pages /page/*"),
            _ => None,
        };
        let link = SlowLink::to(gateway.as_ref().map_or(origin.address, |it| it.address), shape);
        let cache = Cache::before(link.address, gateway.as_ref().map_or("", |_| "--via-gateway"));
        let mut client = cache.connect();
        let times = bodies.iter().enumerate().map(|(number, body)| {
            let start = Instant::now();
            assert!(client.get(&format!("/page/{number}")).body == *body);
            start.elapsed()
        });
        let times = times.collect();
        (link.bytes(), times)
    }
}

pub fn bytes() -> Table {
    let title =
        format!("Bytes on the link, both ways, over {REQUESTS} requests, to the pages' own");
    table(title, |series, way| {
        let content: usize = (0..REQUESTS).map(|number| series(number).len()).sum();
        let (bytes, _) = way.run(series, REQUESTS, Shape::default());
        format!("{:.1}%", 100.0 * bytes as f64 / content as f64)
    })
}

pub fn time() -> Table {
    let title =
        "Ms to the last byte at 1 Mbit/s and 100 ms a round trip: the first, and the median after";
    table(title.into(), |series, way| {
        let (_, mut times) = way.run(series, TIMED_REQUESTS, SLOW);
        let first = times.remove(0);
        times.sort();
        format!("{}, {}", first.as_millis(), times[times.len() / 2].as_millis())
    })
}

fn table(title: String, cell: impl Fn(Series, Way) -> String) -> Table {
    let mut table = Table::new(title, COLUMNS);
    for (name, series) in SERIES {
        table.add([name.to_owned()].into_iter().chain(WAYS.map(|way| cell(series, way))));
    }
    table
}
