use std::io;
use std::task::{Context, Poll};

use tokio::net::TcpStream;

use crate::io::{Buffer, Then, TlsStream, Transport};

/// The bytes of an upstream connection.
pub enum Stream {
    /// TCP, or a Unix socket. The same system calls serve both.
    Plain(TcpStream),
    Tls(Box<TlsStream>),
}

macro_rules! delegate {
    ($(fn $name:ident(&self $(, $argument:ident: $kind:ty)*) $(-> $output:ty)?;)*) => {$(
        #[inline]
        fn $name(&self $(, $argument: $kind)*) $(-> $output)? {
            match self {
                Self::Plain(stream) => Transport::$name(stream $(, $argument)*),
                Self::Tls(stream) => Transport::$name(&**stream $(, $argument)*),
            }
        }
    )*};
}

impl Transport for Stream {
    delegate! {
        fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
        fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
        fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
        fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<usize>;
        fn try_receive_short(&self, buffer: &mut Buffer) -> io::Result<usize>;
        fn try_send(&self, first: &[u8], second: &[u8], then: Then) -> io::Result<usize>;
        fn is_readable(&self) -> bool;
        fn is_quiet(&self) -> bool;
        fn finish(&self);
        fn reset_on_close(&self);
        fn has_failed(&self) -> bool;
        fn socket(&self) -> Option<&TcpStream>;
    }
}
