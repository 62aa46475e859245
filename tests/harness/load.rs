//! Clients that fetch without pause, and check every byte.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::{Http2, Message, TlsClient, Wire, eventually, noise, ok};

const OBJECTS: u64 = 300;
const LONGEST_RUN: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
pub struct Outcomes {
    pub whole: usize,
    /// Responses that had begun, and could be seen to be cut.
    pub cut: usize,
    /// Everything else.
    pub wrong: Vec<String>,
}

pub struct Load {
    stop: Arc<AtomicBool>,
    whole: Arc<AtomicUsize>,
    outcomes: Arc<Mutex<Outcomes>>,
    clients: Vec<JoinHandle<()>>,
}

fn content(number: u64) -> Vec<u8> {
    noise(number, if number.is_multiple_of(10) { 300_000 } else { 2000 })
}

impl Load {
    /// What the origin must answer.
    pub fn respond(request: &Message) -> Vec<u8> {
        ok(content(request.target().rsplit('/').next().unwrap().parse().unwrap()))
    }

    pub fn start(switch: SocketAddr, clients: u64) -> Self {
        Self::run(clients, move || Wire::connect(switch), fetch_one)
    }

    pub fn over_tls(client: &TlsClient, switch: SocketAddr, clients: u64) -> Self {
        let client = client.clone();
        Self::run(clients, move || client.connect(switch, "site.test"), fetch_one)
    }

    pub fn over_http2(client: &TlsClient, switch: SocketAddr, clients: u64) -> Self {
        let client = client.clone();
        Self::run(clients, move || Http2::connect(&client, switch, "site.test"), fetch_several)
    }

    /// `fetch` also says whether its connection can be used again.
    fn run<C: 'static>(
        clients: u64,
        connect: impl Fn() -> C + Clone + Send + 'static,
        fetch: fn(&mut C, &mut fastrand::Rng) -> Result<bool, Failure>,
    ) -> Self {
        let mut load = Self {
            stop: Arc::default(),
            whole: Arc::default(),
            outcomes: Arc::default(),
            clients: Vec::new(),
        };
        for seed in 0..clients {
            let stop = load.stop.clone();
            let whole = load.whole.clone();
            let outcomes = load.outcomes.clone();
            let connect = connect.clone();
            load.clients.push(std::thread::spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                let mut connection = connect();
                let start = Instant::now();
                while !stop.load(Relaxed) && start.elapsed() < LONGEST_RUN {
                    match fetch(&mut connection, &mut random) {
                        Ok(is_open) => {
                            whole.fetch_add(1, Relaxed);
                            if is_open {
                                continue;
                            }
                        }
                        Err(None) => outcomes.lock().unwrap().cut += 1,
                        Err(Some(wrong)) => outcomes.lock().unwrap().wrong.push(wrong),
                    }
                    connection = connect();
                }
            }));
        }
        load
    }

    #[track_caller]
    pub fn await_more(&self, responses: usize) {
        let goal = self.whole.load(Relaxed) + responses;
        eventually("the load went on", || self.whole.load(Relaxed) >= goal);
    }

    #[track_caller]
    pub fn finish_with_none_lost(self) {
        let Outcomes { cut, wrong, .. } = self.finish();
        assert_eq!((cut, wrong), (0, vec![]));
    }

    pub fn finish(mut self) -> Outcomes {
        self.stop.store(true, Relaxed);
        self.clients.drain(..).for_each(|client| client.join().unwrap());
        Outcomes {
            whole: self.whole.load(Relaxed),
            ..std::mem::take(&mut self.outcomes.lock().unwrap())
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

/// `None` for a response that could be seen to be cut.
type Failure = Option<String>;

/// No request is ever sent again, since a client that has seen no GOAWAY must get its response.
fn fetch_several(client: &mut Http2, random: &mut fastrand::Rng) -> Result<bool, Failure> {
    let numbers = [(); 4].map(|()| random.u64(..OBJECTS));
    for (number, stream) in
        numbers.map(|it| (it, client.try_open(&format!("GET /{it}"), &[], true)))
    {
        let reply =
            stream.and_then(|it| client.read_until(it, |it| it.is_whole || it.reset.is_some()));
        let reply = reply.map_err(|error| format!("no response: {error}"))?;
        if !reply.is_whole || reply.response.body != content(number) {
            return Err(Some(format!(
                "object {number}: {} {:?}",
                reply.response.head, reply.reset
            )));
        }
    }
    Ok(client.goaway.is_none())
}

fn fetch_one(wire: &mut Wire, random: &mut fastrand::Rng) -> Result<bool, Failure> {
    let number = random.u64(..OBJECTS);
    let head = wire
        .ask(&format!("GET /{number}"), "")
        .try_read_head()
        .map_err(|error| format!("no response: {error}"))?;
    if head.status() != 200 {
        return Err(Some(head.head));
    }
    let expected = content(number);
    let mut body = Vec::new();
    let ended = wire.read_up_to(expected.len(), &mut body);
    match ended {
        _ if !expected.starts_with(&body)
            || head.field("content-length") != expected.len().to_string() =>
        {
            Err(Some(format!("object {number} is corrupt")))
        }
        Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
            Err(Some(format!("object {number} hangs")))
        }
        _ if body.len() < expected.len() => Err(None),
        _ => Ok(head.field("connection") != "close"),
    }
}
