//! An origin of files of any length, which it makes as it sends them.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use harness::{dated, free_address, noise};

/// Every file repeats these bytes. Their number is prime, so a slice in the wrong place shows.
const PERIOD: usize = 1_000_003;
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, PERIOD).repeat(2));

/// Up to [`PERIOD`] bytes of any file.
pub fn bytes_at(offset: u64, len: u64) -> &'static [u8] {
    &PATTERN[(offset % PERIOD as u64) as usize..][..len.min(PERIOD as u64) as usize]
}

/// A path begins with the file's length.
pub fn len_of(path: &str) -> Option<u64> {
    path.split('/').nth(1)?.parse().ok()
}

pub struct Origin {
    pub address: SocketAddr,
    sent: Arc<AtomicU64>,
}

impl Origin {
    /// `delay` comes before each response, and stands for the distance.
    pub fn start(delay: Duration) -> Self {
        let origin = Self { address: free_address(), sent: Arc::default() };
        let listener = TcpListener::bind(origin.address).unwrap();
        let sent = origin.sent.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let sent = sent.clone();
                std::thread::spawn(move || serve(&stream, delay, &sent));
            }
        });
        origin
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }
}

fn serve(mut stream: &TcpStream, delay: Duration, sent: &AtomicU64) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
    loop {
        let head = Vec::from_iter(lines.by_ref().take_while(|line| !line.is_empty()));
        let Some(start) = head.first() else { return Ok(()) };
        let Some(len) = start.split(' ').nth(1).and_then(len_of) else {
            stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
            continue;
        };
        let range = head.iter().find_map(|line| {
            let ranges = lbl5::http::byte_ranges(
                line.to_lowercase().strip_prefix("range: ")?.as_bytes(),
                len,
            )?;
            ranges.first().cloned()
        });
        let status = range.as_ref().map_or("200 OK".into(), |it| {
            format!("206 Partial Content\r\nContent-Range: bytes {}-{}/{len}", it.start, it.end - 1)
        });
        let mut rest = range.unwrap_or(0..len);
        let head = format!(
            "HTTP/1.1 {status}\r\nETag: \"1\"\r\nCache-Control: max-age=86400\r\nContent-Length: {}\r\n\r\n",
            rest.end - rest.start
        );
        std::thread::sleep(delay);
        stream.write_all(&dated(head.into()))?;
        while !rest.is_empty() {
            let bytes = bytes_at(rest.start, rest.end - rest.start);
            stream.write_all(bytes)?;
            rest.start += bytes.len() as u64;
            sent.fetch_add(bytes.len() as u64, Relaxed);
        }
    }
}
