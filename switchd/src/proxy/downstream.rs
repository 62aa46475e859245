use std::io;
use std::pin::Pin;
use std::task::Context;

use lbl5::http::{FieldEdit, Framing, ResponseHead};
use tokio::net::TcpStream;

use crate::io::{Buffer, Relay, RelayError, Transport};

/// The client's side of one request.
///
/// The request's body and the response can be under way at once, so every method takes `&self`.
/// The proxy may drop any of the futures. It then ends with an [`super::Outcome`] that tells the
/// front whether to abort.
pub trait Downstream {
    /// A response's head, encoded for this client.
    type Head;

    /// Sends `head` to the server, and after it the request's body in the framing that it declares.
    /// A request with no body may be sent any number of times.
    async fn send_request(
        &self,
        head: Buffer,
        server: &impl Transport,
        relay: &Relay<'_>,
    ) -> Result<(), RelayError>;

    /// This is apart from sending, because the head borrows the buffer that its body arrives in.
    fn encode_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Self::Head;

    async fn send_interim(&self, head: Self::Head) -> io::Result<()>;

    async fn send_response(
        &self,
        head: Self::Head,
        body: ResponseBody<'_, impl Transport>,
        relay: Relay<'_>,
    ) -> Result<(), RelayError>;

    /// Whether the client is known to have gone.
    fn has_failed(&self) -> bool;
}

pub type Sending<'a> = Pin<Box<dyn Future<Output = Result<(), RelayError>> + 'a>>;

/// The client's side of a response that has a length, and whose bytes come from several servers.
///
/// It can also go on with a body that [`Downstream::send_response`] has left cut. It is used behind
/// `dyn`, so that the code of a download is compiled once for all fronts.
pub trait ResponseWriter {
    fn write_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Sending<'_>;

    fn write(&self, data: Buffer) -> Sending<'_>;

    /// To be called after the last byte.
    fn end(&self) -> Result<(), RelayError>;

    /// The socket, if the body's bytes may be spliced into it.
    fn socket(&self) -> Option<&TcpStream>;

    /// Whether a write would have to wait for the client.
    fn is_backed_up(&self, cx: &mut Context<'_>) -> bool;

    /// As [`Downstream::has_failed`].
    fn is_gone(&self) -> bool;
}

#[derive(Clone, Copy)]
pub struct HeadOptions<'a> {
    /// The name to add to `Via`.
    pub via: Option<&'a str>,
    /// What the rules set and remove.
    pub fields: &'a [FieldEdit<'a>],
    /// The client's connection depends on a connection to the server, and that one is ending.
    pub must_close: bool,
}

/// A response's body, still at the server. It is given as a stream so that a front may splice it.
pub struct ResponseBody<'a, S> {
    pub server: &'a S,
    /// The part that has been read. Anything past the body's end is left here.
    pub received: &'a mut Buffer,
    pub framing: Framing,
}
