//! The commands, as someone at a terminal meets them.

use std::process::Command;

use harness::*;
use rustix::process::Signal;

fn check(config: impl AsRef<[u8]>) -> (Option<i32>, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    let mut switchd = Process::spawn(
        Command::new(binary("switchd")).arg("--check").arg("--config").arg(file.path()),
    );
    (switchd.wait().code(), switchd.output().replace(file.path().to_str().unwrap(), "FILE"))
}

#[test]
fn a_bad_config_gets_the_line_and_the_remedy() {
    let (code, message) = check("[admin]\nlisen = \"127.0.0.1:9180\"\n");
    assert_eq!(code, Some(1));
    assert_eq!(
        message,
        "switchd: FILE, line 2: unknown key `lisen`; the nearest is `listen`, out of: listen, token_file\n  \
         2 | lisen = \"127.0.0.1:9180\"\n"
    );
    assert_eq!(check(noise(1, 5000)).0, Some(1));
}

#[test]
fn a_config_reads_the_same_however_it_was_saved() {
    let text = "\u{feff}# café\r\n[[listener]]\r\nlisten = \"[::1]:80\"\r\nmode = \"forward\"";
    let utf16 = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let latin1 = text.chars().skip(1).map(|it| it as u8).collect();
    for saved in [text.as_bytes().to_vec(), utf16, latin1] {
        assert_eq!(
            check(saved),
            (Some(0), "FILE is valid: 1 listener, 0 caches, 0 rules, policy lb-l5\n".into())
        );
    }
}

#[test]
fn a_second_switch_cannot_share_the_firsts_port() {
    let mut config = SwitchConfig::forward();
    let _first = config.start();
    config.admin = free_address();
    let file = config.file();
    let mut second =
        Process::spawn(Command::new(binary("switchd")).arg("--config").arg(file.path()));
    second.await_output("choose another port");
    assert_eq!(second.wait().code(), Some(1));
}

#[test]
fn up_serves_a_sample_site_with_traffic_over_three_caches() {
    let site = free_address();
    let admin = free_address();
    let mut up = Process::l5(&format!("up --listen {site} --admin {admin}"));
    up.await_output(&format!("http://{site}/hello"));
    assert!(!get(site, "/hello").is_hit() && get(site, "/hello").is_hit());
    assert!(get(site, "/").text().contains("sample site"));
    for name in ["a", "b", "c"] {
        eventually("sample traffic filled a cache", || {
            metric(admin, &format!("l5_cache_digest_objects cache={name}")) > 0.0
        });
    }
    up.signal(Signal::INT);
    assert!(up.wait().success());
}

#[test]
fn up_accelerates_a_site_and_sends_it_nothing_unasked() {
    let origin = Mock::named("mine");
    let site = free_address();
    let mut up = Process::l5(&format!(
        "up --origin http://{}/ --listen {site} --admin 127.0.0.1:0",
        origin.address
    ));
    up.await_output("Ctrl-C");
    assert_eq!(get(site, "/").text(), "mine");
    assert!(get(site, "/").is_hit());
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn bad_flags_name_their_remedy() {
    let taken = Mock::scripted();
    for (arguments, remedy) in [
        ("up --origin ftp://site.test".to_owned(), "must begin with"),
        (format!("up --listen {}", taken.address), "(--listen)"),
        ("cache".to_owned(), "--forward"),
        ("cache --forward --memory 64".to_owned(), "with its unit"),
        (
            "cache --forward --listen 127.0.0.1:0 --icp 127.0.0.1:0 --switch 192.0.2.1:3131"
                .to_owned(),
            "add --key-file",
        ),
        ("replay /nonexistent".to_owned(), "No such file"),
    ] {
        let mut l5 = Process::l5(&arguments);
        assert!(!l5.wait().success() && l5.output().contains(remedy), "{arguments}");
    }
}

/// Replays two objects through `relay`, which stands where a switch would.
fn replay_through(relay: impl Fn(Message) -> Vec<u8> + Send + Sync + 'static) -> Process {
    let origin = free_address();
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, "url\tbytes\n/a\t10\n/b\t20\n").unwrap();
    let switch =
        Mock::serving(move |request| relay(Wire::connect(origin).send(&request.head).read()));
    let mut replay = Process::l5(&format!(
        "replay {} --switch {} --origin {origin}",
        trace.path().display(),
        switch.address
    ));
    assert!(!replay.wait().success());
    replay
}

#[test]
fn replay_catches_one_wrong_bit() {
    let replay = replay_through(|mut response| {
        response.body.iter_mut().skip(19).for_each(|byte| *byte ^= 1);
        [response.head.as_bytes(), &response.body].concat()
    });
    assert!(
        replay.output().contains("wrong bodies    1\n")
            && replay.output().contains("/20//b: the body was wrong")
    );
}

#[test]
fn replay_stops_at_once_before_some_other_origin() {
    assert!(replay_through(|_| ok("a real site")).output().contains("some other origin"));
}
