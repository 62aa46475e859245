//! The runtime here has no I/O driver, so any use of a socket would fail the test.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use l5_host::resolver::Resolver;
use lbl5::http::{BodyTracker, HeadLimits, ResponseHead};
use tokio::task::LocalSet;

use super::*;
use crate::config::Config;
use crate::generation::Generation;
use crate::io::{Activity, Relay, RelayError, Then, Transport};
use crate::outcome::Fault;
use crate::telemetry::{Metrics, RequestLog};
use crate::upstream::{Destination, Pool};

const ORIGIN: u16 = 1;

/// The weights make the first cache every object's home.
const CONFIG: &str = "routing.policy = 'hash'
limits.origin_timeout = '50ms'
listener = [{ listen = '127.0.0.1:80', mode = 'reverse', origin = '127.0.0.1:1' }]
cache = [
    { name = 'a', http = '127.0.0.1:2', weight = 1e6 },
    { name = 'b', http = '127.0.0.1:3', weight = 1e-3 },
]";
const FIRST_CACHE: u16 = 2;
const SECOND_CACHE: u16 = 3;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\npage";
const ERROR: &str = "HTTP/1.1 503 Unavailable\r\nContent-Length: 0\r\n\r\n";

/// In place of a response, these make the server close the connection or say nothing.
const CLOSE: &str = "close";
const SILENCE: &str = "";

/// Servers that answer each request with the next response of one script. A server that the
/// script does not expect next refuses connections.
#[derive(Clone, Default)]
struct Servers(Rc<Script>);

#[derive(Default)]
struct Script {
    responses: RefCell<VecDeque<(u16, &'static str)>>,
    requests: RefCell<Vec<(u16, String)>>,
    dials: Cell<usize>,
}

struct Stream {
    port: u16,
    script: Rc<Script>,
    unread: Cell<&'static str>,
}

impl Dial for Servers {
    type Stream = Stream;

    async fn dial(
        &self,
        destination: &Destination<'_>,
        _: Duration,
    ) -> Result<Upstream<Stream>, Fault> {
        let address = destination.addresses[0];
        let port = address.port();
        if self.0.responses.borrow().front().is_none_or(|next| next.0 != port) {
            return Err(Fault::Unreachable);
        }
        self.0.dials.update(|dials| dials + 1);
        let stream = Stream { port, script: self.0.clone(), unread: SILENCE.into() };
        Ok(Upstream::new(stream, address, destination.partition()))
    }
}

impl Transport for Stream {
    fn poll_readable(&self, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        if self.is_readable() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn poll_writable(&self, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        match self.unread.get() {
            SILENCE => Err(ErrorKind::WouldBlock.into()),
            CLOSE => Ok(0),
            text => {
                let (bytes, rest) = text.split_at(text.find(CLOSE).unwrap_or(text.len()));
                self.unread.set(rest);
                buffer.extend(bytes.as_bytes());
                Ok(bytes.len())
            }
        }
    }

    fn try_receive_short(&self, buffer: &mut Buffer) -> io::Result<usize> {
        self.try_receive(buffer.tail())
    }

    fn try_send(&self, first: &[u8], second: &[u8], _: Then) -> io::Result<usize> {
        let request = String::from_utf8([first, second].concat()).unwrap();
        let (port, response) = self.script.responses.borrow_mut().pop_front().unwrap();
        assert_eq!(port, self.port, "{request}");
        self.unread.set(response);
        self.script.requests.borrow_mut().push((port, request));
        Ok(first.len() + second.len())
    }

    fn is_readable(&self) -> bool {
        self.unread.get() != SILENCE
    }

    fn is_quiet(&self) -> bool {
        !self.is_readable()
    }

    fn finish(&self) {}

    fn reset_on_close(&self) {}

    fn has_failed(&self) -> bool {
        false
    }

    fn socket(&self) -> Option<&tokio::net::TcpStream> {
        None
    }
}

/// A client that speaks no HTTP/1. It writes down each status and body that it is sent.
#[derive(Default)]
struct Recorder(RefCell<String>);

impl Downstream for Recorder {
    type Head = u16;

