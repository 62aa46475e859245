//! What the black-box tests are written in: the product's processes, and peers for them whose
//! every accept, read, send and close is the test's to order.

mod bookshop;
mod dynamic_sites;
mod file_origin;
mod http2;
mod load;
mod mock;
mod name_server;
mod network;
mod news_site;
mod process;
mod product;
mod slow_link;
mod stock;
mod tls;
mod wire;

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use bookshop::Bookshop;
pub use dynamic_sites::{ImageMap, Maps, Weather, Zipf, with_rule};
pub use file_origin::FileOrigin;
pub use http2::{Http2, Reply, frame};
pub use load::{Load, Outcomes};
pub use mock::Mock;
pub use name_server::NameServer;
pub use network::{Host, Lab, Names, Visit, address};
pub use news_site::{NewsSite, Prose};
pub use process::{Process, Successor, binary, raise_descriptor_limit};
pub use product::{Cache, LinkGateway, Switch, SwitchConfig, metric};
pub use slow_link::{Branch, Shape, SlowLink};
pub use stock::{Kind, Stock};
pub use tls::{Authority, Identity, TlsClient};
pub use wire::{Message, Wire, chunked, dated, get, ok};

/// How long anything may take. It is met only by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A loopback address that nothing else uses. Its port is below those that the kernel hands out,
/// so it stays free, for TCP and for UDP, until it is bound.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let host = (std::process::id() % 200 + 20) << 16 | (NEXT.fetch_add(1, Relaxed) % 0xff00 + 1);
    let ip = Ipv4Addr::from_bits(127 << 24 | host);
    // A server on every address would still hold its port. Asking leaves no socket for a fork to inherit.
    let candidates =
        std::iter::repeat_with(|| SocketAddr::from((ip, fastrand::u16(21_000..32_000))));
    candidates.take(100).find(|address| TcpStream::connect(address).is_err()).unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A file of the repository, by its path from the top.
pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Runs the parts of a benchmark that the command line names, or else all.
pub fn print_parts(parts: &[(&str, &dyn Fn() -> String)]) {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|it| !it.starts_with('-')).collect();
    for (name, measure) in parts {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("{}", measure());
        }
    }
}

/// Bytes in which no slip of position or owner can hide.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
