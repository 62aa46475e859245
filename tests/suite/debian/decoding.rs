use std::net::UdpSocket;
use std::process::Command;

use harness::*;
use rustix::process::Signal;

#[test]
#[ignore = "needs tcpdump, and root"]
fn root_a_capture_of_a_farm_is_decoded_with_its_signatures_checked() {
    let host = Host::default();
    let folder = tempfile::TempDir::new().unwrap();
    let _visit = host.enter();
    let path = |name: &str| folder.path().join(name).display().to_string();
    std::fs::write(path("key"), "a key of sixteen bytes").unwrap();
    std::fs::write(path("other"), "another key of sixteen").unwrap();
    let captures = [("whole", "-i any -s 2048"), ("cut", "-i lo -s 80")].map(|(name, flags)| {
        let mut tcpdump = Command::new("tcpdump");
        let mut tcpdump =
            Process::spawn(tcpdump.args(
                format!("{flags} --immediate-mode -U -Z root -w {} udp", path(name)).split(' '),
            ));
        tcpdump.await_output("listening on");
        tcpdump
    });

    let origin = Mock::named("origin");
    let config =
        SwitchConfig::reverse(origin.address).set(&format!("icp.key_file = '{}'", path("key")));
    let caches = config
        .start_caches("a", &format!("--origin {} --key-file {}", origin.address, path("key")));
    let switch = config.reporting(&caches).start();
    switch.await_metric("l5_cache_digest_updates_total", 1);
    let stranger = UdpSocket::bind(free_address()).unwrap();
    let other = free_address();
    let query = [&[1, 2, 0, 35, 0, 0, 0, 7][..], &[0; 16], b"http://\x1b[H\0"].concat();
    [&b"not ICP"[..], &query].iter().for_each(|bytes| drop(stranger.send_to(bytes, other)));

    let decode = |arguments: &str| {
        let mut decode = Process::l5(&format!("decode {arguments}"));
        decode.wait();
        decode.output()
    };
    eventually("all was captured", || {
        ["whole", "cut"].iter().all(|it| decode(&path(it)).contains(" QUERY #7 "))
    });
    captures.iter().for_each(|tcpdump| tcpdump.signal(Signal::INT));
    let text = decode(&format!("{} --key-file {}", path("whole"), path("key")));
    for words in [
        "QUERY_WORKLOAD #1 rtt=0us",
        "UPDATE_WORKLOAD #1 in_flight=0",
        "UPDATE_CONTENT #1 chunk=1/1",
        "_ACK #1 installed",
        r"QUERY #7 http://\x1b[H",
    ] {
        assert!(text.contains(words), "{words} is not in:\n{text}");
    }
    assert!(
        text.contains("signature=good") && !text.contains("BAD") && !text.contains("unreadable")
    );
    assert!(
        !decode(&format!("{} --key-file {}", path("whole"), path("other")))
            .contains("signature=good")
    );
    assert!(
        decode(&format!("{} --port {}", path("whole"), other.port()))
            .contains("7 bytes, unreadable")
    );
    assert!(decode(&path("cut")).contains("cut by the capture"));
    assert!(decode(&path("key")).contains("it is no pcap or pcapng capture"));
}
