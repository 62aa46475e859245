use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;

use rustls::{ServerConnection, StreamOwned};
use socket2::Socket;

use crate::{Identity, Message, PATIENCE, Wire, free_address, ok};

/// An origin or a cache. It answers a switch's health checks unseen. Dropping it closes its port
/// and all its connections.
pub struct Mock {
    pub address: SocketAddr,
    listener: Arc<Socket>,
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

    /// As [`Self::serving`], over TLS.
    pub fn serving_tls(
        identity: &Identity,
        respond: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        Self::serving_tls_at(free_address(), identity, respond)
    }

    pub fn serving_tls_at(
        address: SocketAddr,
        identity: &Identity,
        respond: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let settings = identity.server();
        let secure = move |socket: TcpStream| {
            socket.set_nodelay(true).unwrap();
            Wire::over(StreamOwned::new(ServerConnection::new(settings.clone()).unwrap(), socket))
        };
        Self::start_with(listen(address), secure, Some(Arc::new(respond)))
    }

    /// As [`Self::serving`], on a Unix socket. Its `address` means nothing.
    pub fn serving_unix(
        path: &Path,
        respond: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let listener = Socket::from(UnixListener::bind(path).unwrap());
        Self::start_with(listener, Wire::over, Some(Arc::new(respond)))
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
        Self::start_with(listen(address), Wire::from, respond)
    }

    fn start_with(
        listener: Socket,
        wire: impl Fn(TcpStream) -> Wire + Send + 'static,
        respond: Option<Responder>,
    ) -> Self {
        let listener = Arc::new(listener);
        let (sender, accepted) = mpsc::channel();
        let mock = Self {
            address: listener.local_addr().unwrap().as_socket().unwrap_or_else(free_address),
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
            while let Ok((socket, _)) = listener.accept() {
                let converse = converse.clone();
                let wire = wire(socket.into());
                thread::spawn(move || converse(wire));
            }
        });
        mock
    }
}

fn listen(address: SocketAddr) -> Socket {
    let listener = Socket::from(TcpListener::bind(address).unwrap());
    listener.listen(4096).unwrap();
    listener
}

type Responder = Arc<dyn Fn(&Message) -> Vec<u8> + Send + Sync>;

impl Drop for Mock {
    fn drop(&mut self) {
        let _ = self.listener.shutdown(Shutdown::Both);
        for connection in self.connections.lock().unwrap().iter() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }
}
