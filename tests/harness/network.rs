//! Hosts in network namespaces. They have no link to the outside, and vanish with the test.

use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tempfile::TempDir;

use crate::{binary, eventually, free_address};

const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";

/// A namespace, kept by a process that ends when the test's end of its input closes.
pub struct Host {
    keeper: Child,
}

/// While it lives, this thread's new sockets, threads and children belong to the host.
pub struct Visit(File);

impl Drop for Visit {
    fn drop(&mut self) {
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }
}

impl Default for Host {
    fn default() -> Self {
        // The build may need the real network.
        binary("l5");
        let keeper =
            Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        let host = Self { keeper };
        let name = format!("/proc/{}/comm", host.keeper.id());
        eventually("the namespace was made", || std::fs::read_to_string(&name).unwrap() == "cat\n");
        host.sh("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad");
        host
    }
}

impl Host {
    pub fn enter(&self) -> Visit {
        let visit = Visit(File::open(OWN_NAMESPACE).unwrap());
        let namespace = File::open(format!("/proc/{}/ns/net", self.keeper.id())).unwrap();
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        visit
    }

    /// What `ip link ... netns` knows it by.
    pub fn id(&self) -> u32 {
        self.keeper.id()
    }

    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let _visit = self.enter();
        work()
    }

    /// Runs a script with a bare environment, so no proxy setting, and gives what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-ec", script]).env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        let output = self.run(|| shell.output().unwrap());
        let [printed, errors] = [&output.stdout, &output.stderr]
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        assert!(output.status.success(), "{script}\n{printed}{errors}");
        printed
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.keeper.wait();
    }
}

/// A hosts file and a name server in place of the machine's own. It needs root.
pub struct Names {
    files: TempDir,
    /// On loopback. Nothing answers there unless the test starts a [`crate::NameServer`].
    pub server: SocketAddr,
}

impl Names {
    pub fn new(hosts: &str) -> Self {
        let files = TempDir::new().unwrap();
        let folder = files.path().display();
        let wrapper = format!(
            "#!/bin/sh\nexec unshare --mount sh -ec 'for file in hosts nsswitch.conf resolv.conf; do \
             mount --bind {folder}/$file /etc/$file; done; exec \"$@\"' sh \"$@\"\n"
        );
        let server = SocketAddr::new(free_address().ip(), 53);
        let resolv_conf = format!("nameserver {}\noptions timeout:1 attempts:1\n", server.ip());
        for (name, text) in [
            ("hosts", hosts),
            ("nsswitch.conf", "hosts: files\n"),
            ("resolv.conf", &resolv_conf),
            ("with-names", &wrapper),
        ] {
            std::fs::write(files.path().join(name), text).unwrap();
        }
        Self { files, server }
    }

    pub fn set(&self, hosts: &str) {
        std::fs::write(self.files.path().join("hosts"), hosts).unwrap();
    }

    /// A command that runs another with these names.
    pub fn wrapper(&self) -> String {
        format!("/bin/sh {}/with-names", self.files.path().display())
    }
}

/// A gateway between three networks. On network `n` it is 10.n.0.1 and fd0n::1, and the host there
/// has the addresses that end in 2, 3 and 4.
pub struct Lab {
    pub gateway: Host,
    /// Network 1, on the gateway's `lan`.
    pub client: Host,
    /// Network 2, on `wan`. `site.test` is its addresses that end in 2.
    pub origin: Host,
    /// Network 3, on `farm`.
    pub farm: Host,
    names: Names,
}

impl Default for Lab {
    fn default() -> Self {
        let [gateway, client, origin, farm] = [(); 4].map(|()| Host::default());
        gateway.sh(
            "echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding",
        );
        for (n, link, host) in [(1, "lan", &client), (2, "wan", &origin), (3, "farm", &farm)] {
            gateway.sh(&format!(
                "ip link add name {link} type veth peer name eth0 netns {}
                 ip address add 10.{n}.0.1/24 dev {link}; ip address add fd0{n}::1/64 dev {link}; ip link set {link} up",
                host.keeper.id()
            ));
            host.sh(&format!(
                "for i in 2 3 4; do ip address add 10.{n}.0.$i/24 dev eth0; done
                 ip address add fd0{n}::2/64 dev eth0
                 for i in 3 4; do ip address add fd0{n}::$i/64 dev eth0 preferred_lft 0; done
                 ip link set eth0 up; ip route add default via 10.{n}.0.1; ip route add default via fd0{n}::1"
            ));
        }
        for host in [&gateway, &client, &origin, &farm] {
            eventually("the links were up", || {
                !host.sh("ip -brief link; ip -6 address").contains("DOWN")
            });
        }

        let names = Names::new("127.0.0.1 localhost\n10.2.0.2 site.test\nfd02::2 site.test\n");
        Self { gateway, client, origin, farm, names }
    }
}

impl Lab {
    /// A command that runs another with the lab's names, and no name server.
    pub fn with_names(&self) -> String {
        self.names.wrapper()
    }

    /// What curl prints on the client.
    #[track_caller]
    pub fn curl(&self, arguments: &str) -> String {
        self.client.sh(&format!(
            "{} curl --silent --show-error --fail --max-time 30 {arguments}",
            self.with_names()
        ))
    }
}

pub fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}
