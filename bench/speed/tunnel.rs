//! One upgraded connection, down which the server sends as fast as it can.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use harness::free_address;
use l5_sim::load::SITE;

use crate::loads::{Sample, TURN, Trial, WARM_UP};
use crate::proxies::{Bench, Farm, Proxy, Running};

const MIB: usize = 1 << 20;

pub struct Tunnel {
    /// The client is declared first so that it closes first, or the proxy would wait for it.
    client: TcpStream,
    proxy: Running,
    buffer: Vec<u8>,
    cpu_before: Duration,
    mebibytes: u32,
}

impl Tunnel {
    pub fn start(bench: &Bench, proxy: Proxy) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(free_address())?;
        let servers = &[listener.local_addr()?];
        let proxy = bench.start(proxy, Farm { servers, reports: None, upgrades: true })?;
        // Health checks connect too. The thread ends once it has served the tunnel.
        std::thread::spawn(move || {
            listener.incoming().flatten().find(|stream| serve_tunnel(stream).is_err())
        });

        let mut client = TcpStream::connect(proxy.address)?;
        write!(
            client,
            "GET / HTTP/1.1\r\nHost: {SITE}\r\nConnection: upgrade\r\nUpgrade: bytes\r\n\r\n"
        )?;
        client.set_read_timeout(Some(harness::PATIENCE))?;
        let mut tunnel =
            Self { proxy, client, buffer: vec![0; MIB], cpu_before: Duration::ZERO, mebibytes: 0 };
        tunnel.read_for(WARM_UP)?;
        Ok(Self { cpu_before: tunnel.proxy.cpu_time(), mebibytes: 0, ..tunnel })
    }

    fn read_for(&mut self, time: Duration) -> anyhow::Result<()> {
        let start = Instant::now();
        while start.elapsed() < time {
            self.client.read_exact(&mut self.buffer)?;
            self.mebibytes += 1;
        }
        Ok(())
    }
}

impl Trial for Tunnel {
    fn take_turn(&mut self) -> anyhow::Result<()> {
        self.read_for(TURN)
    }

    fn finish(self: Box<Self>) -> anyhow::Result<Sample> {
        let cpu = self.proxy.cpu_time() - self.cpu_before;
        Ok(Sample {
            cost: cpu.as_secs_f64() * 1e6 / f64::from(self.mebibytes),
            rate: None,
            latency: None,
        })
    }
}

/// Fails when a tunnel's client has gone.
fn serve_tunnel(mut stream: &TcpStream) -> std::io::Result<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    if !head.iter().any(|line| line.ends_with(": bytes")) {
        let _ = stream.write_all(b"HTTP/1.1 204 Alive\r\nConnection: close\r\n\r\n");
        return Ok(());
    }
    stream.write_all(b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: bytes\r\n\r\n")?;
    let block = vec![0; MIB];
    std::iter::repeat(&block).try_for_each(|block| stream.write_all(block))
}