    async fn send_request(
        &self,
        head: Buffer,
        server: &impl Transport,
        _: &Relay<'_>,
    ) -> Result<(), RelayError> {
        server.send(&head, &[]).await.map_err(|_| RelayError::Sink)
    }

    fn encode_head(&self, response: &ResponseHead<'_>, _: HeadOptions<'_>) -> u16 {
        response.status
    }

    async fn send_interim(&self, status: u16) -> io::Result<()> {
        *self.0.borrow_mut() += &format!("{status} ");
        Ok(())
    }

    async fn send_response(
        &self,
        status: u16,
        ResponseBody { server, received, framing }: ResponseBody<'_, impl Transport>,
        _: Relay<'_>,
    ) -> Result<(), RelayError> {
        *self.0.borrow_mut() += &format!("{status} ");
        let mut body = BodyTracker::new(framing);
        loop {
            let record = |data: &[u8]| self.0.borrow_mut().push_str(str::from_utf8(data).unwrap());
            received.consume(body.scan(received, record).unwrap());
            if body.is_done() {
                return Ok(());
            }
            let Ok(1..) = server.receive(received).await else { return Err(RelayError::Cut) };
        }
    }

    fn has_failed(&self) -> bool {
        false
    }
}

impl ResponseWriter for Recorder {
    fn write_head(&self, response: &ResponseHead<'_>, _: HeadOptions<'_>) -> Sending<'_> {
        self.write(Buffer::copy_of(format!("{} ", response.status).as_bytes()))
    }

    fn write(&self, data: Buffer) -> Sending<'_> {
        self.0.borrow_mut().push_str(str::from_utf8(&data).unwrap());
        Box::pin(std::future::ready(Ok(())))
    }

    fn end(&self) -> Result<(), RelayError> {
        Ok(())
    }

    fn socket(&self) -> Option<&tokio::net::TcpStream> {
        None
    }

    fn is_backed_up(&self, _: &mut task::Context<'_>) -> bool {
        false
    }

    fn is_gone(&self) -> bool {
        false
    }
}

/// One client's connection to a switch.
struct Connection {
    generation: Arc<Generation>,
    servers: Servers,
    pool: Pool<Stream>,
    pinned: Option<Box<Upstream<Stream>>>,
}

