//! One end of a connection. It reads HTTP in its own way, and shares no code with the product.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::ops::DerefMut;
use std::time::Duration;

use rustls::{CommonState, ConnectionCommon, SideData, StreamOwned};

use crate::PATIENCE;

pub struct Wire {
    reader: BufReader<Box<dyn Stream>>,
    /// The `Host` of its requests.
    host: String,
}

pub(crate) trait Stream: Read + Write + Send + Sync {
    fn socket(&self) -> &TcpStream;

    fn session(&self) -> Option<&CommonState> {
        None
    }
}

impl Stream for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl<Session, Side> Stream for StreamOwned<Session, TcpStream>
where
    Session: DerefMut<Target = ConnectionCommon<Side>> + Send + Sync,
    Side: SideData + 'static,
{
    fn socket(&self) -> &TcpStream {
        &self.sock
    }

    fn session(&self) -> Option<&CommonState> {
        Some(&self.conn)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Message {
    /// As it was sent, with a byte for each character.
    pub head: String,
    pub body: Vec<u8>,
    pub trailers: String,
    /// Who sent it.
    pub peer: Option<SocketAddr>,
}

/// A cacheable 200.
pub fn ok(body: impl AsRef<[u8]>) -> Vec<u8> {
    Message::response("200 OK\r\nCache-Control: max-age=600", body)
}

/// The same response with a `Date`. Squid takes one with none for expired.
pub fn dated(mut response: Vec<u8>) -> Vec<u8> {
    let after_status = response.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    let date = format!("Date: {}\r\n", httpdate::fmt_http_date(std::time::SystemTime::now()));
    response.splice(after_status..after_status, date.bytes());
    response
}

/// `body` in chunks of `size`, with the last chunk.
pub fn chunked(body: &[u8], size: usize) -> Vec<u8> {
    let chunk = |data: &[u8]| [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat();
    body.chunks(size).chain([&[][..]]).flat_map(chunk).collect()
}

/// One request on a connection of its own.
pub fn get(address: SocketAddr, target: &str) -> Message {
    Wire::connect(address).get(target)
}

impl Message {
    /// `start` is the status, and any fields after it.
    pub fn response(start: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
        let head = format!("HTTP/1.1 {start}\r\nContent-Length: {}\r\n\r\n", body.as_ref().len());
        [head.as_bytes(), body.as_ref()].concat()
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn method(&self) -> &str {
        self.head.split(' ').next().unwrap()
    }

    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// All lines of the field, joined. Empty if there is none.
    pub fn field(&self, name: &str) -> String {
        let fields = self.head.lines().filter_map(|line| line.split_once(':'));
        let values =
            fields.filter(|field| field.0.eq_ignore_ascii_case(name)).map(|field| field.1.trim());
        values.collect::<Vec<_>>().join(", ")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The cache that `Cache-Status` names.
    pub fn cache(&self) -> String {
        self.field("cache-status").split(';').next().unwrap().to_owned()
    }

    pub fn is_hit(&self) -> bool {
        self.field("cache-status").contains("; hit")
    }
}

impl From<TcpStream> for Wire {
    fn from(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        Self::over(stream)
    }
}

impl Wire {
    pub(crate) fn over(stream: impl Stream + 'static) -> Self {
        stream.socket().set_read_timeout(Some(PATIENCE)).unwrap();
        stream.socket().set_write_timeout(Some(PATIENCE)).unwrap();
        Self { reader: BufReader::new(Box::new(stream)), host: "site.test".into() }
    }

    pub fn to_host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    /// What the handshake of TLS has settled.
    pub fn session(&self) -> &CommonState {
        self.reader.get_ref().session().unwrap()
    }

    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        TcpStream::connect_timeout(&address, PATIENCE).unwrap().into()
    }

    /// A client whose small window makes its peer wait.
    pub fn connect_narrow(address: SocketAddr) -> Self {
        let socket = socket2::Socket::new(
            socket2::Domain::for_address(address),
            socket2::Type::STREAM,
            None,
        )
        .unwrap();
        socket.set_recv_buffer_size(16 * 1024).unwrap();
        socket.connect(&address.into()).unwrap();
        TcpStream::from(socket).into()
    }

    /// A client with this source address.
    pub fn connect_from(source: &str, address: SocketAddr) -> Self {
        let socket = socket2::Socket::new(
            socket2::Domain::for_address(address),
            socket2::Type::STREAM,
            None,
        )
        .unwrap();
        socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
        socket.connect_timeout(&address.into(), PATIENCE).unwrap();
        TcpStream::from(socket).into()
    }

    /// A second handle, to send with while this one reads.
    pub fn sender(&self) -> Self {
        self.socket().try_clone().unwrap().into()
    }

    pub fn socket(&self) -> &TcpStream {
        self.reader.get_ref().socket()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes).unwrap();
        self
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.reader.get_mut().write_all(bytes.as_ref())?;
        self.reader.get_mut().flush()
    }

    /// Sends a head. `start` is the method and target, and `fields` are lines after Host.
    #[track_caller]
    pub fn ask(&mut self, start: &str, fields: &str) -> &mut Self {
        let fields: String = fields.lines().map(|line| format!("{line}\r\n")).collect();
        self.send(format!("{start} HTTP/1.1\r\nHost: {}\r\n{fields}\r\n", self.host))
    }

    #[track_caller]
    pub fn get(&mut self, target: &str) -> Message {
        self.get_with(target, "")
    }

    #[track_caller]
    pub fn get_with(&mut self, target: &str, fields: &str) -> Message {
        self.ask(&format!("GET {target}"), fields).read()
    }

    /// Reads a request, sends `response`, and gives the request.
    #[track_caller]
    pub fn answer(&mut self, response: &[u8]) -> Message {
        let request = self.read();
        self.send(response);
        request
    }

    /// A request or a response, with its body.
    #[track_caller]
    pub fn read(&mut self) -> Message {
        self.try_read().unwrap()
    }

    pub fn try_read(&mut self) -> io::Result<Message> {
        let head = self.try_read_head()?;
        self.try_read_body(head)
    }

    #[track_caller]
    pub fn read_head(&mut self) -> Message {
        self.try_read_head().unwrap()
    }

    pub fn try_read_head(&mut self) -> io::Result<Message> {
        Ok(Message {
            head: self.lines_to_blank()?,
            peer: self.socket().peer_addr().ok(),
            ..Message::default()
        })
    }

    pub fn try_read_body(&mut self, mut message: Message) -> io::Result<Message> {
        let is_response = message.head.starts_with("HTTP/");
        if is_response && matches!(message.status(), 100..200 | 204 | 304) {
            return Ok(message);
        }
        if message.field("transfer-encoding") == "chunked" {
            while let data @ [_, ..] = self.try_read_chunk()?.as_slice() {
                message.body.extend(data);
            }
            message.trailers = self.lines_to_blank()?.trim_end().to_owned();
        } else if let Ok(len) = message.field("content-length").parse() {
            message.body = self.try_read_bytes(len)?;
        } else if is_response {
            self.reader.read_to_end(&mut message.body)?;
        }
        Ok(message)
    }

    pub fn try_read_chunk(&mut self) -> io::Result<Vec<u8>> {
        let line = self.line()?;
        let size = usize::from_str_radix(line.split([';', '\r']).next().unwrap(), 16).unwrap();
        let data = self.try_read_bytes(size)?;
        if size > 0 {
            assert_eq!(self.line()?, "\r\n");
        }
        Ok(data)
    }

    #[track_caller]
    pub fn read_bytes(&mut self, len: usize) -> Vec<u8> {
        self.try_read_bytes(len).unwrap()
    }

    /// Stops early at a close or an error, and keeps what came before it.
    pub fn read_up_to(&mut self, len: usize, bytes: &mut Vec<u8>) -> io::Result<usize> {
        (&mut self.reader).take(len as u64).read_to_end(bytes)
    }

    /// Everything up to a proper close.
    #[track_caller]
    pub fn read_to_close(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.reader.read_to_end(&mut bytes).unwrap();
        bytes
    }

    /// Waits for the peer's next move, and says whether it was to close or reset.
    pub fn is_closed(&mut self) -> bool {
        self.reader
            .fill_buf()
            .map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, <[u8]>::is_empty)
    }

    pub fn finish(&mut self) -> &mut Self {
        self.socket().shutdown(Shutdown::Write).unwrap();
        self
    }

    pub fn reset(self) {
        socket2::SockRef::from(self.socket()).set_linger(Some(Duration::ZERO)).unwrap();
    }

    pub(crate) fn starts_with(&mut self, prefix: &str) -> io::Result<bool> {
        match self.reader.fill_buf()? {
            [] => Err(ErrorKind::UnexpectedEof.into()),
            bytes => Ok(bytes.starts_with(prefix.as_bytes())),
        }
    }

    pub(crate) fn try_read_bytes(&mut self, len: usize) -> io::Result<Vec<u8>> {
        // A test may have a peer promise more than would fit in memory.
        let mut bytes = Vec::with_capacity(len.min(1 << 26));
        let read = self.reader.by_ref().take(len as u64).read_to_end(&mut bytes)?;
        (read == len).then_some(bytes).ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.reader.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\r\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(line.into_iter().map(char::from).collect())
    }

    fn lines_to_blank(&mut self) -> io::Result<String> {
        let mut text = String::new();
        while text != "\r\n" && !text.ends_with("\r\n\r\n") {
            text += &self.line()?;
        }
        Ok(text)
    }
}
