//! The .deb, and what its units expect of the programs.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use harness::*;
use rustix::process::Signal;
use tempfile::TempDir;

#[track_caller]
fn sh(folder: &Path, script: &str) -> String {
    let output = Command::new("sh")
        .args(["-ec", &format!("exec 2>&1; {script}")])
        .current_dir(folder)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{script}\n{printed}");
    printed
}

#[test]
#[ignore = "needs dpkg-dev, systemd, and root"]
fn root_the_unpacked_package_runs_and_its_switch_needs_no_privilege_but_its_units() {
    let work = TempDir::new().unwrap();
    let folder = work.path();
    let root = work.path().join("root");
    std::fs::set_permissions(folder, PermissionsExt::from_mode(0o755)).unwrap();
    let build = in_repository("tools/deploy/debian/build");
    let binaries = binary("l5").with_file_name("");
    sh(folder, &format!("dpkg-deb -x $({} {}) root", build.display(), binaries.display()));
    assert!(sh(folder, "dpkg-deb --field *.deb Depends").contains("libc6"));
    assert!(
        sh(&root, "zcat usr/share/man/man1/switchd.1.gz usr/share/man/man1/l5-drain.1.gz")
            .contains("SIGUSR2")
    );
    let complete = ". usr/share/bash-completion/completions/l5; COMP_WORDS=(l5 dr); COMP_CWORD=1; _l5 l5 dr l5; echo $COMPREPLY";
    assert_eq!(sh(&root, &format!("bash -c '{complete}'")), "drain\n");

    // The units name their programs by where they will be.
    let units = "sed -i \"s|=/usr/bin|=$PWD/usr/bin|\" lib/systemd/system/*; for unit in lib/systemd/system/*; do";
    assert_eq!(
        sh(
            &root,
            &format!(
                "{units} systemd-analyze verify --man=no --recursive-errors=no $PWD/$unit; done"
            )
        ),
        ""
    );
    sh(
        &root,
        &format!("{units} systemd-analyze security --offline=true --threshold=25 $PWD/$unit; done"),
    );

    let host = Host::default();
    let _visit = host.enter();
    let as_nobody = |capabilities: &str, program: &str| {
        let mut command = Command::new("setpriv");
        command.args(["--reuid=nobody", "--regid=nogroup", "--clear-groups", "--no-new-privs"]);
        command.args(
            ["inh-caps", "ambient-caps", "bounding-set"]
                .map(|set| format!("--{set}=-all{capabilities}")),
        );
        command.arg(root.join("usr/bin").join(program)).current_dir("/");
        command
    };
    let mut up = Process::spawn(as_nobody("", "l5").arg("up"));
    up.await_output("Ctrl-C");
    assert_eq!([(); 2].map(|()| get(address("127.0.0.1:8080"), "/hello").is_hit()), [false, true]);
    drop(up);

    let config = root.join("etc/lbl5/switchd.toml");
    let socket = folder.join("notify");
    let systemd = UnixDatagram::bind(&socket).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    sh(
        folder,
        "chmod 666 notify; sed -i 's/127.0.0.1:8080/127.0.0.1:80/' root/etc/lbl5/switchd.toml",
    );
    let _origin = Mock::serving_at(address("127.0.0.1:3000"), |_| ok("site"));
    let switch = Process::spawn(
        as_nobody(",+net_bind_service", "switchd")
            .arg("--config")
            .arg(config)
            .env("NOTIFY_SOCKET", socket),
    );
    let hears = |word: &str| {
        let mut message = [0; 256];
        let len = systemd.recv(&mut message).unwrap();
        assert!(
            str::from_utf8(&message[..len]).unwrap().lines().any(|line| line == word),
            "{word}"
        );
    };
    hears("READY=1");
    assert_eq!(get(address("127.0.0.1:80"), "/").text(), "site");
    switch.signal(Signal::HUP);
    ["RELOADING=1", "READY=1"].into_iter().for_each(hears);
    switch.signal(Signal::TERM);
    hears("STOPPING=1");
}
