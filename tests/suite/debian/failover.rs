//! Two switches under keepalived, with the sample configs as they stand.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use harness::*;
use rustix::process::Signal;
use tempfile::TempDir;

const OBJECTS: usize = 200;

/// A router at 10.0.0.1, which is the client too, the switches at .11 and .12, and the farm at .20.
struct Site {
    switches: Vec<Node>,
    origin: Mock,
    _caches: Vec<Process>,
    router: Host,
    _farm: Host,
}

struct Node {
    switch: Switch,
    keepalived: Process,
    host: Host,
    _folder: TempDir,
}

impl Drop for Node {
    /// It stops its child only if it is asked.
    fn drop(&mut self) {
        self.keepalived.signal(Signal::TERM);
        self.keepalived.wait();
    }
}

impl Site {
    fn start(keepalived: &str) -> Self {
        let [router, farm, first, second] = [(); 4].map(|()| Host::default());
        router.sh(
            "ip link add lan type bridge; ip address add 10.0.0.1/24 dev lan; ip link set lan up",
        );
        for (host, number) in [(&first, 11), (&second, 12), (&farm, 20)] {
            router.sh(&format!(
                "ip link add port{number} master lan up type veth peer name eth0 netns {}",
                host.id()
            ));
            host.sh(&format!("ip address add 10.0.0.{number}/24 dev eth0; ip link set eth0 up"));
        }
        let key = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&key, "a key of sixteen bytes").unwrap();
        let key = key.path().display();
        let origin = farm.run(|| Mock::serving_at(address("10.0.0.20:80"), |_| ok("page")));
        let mut config =
            SwitchConfig::reverse(origin.address).set(&format!("icp.key_file = '{key}'"));
        let mut caches = Vec::new();
        for number in 1..=3 {
            let http = format!("10.0.0.20:810{number}");
            let icp = format!("10.0.0.20:314{number}");
            let switches = "--switch 10.0.0.11:3131 --switch 10.0.0.12:3131";
            let flags = format!(
                "cache --listen {http} --icp {icp} --origin 10.0.0.20:80 --key-file {key} {switches}"
            );
            caches.push(farm.run(|| Process::l5(&flags)));
            caches[number - 1].await_output("listening on");
            config = config
                .cache(&format!("c{number}"), address(&http))
                .tables(&format!("icp = '{icp}'"));
        }
        let start = |(host, number): (Host, u8)| {
            let mut config = config.clone();
            let folder = TempDir::new().unwrap();
            [config.address, config.admin, config.icp] =
                ["0.0.0.0:80", "127.0.0.1:9180", &format!("10.0.0.1{number}:3131")].map(address);
            let flags = format!(
                "--dont-fork --log-console --no-syslog --vrrp --config-id switch{number} --pid {0}/main --vrrp_pid {0}/vrrp --use-file",
                folder.path().display()
            );
            let file = in_repository("tools/deploy/keepalived").join(keepalived);
            let (switch, keepalived) = host.run(|| {
                (
                    config.start(),
                    Process::spawn(Command::new("keepalived").args(flags.split(' ')).arg(file)),
                )
            });
            host.run(|| switch.await_metric("l5_cache_reporting", 3));
            Node { switch, keepalived, host, _folder: folder }
        };
        let switches = [(first, 1), (second, 2)].map(start).into();
        Self { switches, origin, _caches: caches, router, _farm: farm }
    }

    fn holder_of(&self, ip: &str) -> Option<usize> {
        let holds = |index: &usize| {
            self.switches[*index].host.sh("ip -brief address").contains(&format!(" {ip}/"))
        };
        <[usize; 1]>::try_from((0..2).filter(holds).collect::<Vec<_>>()).ok().map(|[only]| only)
    }

    /// The hits, if every object came, each on a connection of its own.
    fn fetch_all(&self, service: SocketAddr) -> Option<usize> {
        let fetch = |number| {
            let mut wire =
                Wire::from(TcpStream::connect_timeout(&service, Duration::from_millis(300)).ok()?);
            Some(usize::from(wire.ask(&format!("GET /{number}"), "").try_read().ok()?.is_hit()))
        };
        self.router.run(|| (0..OBJECTS).map(fetch).sum())
    }

    fn survives(&mut self, service: SocketAddr, failure: impl FnOnce(&mut Self)) {
        let start = Instant::now();
        failure(self);
        eventually("every request succeeded again", || self.fetch_all(service).is_some());
        println!("every request succeeded again after {:?}", start.elapsed());
        assert_eq!(
            (self.fetch_all(service), self.origin.requests().len()),
            (Some(OBJECTS), OBJECTS)
        );
    }

    /// One switch loses its link, and when it is back, the other's process dies.
    fn survives_both_failures(&mut self, service: &str, first: usize) {
        let service = address(service);
        eventually("the farm was warm", || self.fetch_all(service) == Some(OBJECTS));
        let port = format!("ip link set port1{}", first + 1);
        self.survives(service, |site| drop(site.router.sh(&format!("{port} down"))));
        self.router.sh(&format!("{port} up"));
        let Node { host, switch, .. } = &self.switches[first];
        host.run(|| ["l5_cache_up", "l5_cache_reporting"].map(|it| switch.await_metric(it, 3)));
        self.survives(service, |site| site.switches[1 - first].switch.process.kill());
    }
}

#[test]
#[ignore = "needs curl, keepalived, and root"]
fn root_a_pair_passes_its_address_and_the_hit_ratio_holds() {
    let mut site = Site::start("pair.conf");
    eventually("one held the address", || site.holder_of("10.0.0.80").is_some());
    site.survives_both_failures("10.0.0.80:80", site.holder_of("10.0.0.80").unwrap());
}

#[test]
#[ignore = "needs curl, keepalived, and root"]
fn root_under_ecmp_both_serve_and_either_takes_all_and_the_hit_ratio_holds() {
    let mut site = Site::start("ecmp.conf");
    site.router.sh(&in_repository("tools/deploy/keepalived/ecmp-router").display().to_string());
    eventually("each held its hop", || {
        ["10.0.0.101", "10.0.0.102"].map(|ip| site.holder_of(ip)) == [Some(0), Some(1)]
    });
    eventually("the service answered", || site.fetch_all(address("10.0.80.1:80")).is_some());
    for Node { host, switch, .. } in &site.switches {
        assert!(host.run(|| switch.metric("l5_requests_total")) > OBJECTS as f64 / 4.0);
    }
    site.survives_both_failures("10.0.80.1:80", 0);
}
