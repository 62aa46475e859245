//! The backend of every proxy: one nginx, on as many addresses as a farm has caches.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use harness::{Process, eventually, free_address};
use tempfile::TempDir;

pub const CACHES: usize = 16;

/// A file of this many bytes, served at its path and at any path below that.
#[derive(Clone, Copy)]
pub struct Body(pub usize);

impl Body {
    pub const KIB: Self = Self(1 << 10);
    pub const KIB_12: Self = Self(12 << 10);
    pub const KIB_64: Self = Self(64 << 10);
    pub const MIB: Self = Self(1 << 20);
    pub const MIB_10: Self = Self(10 << 20);

    pub fn path(self) -> String {
        format!("/{}/", self.0)
    }
}

pub struct Backend {
    pub addresses: [SocketAddr; CACHES],
    _nginx: Nginx,
}

/// One process, with no master.
pub struct Nginx {
    pub process: Process,
    pub folder: TempDir,
}

impl Backend {
    pub fn start() -> anyhow::Result<Self> {
        let addresses = [(); CACHES].map(|()| free_address());
        let folder = TempDir::new()?;
        let mut server: String =
            addresses.iter().map(|it| format!("listen {it} backlog=4096;\n")).collect();
        for body in [Body::KIB, Body::KIB_12, Body::KIB_64, Body::MIB, Body::MIB_10] {
            std::fs::write(folder.path().join(body.0.to_string()), harness::noise(1, body.0))?;
            server += &format!("location {} {{ try_files /{} =404; }}\n", body.path(), body.0);
        }
        let http = format!(
            "sendfile on; tcp_nopush on; open_file_cache max=16; expires 1h; server {{ root {}; {server} }}",
            folder.path().display()
        );
        Ok(Self {
            addresses,
            _nginx: Nginx::start(Command::new("nginx"), folder, &http, addresses[0])?,
        })
    }
}

impl Nginx {
    pub fn start(
        mut command: Command,
        folder: TempDir,
        http: &str,
        address: SocketAddr,
    ) -> anyhow::Result<Self> {
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{ worker_connections 10000; }}
            http {{ {temporary} access_log off; keepalive_requests 1000000000; {http} }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), config)?;
        let process = Process::spawn(
            command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()),
        );
        eventually("nginx listened", || TcpStream::connect(address).is_ok());
        Ok(Self { process, folder })
    }
}