impl Connection {
    fn to(script: &[(u16, &'static str)]) -> Self {
        let config = Config::parse(CONFIG, None).unwrap();
        let metrics = Metrics::new().unwrap();
        let generation = Generation::new(config, Vec::new(), metrics, Resolver::for_operator(), 0);
        let servers = Servers::default();
        servers.0.responses.borrow_mut().extend(script);
        let pool = Pool::new(8);
        pool.set_lifetime(Duration::from_secs(60));
        Self { generation: generation.unwrap().into(), servers, pool, pinned: None }
    }

    /// What the client was sent, and how the request ended. Probes run to their end too.
    fn ask(&mut self, start: &str, fields: &str) -> String {
        let text = format!("{start} HTTP/1.1\r\nHost: site.test\r\n{fields}\r\n");
        let head = RequestHead::parse(text.as_bytes(), HeadLimits::default()).unwrap().unwrap();
        let generation = &self.generation;
        let listener = &generation.config.listeners[0];
        let client = &Client::new("192.0.2.1:1234".parse().unwrap(), None);
        let activity = &Activity::new(Instant::now());
        let downstream = &Recorder::default();
        let serve = async {
            let timer = pin!(tokio::time::sleep(Duration::from_secs(60)));
            let log = &RequestLog::default();
            let mut proxy = Proxy {
                context: Context { generation, listener, client, activity, log },
                downstream,
                connector: Connector::new(generation, listener, client, &self.servers, &self.pool),
                queries: None,
                pinned: &mut self.pinned,
                watchdog: Watchdog(timer),
            };
            proxy.serve(Instant::now(), &head).await
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let tasks = LocalSet::new();
        let outcome = tasks.block_on(&runtime, serve);
        runtime.block_on(tasks);
        downstream.0.take()
            + match outcome {
                Outcome::Sent => "",
                Outcome::Cut => " (cut)",
                Outcome::Refused(refusal) => refusal.into(),
                _ => "another outcome",
            }
    }

    fn ports_asked(&self) -> Vec<u16> {
        self.servers.0.requests.borrow().iter().map(|(port, _)| *port).collect()
    }
}

#[test]
fn a_cache_gets_the_whole_url_and_its_connection_is_used_again() {
    let mut connection = Connection::to(&[(FIRST_CACHE, OK), (FIRST_CACHE, OK)]);
    assert_eq!([connection.ask("GET /a", ""), connection.ask("GET /b", "")], ["200 page"; 2]);
    let script = &connection.servers.0;
    let request = &script.requests.borrow()[0].1;
    assert!(request.starts_with("GET http://site.test/a HTTP/1.1\r\n"), "{request}");
    assert!(request.contains("X-Forwarded-For: 192.0.2.1\r\n"), "{request}");
    assert_eq!(script.dials.get(), 1);
}

#[test]
fn a_failed_request_goes_to_one_more_cache_and_then_to_the_origin() {
    let mut connection =
        Connection::to(&[(FIRST_CACHE, ERROR), (SECOND_CACHE, CLOSE), (ORIGIN, OK)]);
    assert_eq!(connection.ask("GET /", ""), "200 page");
    assert_eq!(connection.ports_asked(), [FIRST_CACHE, SECOND_CACHE, ORIGIN]);
}

#[test]
fn a_cache_that_refuses_connections_is_down_at_once() {
    let mut connection = Connection::to(&[(SECOND_CACHE, OK)]);
    assert_eq!(connection.ask("GET /", ""), "200 page");
    assert!(!connection.generation.farm.is_live(0));
}

#[test]
fn an_idle_connection_that_closes_repeats_only_what_is_safe_to_repeat() {
    for (start, expected) in [("GET /", "200 page"), ("POST /", "origin_failed")] {
        let mut connection = Connection::to(&[(ORIGIN, OK), (ORIGIN, CLOSE), (ORIGIN, OK)]);
        connection.ask("OPTIONS /", "");
        assert_eq!(connection.ask(start, "Cache-Control: no-store\r\n"), expected);
    }
}

#[test]
fn interim_responses_reach_the_client_first() {
    let hinted = "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n";
    assert_eq!(Connection::to(&[(FIRST_CACHE, hinted)]).ask("GET /", ""), "103 204 ");
}

#[test]
fn a_cut_body_is_reported_as_cut_and_a_witness_is_asked() {
    let cut = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\npaclose";
    let mut connection = Connection::to(&[(FIRST_CACHE, cut), (SECOND_CACHE, OK)]);
    assert_eq!(connection.ask("GET /", ""), "200 pa (cut)");
    assert_eq!(connection.ports_asked(), [FIRST_CACHE, SECOND_CACHE]);
}

#[test]
fn a_silent_origin_is_given_up() {
    assert_eq!(Connection::to(&[(ORIGIN, SILENCE)]).ask("POST /", ""), "origin_timeout");
}

#[test]
fn after_a_write_only_that_url_avoids_the_caches() {
    let mut connection = Connection::to(&[(ORIGIN, OK), (ORIGIN, OK), (FIRST_CACHE, OK)]);
    for start in ["DELETE /page", "GET /page", "GET /other"] {
        connection.ask(start, "");
    }
    assert_eq!(connection.ports_asked(), [ORIGIN, ORIGIN, FIRST_CACHE]);
}

#[test]
fn a_signed_in_connection_stays_with_its_client_and_out_of_the_pool() {
    let mut connection = Connection::to(&[(ORIGIN, OK); 3]);
    connection.ask("GET /", "Authorization: NTLM x\r\n");
    connection.ask("GET /", "");
    assert_eq!(connection.servers.0.dials.get(), 1);
    let _first_clients = connection.pinned.take();
    connection.ask("POST /", "");
    assert_eq!(connection.servers.0.dials.get(), 2);
}

#[test]
fn a_refused_request_reaches_no_server() {
    let mut connection = Connection::to(&[]);
    let looped = format!("Via: 1.1 {}\r\n", connection.generation.via);
    assert_eq!(connection.ask("GET /", &looped), "loop");
    assert_eq!(connection.ask("PURGE /", ""), "purge_denied");
    assert_eq!(connection.ask("CONNECT site.test:443", ""), "bad_target");
}
