//! Whatever befalls the link or its ends, a response is the origin's or is visibly broken.

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use fastrand::Rng;
use harness::{Branch, NewsSite, Wire, eventually, noise};

use super::unstorable;

const CLIENTS: u64 = 4;
const FAULTS: usize = 40;
const ANSWERS_BETWEEN_FAULTS: usize = 25;
const PAGES: [&str; 6] = ["/1/1", "/1/2", "/1/3", "/2/1", "/2/2", "/3/1"];

/// Made of pieces that other files have too.
fn file(target: &str) -> Vec<u8> {
    let mut random = Rng::with_seed(target["/file/".len()..].parse().unwrap());
    (0..random.usize(1..8)).flat_map(|_| noise(random.u64(..6), 15_000)).collect()
}

/// True if a whole answer came.
fn visit(site: &NewsSite, cache: SocketAddr, random: &mut Rng) -> bool {
    let is_page = random.bool();
    let target = match is_page {
        true => PAGES[random.usize(..PAGES.len())].to_owned(),
        false => format!("/file/{}", random.u8(..)),
    };
    let oldest = site.version(&target);
    let answer = std::net::TcpStream::connect(cache).map(Wire::from).and_then(|mut wire| {
        wire.try_send(format!("GET {target} HTTP/1.1\r\nHost: site.test\r\n\r\n"))?;
        wire.try_read()
    });
    let Some(response) = answer.ok().filter(|response| !matches!(response.status(), 502 | 504))
    else {
        return false;
    };
    if is_page {
        assert!(
            site.version_in(&target, &response) >= oldest || response.is_hit(),
            "{target} is old"
        );
    } else {
        assert!(response.body == file(&target), "{target} has a wrong byte");
    }
    true
}

fn survive(seed: u64, cache_flags: &str, gateway_flags: &str) {
    let site = NewsSite::start(|request, page| match request.target().starts_with("/file/") {
        true => unstorable(file(request.target())),
        false => page,
    });
    let gateway_flags = format!("--pages /1/* --pages /2/* --poll 200ms {gateway_flags}");
    let mut branch = Branch::start(site.origin.address, cache_flags, &gateway_flags);
    let cache = branch.cache.address;
    let answers = AtomicUsize::new(0);
    let deadline = std::time::Instant::now() + 4 * harness::PATIENCE;
    thread::scope(|scope| {
        for client in 0..CLIENTS {
            let site = &site;
            let answers = &answers;
            scope.spawn(move || {
                let mut random = Rng::with_seed(seed * CLIENTS + client);
                while answers.load(SeqCst) < FAULTS * ANSWERS_BETWEEN_FAULTS {
                    assert!(std::time::Instant::now() < deadline, "seed {seed} came to a halt");
                    match visit(site, cache, &mut random) {
                        true => _ = answers.fetch_add(1, SeqCst),
                        false => thread::sleep(std::time::Duration::from_millis(2)),
                    }
                }
            });
        }
        let mut random = Rng::with_seed(seed);
        for fault in 0..FAULTS {
            eventually("answers came", || answers.load(SeqCst) >= fault * ANSWERS_BETWEEN_FAULTS);
            let page = PAGES[random.usize(..PAGES.len())];
            site.change(page);
            match random.u8(..8) {
                0 => branch.cache.restart(),
                1 => branch.gateway.restart(),
                2 => branch.link.cut_connections(),
                3 | 4 => branch.link.lose_next_answer(),
                _ => {}
            }
            if random.bool() {
                branch.gateway.notify(page);
            }
        }
    });
    for page in PAGES {
        eventually("the last change showed", || {
            let response = branch.cache.get(page);
            response.status() == 200 && site.version_in(page, &response) == site.version(page)
        });
    }
}

#[test]
fn restarts_and_lost_pushes_give_no_wrong_byte() {
    survive(1, "", "");
}

#[test]
fn nor_do_they_with_tiny_stores_at_the_cache() {
    survive(2, "--block-memory 60KB --page-memory 100KB", "");
    survive(3, "--block-memory 1KB --page-memory 1KB", "");
}

#[test]
fn nor_do_they_with_tiny_stores_at_both_ends() {
    survive(4, "--block-memory 70KB --page-memory 140KB", "--memory 400KB --rebase-after 0s");
}
