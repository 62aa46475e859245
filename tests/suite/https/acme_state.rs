//! ACME's folder, as each release has written it. A fixture is never changed.

use std::fs;
use std::path::Path;
use std::process::Command;

use harness::*;

fn config(state_dir: &Path, origin: &Mock) -> SwitchConfig {
    let root = in_repository("tests/fixtures/acme-root.pem");
    let settings = format!(
        "acme = {{ accept_terms = true, directory = 'https://127.0.0.1:1/dir', directory_ca = {root:?}, \
         state_dir = {state_dir:?} }}"
    );
    let site = |config: SwitchConfig, host| {
        config.site(host, &origin.address.to_string()).tables("acme = true")
    };
    let config = SwitchConfig::tls().set(&settings);
    ["issued.test", "failing.test", "new.test"].into_iter().fold(config, site)
}

#[test]
fn version_1_opens_whole() {
    let folder = tempfile::TempDir::new().unwrap();
    let state_dir = folder.path().join("acme");
    let copied = Command::new("cp")
        .arg("-r")
        .arg(in_repository("tests/fixtures/acme-v1"))
        .arg(&state_dir)
        .status();
    assert!(copied.unwrap().success());
    let origin = Mock::named("origin");
    let config = config(&state_dir, &origin);
    let mut switch = config.start();

    let root = fs::read_to_string(in_repository("tests/fixtures/acme-root.pem")).unwrap();
    let client = TlsClient::trusting(&root, rustls::ALL_VERSIONS);
    assert_eq!(client.connect(switch.address, "issued.test").get("/").text(), "origin");
    assert_eq!(
        switch.json(&["status"])["certificates"][1]["problem"],
        "the check of failing.test failed"
    );
    // The order gets as far as the network, so the account's key has been read.
    switch.process.await_output("no certificate for new.test: https://127.0.0.1:1: it refuses");
    assert_eq!(switch.process.output().matches("ordering a certificate").count(), 1);

    // The site gets another first host, for which no certificate can be had.
    let renamed = config.text().replace("[\"issued.test\"]", "['first.test', 'issued.test']");
    fs::write(&switch.file, renamed).unwrap();
    switch.process.signal(rustix::process::Signal::HUP);
    switch.process.await_output("no certificate for first.test");
    let client = TlsClient::trusting(&root, rustls::ALL_VERSIONS);
    assert_eq!(client.connect(switch.address, "issued.test").get("/").text(), "origin");
}

#[test]
fn a_later_version_is_refused_and_left_alone() {
    let folder = tempfile::TempDir::new().unwrap();
    fs::write(folder.path().join("version"), "2\n").unwrap();
    let file = config(folder.path(), &Mock::named("origin")).file();
    let mut switch =
        Process::spawn(Command::new(binary("switchd")).arg("--config").arg(file.path()));
    assert!(!switch.wait().success() && switch.output().contains("use a later release"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
