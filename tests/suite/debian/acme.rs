//! ACME, against Debian's pebble. It checks each challenge for real.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use harness::*;
use serde_json::json;

const DAY: u32 = 24 * 3600;

/// A certificate authority that finds every name at one host, and checks challenges at one port there.
struct Pebble {
    address: SocketAddr,
    management: SocketAddr,
    /// Signs pebble's own certificate.
    authority: Authority,
    process: Process,
    _names: NameServer,
}

impl Pebble {
    fn start(checked_at: SocketAddr, lifetime_seconds: u32) -> Self {
        let [address, management, name_server] = [(); 3].map(|()| free_address());
        let names = NameServer::start(name_server);
        names.set(checked_at, 60);
        let authority = Authority::default();
        let identity = authority.issue(&format!("{} {}", address.ip(), management.ip()));
        let settings = json!({"pebble": {
            "listenAddress": address, "managementListenAddress": management,
            "certificate": identity.chain, "privateKey": identity.key,
            "httpPort": checked_at.port(), "tlsPort": checked_at.port(),
            "certificateValidityPeriod": lifetime_seconds,
        }});
        fs::write(authority.path("pebble.json"), settings.to_string()).unwrap();
        let mut command = Command::new("pebble");
        command
            .args(["-strict", "-dnsserver", &name_server.to_string(), "-config"])
            .arg(authority.path("pebble.json"));
        let environment =
            [("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0"), ("no_proxy", "*")];
        let process = Process::spawn(command.envs(environment));
        for port in [address, management] {
            eventually("pebble listened", || std::net::TcpStream::connect(port).is_ok());
        }
        Self { address, management, authority, process, _names: names }
    }

    fn state_dir(&self) -> PathBuf {
        self.authority.path("state")
    }

    fn file(&self, name: &str) -> PathBuf {
        let mut entries = fs::read_dir(self.state_dir()).unwrap().map(|it| it.unwrap().path());
        entries.find(|path| path.is_dir()).unwrap().join(name)
    }

    /// Adds one site that uses this authority.
    fn serve(&self, config: SwitchConfig, hosts: &str, origin: &Mock) -> SwitchConfig {
        let settings = format!(
            "acme.accept_terms = true\nacme.contact = 'ops@example.com'\nacme.directory = 'https://{}/dir'\n\
             acme.directory_ca = {:?}\nacme.state_dir = {:?}",
            self.address,
            self.authority.root_file(),
            self.state_dir()
        );
        config.set(&settings).site(hosts, &origin.address.to_string()).tables("acme = true")
    }

    /// The certificate that the switch shows for `name`, once it has one from this authority.
    #[track_caller]
    fn await_served(&self, switch: &Switch, name: &str) -> Vec<u8> {
        let mut management =
            self.authority.client().connect(self.management, &self.management.ip().to_string());
        let root = management.get("/roots/0").text();
        let connect =
            || TlsClient::trusting(&root, rustls::ALL_VERSIONS).try_connect(switch.address, name);
        eventually("there was a certificate", || connect().is_ok());
        let mut wire = connect().unwrap();
        assert_eq!(wire.get("/").text(), "origin");
        wire.session().peer_certificates().unwrap()[0].to_vec()
    }

    fn count(&self, words: &str) -> usize {
        self.process.output().matches(words).count()
    }
}

#[test]
#[ignore = "needs pebble"]
fn a_certificate_and_its_account_outlive_a_restart_and_a_new_host_is_added_to_it() {
    let origin = Mock::named("origin");
    let base = SwitchConfig::tls();
    let pebble = Pebble::start(base.address, 90 * DAY);
    let config = pebble.serve(base.clone(), "a.test www.a.test", &origin);
    assert!(config.check().is_ok() && !pebble.state_dir().exists());
    let switch = config.start();
    let first = pebble.await_served(&switch, "www.a.test");
    assert_eq!(switch.metric("l5_certificate_expiring certificate=a.test"), 0.0);
    for secret in ["a.test.pem", "account.key"] {
        assert_eq!(fs::metadata(pebble.file(secret)).unwrap().permissions().mode() & 0o077, 0);
    }
    drop(switch);

    let switch = config.start();
    assert!(pebble.await_served(&switch, "a.test") == first);
    switch.reload(&pebble.serve(base, "a.test b.test", &origin));
    assert!(pebble.await_served(&switch, "b.test") != first);
    assert_eq!([pebble.count("Added order"), pebble.count("accounts in memory")], [2, 1]);
}

#[test]
#[ignore = "needs pebble"]
fn the_http_challenge_is_answered_whatever_the_rules_and_a_certificate_is_renewed() {
    let origin = Mock::named("origin");
    let plain = free_address();
    let pebble = Pebble::start(plain, 6);
    let config = SwitchConfig::tls()
        .set("acme.challenge = 'http-01'\nacme.retry_interval = '1s'")
        .set("rule = [{ action = 'deny', scheme = 'http' }]")
        .another_listener("reverse", plain);
    let switch = pebble.serve(config, "a.test", &origin).start();
    let first = pebble.await_served(&switch, "a.test");
    switch.await_metric("l5_acme_orders_total outcome=issued", 2);
    eventually("the new one was served", || pebble.await_served(&switch, "a.test") != first);
    assert_eq!(
        Wire::connect(plain).to_host("a.test").get("/.well-known/acme-challenge/other").status(),
        403
    );
}

#[test]
#[ignore = "needs pebble"]
fn switches_that_share_the_folder_answer_each_others_challenges_and_order_once() {
    let origin = Mock::named("origin");
    let checked = SwitchConfig::tls();
    let pebble = Pebble::start(checked.address, 90 * DAY);
    let mut ordering = pebble.serve(SwitchConfig::tls(), "a.test", &origin).start();
    ordering.process.await_output("ordering a certificate");
    let checked = pebble.serve(checked, "a.test", &origin).start();
    assert!(pebble.await_served(&ordering, "a.test") == pebble.await_served(&checked, "a.test"));
    assert_eq!(pebble.count("Added order"), 1);
}

#[test]
#[ignore = "needs pebble"]
fn a_failure_is_explained_and_backs_off_through_a_restart_until_a_reload() {
    let origin = Mock::named("origin");
    let pebble = Pebble::start(free_address(), 90 * DAY);
    let config = pebble.serve(SwitchConfig::tls(), "a.test", &origin);
    let mut switch = config.start();
    switch.process.await_output("trying again in 2m,");
    eventually("the status said why", || {
        switch.l5(&["status"]).unwrap().contains("the check of a.test failed")
    });
    assert_eq!(switch.metric("l5_certificate_expiring"), 1.0);
    drop(switch);

    // Sites are taken in order, so the first has been passed over when the second is ordered.
    let config = config.site("b.test", &origin.address.to_string()).tables("acme = true");
    let mut switch = config.start();
    switch.process.await_output("ordering a certificate for b.test");
    assert!(!switch.process.output().contains("for a.test"));
    switch.reload(&config);
    switch.process.await_output("trying again in 4m,");
}
