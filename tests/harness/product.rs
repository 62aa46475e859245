//! The product's daemons, started as an operator would start them.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use tempfile::NamedTempFile;

use crate::{Message, Process, Wire, binary, eventually, free_address, get};

/// The sum of the series that have the name and all the labels in `query`: `name label=value ...`.
#[track_caller]
pub fn metric(address: SocketAddr, query: &str) -> f64 {
    let mut words = query.split(' ');
    let name = words.next().unwrap();
    let labels: Vec<String> =
        words.map(|label| format!("{}\"", label.replace('=', "=\""))).collect();
    let text = get(address, "/metrics").text();
    let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
    let values: Vec<f64> = (series.filter(|line| labels.iter().all(|label| line.contains(label))))
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
        .collect();
    assert!(!values.is_empty(), "there is no series {query}");
    values.iter().sum()
}

#[derive(Clone)]
pub struct SwitchConfig {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub icp: SocketAddr,
    workers: usize,
    top: String,
    listener: String,
    tables: String,
    wrapper: Vec<OsString>,
}

impl SwitchConfig {
    pub fn new(mode: &str) -> Self {
        Self {
            address: free_address(),
            admin: free_address(),
            icp: free_address(),
            workers: 1,
            top: String::new(),
            listener: format!("mode = '{mode}'\n"),
            tables: String::new(),
            wrapper: Vec::new(),
        }
    }

    pub fn reverse(origin: SocketAddr) -> Self {
        Self::new("reverse").listener(&format!("origin = '{origin}'"))
    }

    /// A listener with TLS, which needs a site, or a certificate and an origin.
    pub fn tls() -> Self {
        Self::new("reverse").listener("tls = true")
    }

    /// `hosts` and `origins` are separated by spaces.
    pub fn site(self, hosts: &str, origins: &str) -> Self {
        let [hosts, origins] = [hosts, origins].map(|list| Vec::from_iter(list.split(' ')));
        self.tables(&format!("[[site]]\nhosts = {hosts:?}\norigins = {origins:?}"))
    }

    pub fn another_listener(self, mode: &str, address: SocketAddr) -> Self {
        self.tables(&format!("[[listener]]\nmode = '{mode}'\nlisten = '{address}'"))
    }

    /// A forward proxy that may reach the test's mocks.
    pub fn forward() -> Self {
        Self::new("forward").listener("allow_destinations = ['127.0.0.0/8', '::1']")
    }

    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// Adds dotted keys, such as `limits.pipes = 0`.
    pub fn set(self, lines: &str) -> Self {
        Self { top: self.top + lines + "\n", ..self }
    }

    pub fn listener(self, lines: &str) -> Self {
        Self { listener: self.listener + lines + "\n", ..self }
    }

    /// Adds tables, or keys to the last one added.
    pub fn tables(self, lines: &str) -> Self {
        Self { tables: self.tables + lines + "\n", ..self }
    }

    pub fn cache(self, name: &str, http: SocketAddr) -> Self {
        self.tables(&format!("[[cache]]\nname = '{name}'\nhttp = '{http}'"))
    }

    pub fn reporting(self, caches: &[Cache]) -> Self {
        let add = |config: Self, cache: &Cache| {
            config.cache(&cache.name, cache.address).tables(&format!("icp = '{}'", cache.icp))
        };
        caches.iter().fold(self, add)
    }

    /// Runs the switch under another program, which must exec it or stay its parent.
    pub fn under(self, command: &str) -> Self {
        Self { wrapper: command.split(' ').map(Into::into).collect(), ..self }
    }

    /// One reporting `l5 cache` for each of `names`.
    pub fn start_caches(&self, names: &str, flags: &str) -> Vec<Cache> {
        names
            .split(' ')
            .map(|name| Cache::start(name, &format!("--switch {} {flags}", self.icp)))
            .collect()
    }

    pub fn text(&self) -> String {
        let Self { address, admin, icp, workers, top, listener, tables, .. } = self;
        format!(
            "workers = {workers}\nadmin.listen = '{admin}'\nicp.listen = '{icp}'\n{top}\
             [[listener]]\nlisten = '{address}'\n{listener}{tables}"
        )
    }

    pub fn file(&self) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, self.text()).unwrap();
        file
    }

    /// What `switchd --check` prints if it succeeds, or else if it fails.
    pub fn check(&self) -> Result<String, String> {
        let file = self.file();
        let mut process = Process::spawn(
            Command::new(binary("switchd")).args(["--check", "--config"]).arg(file.path()),
        );
        if process.wait().success() { Ok(process.output()) } else { Err(process.output()) }
    }

    #[track_caller]
    pub fn start(&self) -> Switch {
        self.start_build(&binary("switchd"))
    }

    #[track_caller]
    pub fn start_build(&self, program: &Path) -> Switch {
        let file = self.file();
        let own = [program.into(), "--config".into(), file.path().into()];
        let words: Vec<OsString> = self.wrapper.iter().cloned().chain(own).collect();
        let mut process = Process::spawn(Command::new(&words[0]).args(&words[1..]));
        process.await_output("metrics at");
        Switch { address: self.address, admin: self.admin, process, file }
    }
}

