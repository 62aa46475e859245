//! A switch, two caches, a balancer and two servers, against one server that caches nothing.

use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use fastrand::Rng;
use harness::{Bookshop, Message, Mock, SwitchConfig, Wire, free_address};

const USERS: usize = 24;
const BOOKS: usize = 8;
const ROUNDS: usize = 50;

/// Passes each request to a server by chance, or to the other if that one is down.
fn balancer(seed: u64, servers: [SocketAddr; 2]) -> Mock {
    let random = Mutex::new(Rng::with_seed(seed));
    Mock::serving(move |request| {
        let first = random.lock().unwrap().usize(..2);
        let ask = |server: SocketAddr| {
            let mut wire = Wire::from(TcpStream::connect(server)?);
            wire.try_send([request.head.as_bytes(), &request.body].concat())?;
            wire.try_read().map(|response| [response.head.as_bytes(), &response.body].concat())
        };
        let response = ask(servers[first]).or_else(|_| ask(servers[1 - first]));
        response.unwrap_or_else(|_| Message::response("502 Both Down", ""))
    })
}

/// Each user's name has their session in it, and appears nowhere but in their own pages.
#[track_caller]
fn assert_only_own_text(session: &str, page: &Message) {
    let text = page.text();
    assert!(
        text.split("secret").skip(1).all(|rest| rest.starts_with(session)),
        "{session}: {text}"
    );
}

fn session(user: usize) -> String {
    format!("u{user}x")
}

/// Mostly one book after the other, so that pages are pre-generated.
fn browse(random: &mut Rng) -> impl Iterator<Item = String> + use<> {
    let first = random.usize(..BOOKS);
    (first..first + 3).map(|book| format!("/book/{}", book % BOOKS))
}

fn write(front: SocketAddr, random: &mut Rng) {
    let session = session(random.usize(..USERS));
    let book = random.usize(..BOOKS);
    let number = random.u16(..);
    let (target, text) = match random.u8(..5) {
        0 => (format!("/book/{book}/price"), number.to_string()),
        1 => (format!("/book/{book}/review"), format!("%02%00%00%00%03%00+{number}")),
        2 => (format!("/book/{book}/buy"), String::new()),
        3 => ("/section/menu".into(), String::new()),
        _ => ("/name".into(), format!("secret{session}{number}")),
    };
    assert!(matches!(Wire::connect(front).post_as(&session, &target, &text).status(), 204 | 303));
}

fn every_page_is_right(seed: u64, shop_flags: &str, cache_flags: &str) {
    let data = tempfile::tempdir().unwrap();
    let addresses = [free_address(), free_address()];
    let key = data.path().join("key");
    std::fs::write(&key, "0123456789abcdef").unwrap();
    let mut servers = [0, 1].map(|index| {
        let peers = format!("--peer {} --key-file {}", addresses[1 - index], key.display());
        let flags = format!("--query-time 1ms --workers 64 {peers} {shop_flags}");
        Bookshop::start_at(addresses[index], data.path(), &flags)
    });
    let reference =
        Bookshop::start(data.path(), "--query-time 0s --cached 0 --memory 0 --page-share 0");
    let origin = balancer(seed, addresses);
    let config = SwitchConfig::reverse(origin.address).set("health.check_interval = '50ms'");
    let mut caches =
        config.start_caches("a b", &format!("--origin {} {cache_flags}", origin.address));
    let switch = config.reporting(&caches).start();
    let mut random = Rng::with_seed(seed);
    let front = switch.address;
    for session in (0..USERS).map(session) {
        Wire::connect(front).post_as(&session, "/name", &format!("secret{session}"));
    }
    let [mut filled, mut missing, mut early] = [0.0; 3];
    for _ in 0..ROUNDS {
        // While things change, a page may be from before or after, but is nobody else's.
        let is_changing = AtomicBool::new(true);
        thread::scope(|scope| {
            for mut random in [(); 3].map(|()| random.fork()) {
                let is_changing = &is_changing;
                scope.spawn(move || {
                    for _ in (0..100).take_while(|_| is_changing.load(SeqCst)) {
                        let session = session(random.usize(..USERS));
                        for target in browse(&mut random) {
                            let cookie = format!("Cookie: session={session}");
                            let page = Wire::connect(front)
                                .ask(&format!("GET {target}"), &cookie)
                                .try_read();
                            page.iter().for_each(|page| assert_only_own_text(&session, page));
                        }
                    }
                });
            }
            (0..4).for_each(|_| write(front, &mut random));
            match random.usize(..16) {
                index @ 0..2 => servers[index].restart(),
                index @ 2..4 => caches[index - 2].restart(),
                _ => {}
            }
            is_changing.store(false, SeqCst);
        });
        thread::scope(|scope| {
            for user in random.choose_multiple(0..USERS, 6) {
                let mut client = switch.connect();
                let mut direct = Wire::connect(reference.address);
                let session = session(user);
                let targets = browse(&mut random);
                scope.spawn(move || {
                    for target in targets {
                        let page = client.get_as(&session, &target);
                        assert_eq!(
                            page.text(),
                            direct.get_as(&session, &target).text(),
                            "seed {seed}"
                        );
                        assert!(page.text().contains(&format!("secret{session}")));
                    }
                });
            }
        });
        let events = |event| {
            caches
                .iter()
                .map(move |it| it.metric(&format!("l5_assembly_fragments_total event={event}")))
        };
        filled = events("filled").fold(filled, f64::max);
        missing = events("missing").fold(missing, f64::max);
        early =
            servers.iter().map(|it| it.metric("pregenerated_served_total")).fold(early, f64::max);
    }
    assert!(filled > 0.0 && early > 0.0, "{filled} filled, {missing} missing, {early} early");
    assert!(missing > 0.0 || cache_flags.is_empty());
}

#[test]
fn every_page_equals_the_one_rendered_with_no_cache() {
    every_page_is_right(1, "", "");
}

/// Personal sections are fragments too, and their slots pass from user to user all the time.
#[test]
fn so_it_does_with_little_memory_everywhere() {
    every_page_is_right(2, "--cached 9 --memory 150000", "--fragment-memory 30KB");
}
