use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;

use socket2::SockRef;

use crate::{Message, PATIENCE, Wire, free_address, ok};

/// An origin or a cache. It answers a switch's health checks unseen. Dropping it closes its port
/// and all its connections.
pub struct Mock {
    pub address: SocketAddr,
    listener: Arc<TcpListener>,
    connections: Arc<Mutex<Vec<TcpStream>>>,
    requests: Arc<Mutex<Vec<Message>>>,
    accepted: Mutex<Receiver<Wire>>,
}

impl Mock {
    /// Hands each connection to the test, through [`Self::accept`].
    pub fn scripted() -> Self {
        Self::start(free_address(), None)
    }

    pub fn scripted_at(address: SocketAddr) -> Self {
        Self::start(address, None)
    }

    /// Answers every request with what `respond` gives.
    pub fn serving(respond: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::serving_at(free_address(), respond)
    }

    pub fn serving_at(
        address: SocketAddr,
        respond: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        Self::start(address, Some(Arc::new(respond)))
    }

    /// Answers every request with its own name.
    pub fn named(name: &'static str) -> Self {
        Self::serving(move |_| ok(name))
    }

    /// The next connection that has sent something.
    #[track_caller]
    pub fn accept(&self) -> Wire {
        self.accepted.lock().unwrap().recv_timeout(PATIENCE).expect("no connection came")
    }

    pub fn has_pending_connection(&self) -> bool {
        self.accepted.lock().unwrap().try_recv().is_ok()
    }

    /// What a serving mock has been asked.
    pub fn requests(&self) -> Vec<Message> {
        self.requests.lock().unwrap().clone()
    }

    fn start(address: SocketAddr, respond: Option<Responder>) -> Self {
        let listener = Arc::new(TcpListener::bind(address).unwrap());
        SockRef::from(&*listener).listen(4096).unwrap();
        let (sender, accepted) = mpsc::channel();
        let mock = Self {
            address: listener.local_addr().unwrap(),
            listener: listener.clone(),
            connections: Arc::default(),
            requests: Arc::default(),
            accepted: Mutex::new(accepted),
        };
        let connections = mock.connections.clone();
        let requests = mock.requests.clone();
        let converse = move |mut wire: Wire| -> std::io::Result<()> {
            if wire.starts_with("OPTIONS * HTTP/1.1\r\nMax-Forwards: 0")? {
                wire.try_read()?;
                return wire.try_send(Message::response("400 No Host", ""));
            }
            let Some(respond) = respond else {
                return sender.send(wire).map_err(std::io::Error::other);
            };
            connections.lock().unwrap().push(wire.socket().try_clone()?);
            let mut serve = || -> std::io::Result<()> {
                loop {
                    let request = wire.try_read()?;
                    requests.lock().unwrap().push(request.clone());
                    wire.try_send(respond(&request))?;
                }
            };
            serve().or_else(|_| wire.socket().shutdown(Shutdown::Both))
        };
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                let converse = converse.clone();
                thread::spawn(move || converse(stream.into()));
            }
        });
        mock
    }
}

type Responder = Arc<dyn Fn(&Message) -> Vec<u8> + Send + Sync>;

impl Drop for Mock {
    fn drop(&mut self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
        for connection in self.connections.lock().unwrap().iter() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }
}
