use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const HEADER_LEN: usize = 12;
const TYPE_A: [u8; 2] = [0, 1];

/// A DNS server that gives every name one IPv4 address, or answers nothing.
pub struct NameServer(Arc<State>);

#[derive(Default)]
struct State {
    /// With its TTL in seconds.
    address: Mutex<Option<(Ipv4Addr, u32)>>,
    queries: AtomicUsize,
}

impl NameServer {
    pub fn start(at: SocketAddr) -> Self {
        let socket = UdpSocket::bind(at).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let state = Arc::new(State::default());
        let watched = Arc::downgrade(&state);
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Some(state) = watched.upgrade() {
                if let Ok((len, client)) = socket.recv_from(&mut query)
                    && let Some(answer) = state.answer(&query[..len])
                {
                    socket.send_to(&answer, client).unwrap();
                }
            }
        });
        Self(state)
    }

    pub fn set(&self, address: SocketAddr, ttl: u32) {
        let SocketAddr::V4(address) = address else { panic!("{address} is not IPv4") };
        *self.0.address.lock().unwrap() = Some((*address.ip(), ttl));
    }

    pub fn fall_silent(&self) {
        *self.0.address.lock().unwrap() = None;
    }

    /// How often it has been asked for an IPv4 address.
    pub fn queries(&self) -> usize {
        self.0.queries.load(Relaxed)
    }
}

impl State {
    fn answer(&self, query: &[u8]) -> Option<Vec<u8>> {
        let name_end = HEADER_LEN + query[HEADER_LEN..].iter().position(|&byte| byte == 0)? + 1;
        let wants_ipv4 = query[name_end..].starts_with(&TYPE_A);
        self.queries.fetch_add(wants_ipv4.into(), Relaxed);
        let (ip, ttl) = (*self.address.lock().unwrap())?;
        let flags_and_counts = [0x81, 0x80, 0, 1, 0, wants_ipv4.into(), 0, 0, 0, 0];
        let mut answer =
            [&query[..2], &flags_and_counts, &query[HEADER_LEN..name_end + 4]].concat();
        if wants_ipv4 {
            let name_type_and_class = [0xc0, HEADER_LEN as u8, 0, 1, 0, 1];
            answer.extend(
                [&name_type_and_class[..], &ttl.to_be_bytes(), &[0, 4], &ip.octets()].concat(),
            );
        }
        Some(answer)
    }
}
