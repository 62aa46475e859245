//! Debian's caches, run from the sample configs with only their paths, ports and sizes changed.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::{Message, Process, SwitchConfig, eventually, free_address, get};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Nginx,
    Squid,
    Varnish,
    TrafficServer,
}

pub struct Stock {
    pub kind: Kind,
    pub address: SocketAddr,
    /// Where Squid itself answers ICP.
    pub own_icp: SocketAddr,
    pub agent_icp: SocketAddr,
    status: SocketAddr,
    command: String,
    server: Option<Process>,
    folder: TempDir,
}

impl Stock {
    pub fn start(kind: Kind, origin: SocketAddr) -> Self {
        Self::start_with(kind, origin, &[])
    }

    /// Each of `changes` replaces a part of the sample config, or of the command line.
    pub fn start_with(kind: Kind, origin: SocketAddr, changes: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
        let [address, own_icp, agent_icp, status] = [(); 4].map(|()| free_address());
        let here = folder.path().display().to_string();
        let unique = service_name(address);
        let (files, command): (&[&str], _) = match kind {
            Kind::Nginx => (
                &["nginx.conf"],
                format!("nginx -c {here}/nginx.conf -e {here}/error.log -g 'daemon off;'"),
            ),
            Kind::Squid => (&["squid.conf"], format!("squid -n {unique} -N -f {here}/squid.conf")),
            Kind::Varnish => (
                &["varnish.vcl"],
                format!(
                    "varnishd -F -n {here}/varnish -a {address} -T none -f {here}/varnish.vcl -s malloc,20m {}",
                    varnish_parameters()
                ),
            ),
            Kind::TrafficServer => (
                &[
                    "trafficserver/records.config",
                    "trafficserver/remap.config",
                    "trafficserver/storage.config",
                    "trafficserver/logging.yaml",
                    "trafficserver/ip_allow.yaml",
                    "trafficserver/plugin.config",
                    "trafficserver/privacy.lua",
                ],
                format!("env PROXY_CONFIG_CONFIG_DIR={here} traffic_server"),
            ),
        };
        let local = [
            ("127.0.0.1:8101", address.to_string()),
            ("8101:ip-in=127.0.0.1", format!("{}:ip-in={}", address.port(), address.ip())),
            ("127.0.0.1:8109", status.to_string()),
            ("127.0.0.1:3000", origin.to_string()),
            ("127.0.0.1 parent 3000", format!("{} parent {}", origin.ip(), origin.port())),
            (
                "\"127.0.0.1\";\n    .port = \"3000\"",
                format!("\"{}\";\n    .port = \"{}\"", origin.ip(), origin.port()),
            ),
            (
                "icp_port 3130",
                format!(
                    "icp_port {}\nshutdown_lifetime 0 seconds\ndns_nameservers {}",
                    own_icp.port(),
                    own_icp.ip()
                ),
            ),
            ("udp_incoming_address 127.0.0.2", format!("udp_incoming_address {}", own_icp.ip())),
            ("worker_processes auto", "worker_processes 1".into()),
            ("/var/lib/nginx/lbl5", format!("{here}/store")),
            ("/var/spool/squid", format!("{here}/store")),
            (" 10000 16 256", " 100 2 4".into()),
            ("/var/cache/trafficserver 10G", format!("{here} 256M")),
        ];
        let folders = [
            "/run/trafficserver",
            "/run",
            "/var/log/nginx",
            "/var/log/squid",
            "/var/log/trafficserver",
        ]
        .map(|it| (it, here.clone()));
        let mut unused: Vec<&str> = changes.iter().map(|change| change.0).collect();
        let mut adapt = |text: String| {
            unused.retain(|old| !text.contains(old));
            let text = changes.iter().fold(text, |text, (old, new)| text.replace(old, new));
            local.iter().chain(&folders).fold(text, |text, (old, new)| text.replace(old, new))
        };
        for file in files.iter().map(Path::new) {
            let sample = std::fs::read_to_string(crate::in_repository("tools/deploy").join(file));
            std::fs::write(folder.path().join(file.file_name().unwrap()), adapt(sample.unwrap()))
                .unwrap();
        }
        let command = adapt(command);
        assert!(unused.is_empty(), "the sample has no {unused:?}");
        let mut stock =
            Self { kind, address, own_icp, agent_icp, status, command, server: None, folder };
        stock.run();
        stock
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Message {
        get(self.address, target)
    }

    pub fn connect(&self) -> crate::Wire {
        crate::Wire::connect(self.address)
    }

    /// The agent's command, as the manual gives it.
    pub fn agent_command(&self, config: &SwitchConfig) -> String {
        let here = self.folder.path().display();
        let Self { address, status, agent_icp, .. } = self;
        let own = match self.kind {
            Kind::Nginx => format!(
                "nginx --cache-dir {here}/store --access-log {here}/l5.log --status http://{status}/status"
            ),
            Kind::Squid => format!(
                "squid --cache-dir {here}/store --store-log {here}/store.log --access-log {here}/access.log --manager {address}"
            ),
            Kind::Varnish => format!("varnish --instance {here}/varnish"),
            Kind::TrafficServer => format!("log --access-log {here}/l5.log --size 256MiB"),
        };
        format!(
            "agent {own} --icp {agent_icp} --switch {} --report-interval 100ms --capacity 10",
            config.icp
        )
    }

    pub fn agent(&self, config: &SwitchConfig) -> Process {
        let mut agent = Process::l5(&self.agent_command(config));
        agent.await_output("reporting from");
        agent
    }

    pub fn signal(&self, signal: Signal) {
        self.server.as_ref().unwrap().signal(signal);
    }

    /// Signals its workers too.
    pub fn signal_all(&self, signal: Signal) {
        kill_process_group(
            Pid::from_raw(self.server.as_ref().unwrap().id() as i32).unwrap(),
            signal,
        )
        .unwrap();
    }

    /// Stops it with all its processes, and starts it again with or without its objects.
    pub fn restart(&mut self, empty: bool) {
        self.signal(Signal::TERM);
        self.server.as_mut().unwrap().wait();
        self.kill();
        if empty {
            let _ = std::fs::remove_dir_all(self.path("store"));
        }
        self.run();
    }

    fn run(&mut self) {
        let spawn = |command: &str| {
            let mut shell = Command::new("/bin/sh");
            Process::spawn(
                shell
                    .args(["-c", &format!("exec {command}")])
                    .env("PATH", "/usr/sbin:/usr/bin:/bin")
                    .current_dir(&self.folder)
                    .process_group(0),
            )
        };
        if self.kind == Kind::Squid {
            assert!(spawn(&format!("{} -z", self.command)).wait().success());
        }
        self.server = Some(spawn(&self.command));
        eventually("the cache listened", || TcpStream::connect(self.address).is_ok());
        // Squid answers 502 for a moment, and the others may log nothing until their first request.
        eventually("the cache was ready", || {
            let is_logging = self.kind != Kind::TrafficServer || self.path("l5.log").exists();
            self.connect().ask("POST /ready", "Content-Length: 0").read().status() < 500
                && is_logging
        });
    }

    fn kill(&mut self) {
        if let Some(server) = self.server.take() {
            let _ = kill_process_group(Pid::from_raw(server.id() as i32).unwrap(), Signal::KILL);
        }
        // A Squid that is killed leaves its shared memory behind.
        let prefix = format!("{}-", service_name(self.address));
        let segments = std::fs::read_dir("/dev/shm").unwrap().flatten();
        for segment in
            segments.filter(|segment| segment.file_name().to_string_lossy().starts_with(&prefix))
        {
            let _ = std::fs::remove_file(segment.path());
        }
    }
}

/// As the sample's opening comment gives them.
fn varnish_parameters() -> String {
    let sample = std::fs::read_to_string(crate::in_repository("tools/deploy/varnish.vcl")).unwrap();
    sample.lines().filter_map(|line| line.strip_prefix("#  ")).collect()
}

fn service_name(address: SocketAddr) -> String {
    address.ip().to_string().replace('.', "x")
}

impl Drop for Stock {
    fn drop(&mut self) {
        for log in
            ["error.log", "cache.log", "diags.log"].into_iter().filter(|_| std::thread::panicking())
        {
            eprint!("{}", std::fs::read_to_string(self.path(log)).unwrap_or_default());
        }
        // Varnish's child has a group of its own, and is stopped by its manager.
        if let Some(server) =
            self.server.as_mut().filter(|_| self.kind == Kind::Varnish && !std::thread::panicking())
        {
            server.signal(Signal::TERM);
            server.wait();
        }
        self.kill();
    }
}
