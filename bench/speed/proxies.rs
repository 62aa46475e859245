//! The contestants. Each is started anew for every round, on the core that is kept for them.

use std::fmt::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Display, Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use harness::{Authority, Identity, Process, SwitchConfig, binary, eventually, free_address};
use l5_sim::load::SITE;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::backend::{Backend, Nginx};
use crate::reporters::{Reporters, Reports};

pub struct Bench {
    pub proxy_core: usize,
    pub backend: Backend,
    /// How long each contestant is measured in a round.
    pub time: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Proxy {
    Switchd,
    OtherBuild(&'static Path),
    Haproxy,
    Nginx,
    L5Cache,
    Varnish,
}

/// What clients speak to a proxy. Its servers always speak plain HTTP/1.1.
#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Plain,
    Tls,
    Http2,
}

/// The servers behind a proxy.
pub struct Farm<'a> {
    pub servers: &'a [SocketAddr],
    /// Only `switchd` can use reports.
    pub reports: Option<Reports>,
    /// Whether requests offer an upgrade, which nginx must be told to pass on.
    pub upgrades: bool,
}

pub struct Running {
    pub address: SocketAddr,
    pub process: Process,
    pub reporters: Option<Reporters>,
    _folder: TempDir,
}

impl Bench {
    pub fn one_server(&self, reports: Option<Reports>) -> Farm<'_> {
        Farm { servers: &self.backend.addresses[..1], reports, upgrades: false }
    }

    pub fn start(&self, proxy: Proxy, farm: Farm<'_>) -> anyhow::Result<Running> {
        self.start_with(Protocol::Plain, proxy, farm)
    }

    pub fn start_with(
        &self,
        protocol: Protocol,
        proxy: Proxy,
        farm: Farm<'_>,
    ) -> anyhow::Result<Running> {
        let address = free_address();
        let mut folder = TempDir::new()?;
        let combined = folder.path().join("site.pem");
        let pem = (protocol != Protocol::Plain).then_some(combined.display());
        if pem.is_some() {
            let authority = Authority::default();
            let Identity { chain, key } = authority.issue(SITE);
            std::fs::write(&combined, [std::fs::read(chain)?, std::fs::read(key)?].concat())?;
        }
        let tls =
            |settings: fn(&Display<'_>) -> String| pem.as_ref().map(settings).unwrap_or_default();
        let first = farm.servers[0];
        let core = self.proxy_core.to_string();
        let mut pinned = Command::new("taskset");
        pinned.args(["-c", &core]);
        let mut reporters = None;
        let process = match proxy {
            Proxy::Switchd | Proxy::OtherBuild(_) => {
                let mut config = SwitchConfig::reverse(first).under(&format!("taskset -c {core}"));
                config = config.listener(&tls(|pem| format!("tls = true\ncertificate = '{pem}'")));
                config.address = address;
                let started =
                    farm.reports.map(|reports| Reporters::start(reports, &config)).transpose()?;
                for (index, &server) in farm.servers.iter().enumerate() {
                    let icp = started.as_ref().map(|it| format!("icp = '{}'", it.addresses[index]));
                    config =
                        config.cache(&format!("c{index}"), server).tables(&icp.unwrap_or_default());
                }
                let switch = match proxy {
                    Proxy::OtherBuild(program) => config.start_build(program),
                    _ => config.start(),
                };
                started.iter().for_each(Reporters::await_digests);
                reporters = started;
                switch.process
            }
            Proxy::Haproxy => {
                let file = folder.path().join("haproxy.cfg");
                let bind =
                    format!("{address}{}", tls(|pem| format!(" ssl crt {pem} alpn h2,http/1.1")));
                std::fs::write(&file, haproxy_config(&bind, farm.servers)?)?;
                Process::spawn(pinned.args(["haproxy", "-db", "-f"]).arg(file))
            }
            Proxy::Nginx => {
                pinned.arg("nginx");
                let secure = tls(|pem| {
                    format!(
                        " ssl http2; ssl_protocols TLSv1.3; ssl_certificate {pem}; ssl_certificate_key {pem}"
                    )
                });
                let config = nginx_config(&format!("{address} backlog=4096{secure}"), &farm);
                let nginx = Nginx::start(pinned, folder, &config, address)?;
                folder = nginx.folder;
                nginx.process
            }
            Proxy::L5Cache => {
                let flags = format!("cache --listen {address} --origin {first}");
                Process::spawn(pinned.arg(binary("l5")).args(flags.split(' ')))
            }
            Proxy::Varnish => {
                std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777))?;
                let flags =
                    format!("varnishd -F -T none -a {address} -b {first} -s malloc,256m -n");
                Process::spawn(pinned.args(flags.split(' ')).arg(folder.path().join("varnish")))
            }
        };
        eventually("the proxy listened", || TcpStream::connect(address).is_ok());
        Ok(Running { address, process, reporters, _folder: folder })
    }
}

impl Running {
    /// The CPU time of all the proxy's threads and children, including time in the kernel.
    pub fn cpu_time(&self) -> Duration {
        let entries = |folder: PathBuf| {
            std::fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path())
        };
        let read = |file: PathBuf| std::fs::read_to_string(file).unwrap_or_default();
        let family = ["Pid", "PPid"].map(|field| format!("{field}:\t{}", self.process.id()));
        let is_family = |process: &PathBuf| {
            read(process.join("status")).lines().any(|line| family.iter().any(|it| it == line))
        };
        let threads = entries("/proc".into())
            .filter(is_family)
            .flat_map(|process| entries(process.join("task")));
        let nanoseconds =
            |thread: PathBuf| read(thread.join("schedstat")).split(' ').next()?.parse::<u64>().ok();
        Duration::from_nanos(threads.filter_map(nanoseconds).sum())
    }
}

impl Drop for Running {
    /// Varnish stops its child only if it gets SIGTERM.
    fn drop(&mut self) {
        self.process.signal(Signal::TERM);
        self.process.wait();
    }
}

fn haproxy_config(bind: &str, servers: &[SocketAddr]) -> anyhow::Result<String> {
    let mut config = format!(
        "global
            nbthread 1
            maxconn 8500
            maxpipes 256
            tune.pipesize 1048576
        listen farm
            bind {bind}
            mode http
            maxconn 8500
            option splice-response
            http-reuse always
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            balance uri
            hash-type consistent\n"
    );
    for (index, server) in servers.iter().enumerate() {
        writeln!(config, "server c{index} {server} check")?;
    }
    Ok(config)
}

fn nginx_config(listen: &str, farm: &Farm<'_>) -> String {
    let servers: String = farm.servers.iter().map(|server| format!("server {server};")).collect();
    let connection = match farm.upgrades {
        true => "proxy_set_header Connection upgrade; proxy_set_header Upgrade $http_upgrade;",
        false => "proxy_set_header Connection '';",
    };
    format!(
        "upstream farm {{ hash $request_uri consistent; {servers} keepalive 1024; keepalive_requests 1000000000; }}
        server {{
            listen {listen};
            location / {{
                proxy_pass http://farm; proxy_http_version 1.1; proxy_set_header Host $http_host; {connection}
                proxy_buffering off; proxy_buffer_size 128k; proxy_buffers 4 128k;
            }}
        }}"
    )
}
