//! Clients that check every byte.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use harness::Wire;

use crate::origin::{bytes_at, len_of};

const READ_SIZE: u64 = 256 << 10;

/// The time that it took, or `None` if it was cut. `midway` is called after a third of the file.
pub fn download(proxy: SocketAddr, path: &str, midway: impl FnOnce()) -> Option<Duration> {
    download_part(proxy, path, 0..len_of(path)?, midway)
}

fn download_part(
    proxy: SocketAddr,
    path: &str,
    part: Range<u64>,
    midway: impl FnOnce(),
) -> Option<Duration> {
    let began = Instant::now();
    let len = part.end;
    let is_whole = part == (0..len_of(path)?);
    let range =
        if is_whole { String::new() } else { format!("Range: bytes={}-{}", part.start, len - 1) };
    let mut wire = Wire::connect(proxy);
    assert_eq!(
        wire.ask(&format!("GET {path}"), &range).read_head().status(),
        if is_whole { 200 } else { 206 }
    );
    let mut midway = Some(midway);
    let mut bytes = Vec::new();
    for offset in part.step_by(READ_SIZE as usize) {
        let expected = bytes_at(offset, READ_SIZE.min(len - offset));
        bytes.clear();
        wire.read_up_to(expected.len(), &mut bytes).ok().filter(|&read| read == expected.len())?;
        assert!(bytes == expected, "wrong bytes at {offset} of {path}");
        midway.take_if(|_| offset >= len / 3).into_iter().for_each(|event| event());
    }
    Some(began.elapsed())
}

/// One client for each path, all at once. Gives the time of the last to end.
pub fn download_together(proxy: SocketAddr, paths: &[String]) -> Option<Duration> {
    at_once(paths.len(), |client| download(proxy, &paths[client], || {}))
}

/// Each client begins at another place, and fetches the start last. So no two want a slice together.
pub fn download_apart(proxy: SocketAddr, path: &str, clients: usize) -> Option<Duration> {
    let len = len_of(path)?;
    at_once(clients, |client| {
        let start = len / clients as u64 * client as u64;
        let parts = [start..len, 0..start].into_iter().filter(|part| !part.is_empty());
        parts.map(|part| download_part(proxy, path, part, || {})).sum()
    })
}

fn at_once(clients: usize, run: impl Fn(usize) -> Option<Duration> + Sync) -> Option<Duration> {
    let run = &run;
    std::thread::scope(|scope| {
        let clients = Vec::from_iter((0..clients).map(|client| scope.spawn(move || run(client))));
        clients
            .into_iter()
            .try_fold(Duration::ZERO, |last, client| Some(last.max(client.join().unwrap()?)))
    })
}
