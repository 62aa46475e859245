//! Clients that check every byte.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use harness::Wire;

use crate::origin::{bytes_at, len_of};

const READ_SIZE: u64 = 256 << 10;

/// The time that it took, or `None` if it was cut. `midway` is called after a third of the file.
pub fn download(proxy: SocketAddr, path: &str, midway: impl FnOnce()) -> Option<Duration> {
    let began = Instant::now();
    let len = len_of(path)?;
    let mut wire = Wire::connect(proxy);
    assert_eq!(wire.ask(&format!("GET {path}"), "").read_head().status(), 200);
    let mut midway = Some(midway);
    let mut bytes = Vec::new();
    for offset in (0..len).step_by(READ_SIZE as usize) {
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
    std::thread::scope(|scope| {
        let clients = Vec::from_iter(
            paths.iter().map(|path| scope.spawn(move || download(proxy, path, || {}))),
        );
        clients
            .into_iter()
            .try_fold(Duration::ZERO, |last, client| Some(last.max(client.join().unwrap()?)))
    })
}