pub struct Switch {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub process: Process,
    pub file: NamedTempFile,
}

impl Switch {
    #[track_caller]
    pub fn connect(&self) -> Wire {
        Wire::connect(self.address)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Message {
        get(self.address, target)
    }

    #[track_caller]
    pub fn metric(&self, query: &str) -> f64 {
        metric(self.admin, query)
    }

    /// Returns when the switch has taken the config, or refused it.
    #[track_caller]
    pub fn reload(&self, config: &SwitchConfig) {
        let reloads = self.metric("l5_config_reloads_total");
        std::fs::write(&self.file, config.text()).unwrap();
        self.process.signal(Signal::HUP);
        self.await_metric("l5_config_reloads_total", reloads + 1.0);
    }

    /// Starts an `l5` command on the admin port.
    pub fn command(&self, arguments: &[&str]) -> Process {
        Process::spawn(
            Command::new(binary("l5")).args(arguments).args(["--admin", &self.admin.to_string()]),
        )
    }

    /// What such a command prints if it succeeds, or else if it fails.
    #[track_caller]
    pub fn l5(&self, arguments: &[&str]) -> Result<String, String> {
        let mut process = self.command(arguments);
        if process.wait().success() { Ok(process.output()) } else { Err(process.output()) }
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.l5(&[arguments, &["--json"]].concat()).unwrap()).unwrap()
    }

    #[track_caller]
    pub fn await_metric(&self, query: &str, value: impl Into<f64>) {
        let value = value.into();
        eventually(&format!("{query} was {value}"), || self.metric(query) == value);
    }
}

/// An `l5 cache`.
pub struct Cache {
    pub name: String,
    pub address: SocketAddr,
    pub icp: SocketAddr,
    pub metrics: SocketAddr,
    pub process: Process,
    arguments: String,
}

impl Cache {
    pub fn before(origin: SocketAddr, flags: &str) -> Self {
        Self::start("a", &format!("--origin {origin} {flags}"))
    }

    pub fn start(name: &str, flags: &str) -> Self {
        Self::start_at(name, free_address(), "", flags)
    }

    /// `wrapper` is a command to run it under, or empty.
    pub fn start_at(name: &str, address: SocketAddr, wrapper: &str, flags: &str) -> Self {
        let ([icp, metrics], l5) =
            ([(); 2].map(|()| free_address()), binary("l5").display().to_string());
        let arguments = format!(
            "{wrapper} {l5} cache --name {name} --listen {address} --icp {icp} --metrics {metrics} --report-interval 50ms {flags}"
        );
        Self {
            name: name.to_owned(),
            address,
            icp,
            metrics,
            process: listening(&arguments),
            arguments,
        }
    }

    /// Kills it if it runs, and starts it again empty.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = listening(&self.arguments);
    }

    pub fn connect(&self) -> Wire {
        Wire::connect(self.address)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Message {
        get(self.address, target)
    }

    #[track_caller]
    pub fn metric(&self, query: &str) -> f64 {
        metric(self.metrics, query)
    }
}

/// An `l5 gateway`.
pub struct LinkGateway {
    pub address: SocketAddr,
    pub metrics: SocketAddr,
    pub process: Process,
    arguments: String,
}

impl LinkGateway {
    pub fn start(flags: &str) -> Self {
        let ([address, metrics], l5) = ([(); 2].map(|()| free_address()), binary("l5"));
        let arguments =
            format!("{} gateway --listen {address} --metrics {metrics} {flags}", l5.display());
        Self { address, metrics, process: listening(&arguments), arguments }
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = listening(&self.arguments);
    }

    /// Says, as an application would, that a page has changed.
    #[track_caller]
    pub fn notify(&self, target: &str) -> Message {
        Wire::connect(self.address).ask(&format!("PURGE {target}"), "").read()
    }

    #[track_caller]
    pub fn metric(&self, query: &str) -> f64 {
        metric(self.metrics, query)
    }
}

pub(crate) fn listening(arguments: &str) -> Process {
    let words: Vec<&str> = arguments.split_whitespace().collect();
    let mut process = Process::spawn(Command::new(words[0]).args(&words[1..]));
    process.await_output("listening on");
    process
}
