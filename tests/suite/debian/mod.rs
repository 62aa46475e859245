//! Tests with real programs from Debian.

mod acme;
mod agents;
mod decoding;
mod downloads;
mod each_cache;
mod failover;
mod gateway;
mod https;
mod interception;
mod monitoring;
mod names;
mod outages;
mod package;
mod parent;
mod privacy;
mod refusals;
mod rules;
mod shortages;
mod status_page;
mod stock_farms;
mod terminator;

use std::process::Command;

use harness::*;
use rustix::process::Signal;

#[test]
#[ignore = "needs curl"]
fn the_curl_line_that_up_prints_hits_the_second_time() {
    let mut up = Process::l5("up --listen 127.0.0.1:0 --admin 127.0.0.1:0");
    up.await_output("Ctrl-C");
    let welcome = up.output();
    let line = welcome.lines().find(|line| line.trim().starts_with("curl ")).unwrap();
    let curl =
        || Command::new("sh").args(["-c", line]).env("no_proxy", "*").output().unwrap().stdout;
    let [first, second] = [(); 2].map(|()| String::from_utf8(curl()).unwrap());
    assert!(first.contains("fwd=uri-miss") && second.contains("; hit"), "{first}{second}");
}

/// The bytes that each kind of system call moved, and how often it was made, while `traffic` ran.
fn traced(switch: &Switch, traffic: impl FnOnce()) -> impl Fn(&[&str]) -> (usize, usize) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut strace = Command::new("strace");
    strace
        .args(["-f", "-s0", "-e", "trace=%net,%desc", "-o"])
        .arg(log.path())
        .arg(format!("-p{}", switch.process.id()));
    let mut strace = Process::spawn(&mut strace);
    strace.await_output("attached");
    traffic();
    strace.signal(Signal::INT);
    strace.wait();
    let log = std::fs::read_to_string(log).unwrap();
    move |names| {
        let is_named = |line: &&str| {
            names.iter().any(|it| {
                line.contains(&format!(" {it}(")) || line.contains(&format!(" {it} resumed"))
            })
        };
        let results: Vec<&str> = log
            .lines()
            .filter(is_named)
            .filter_map(|line| Some(line.rsplit_once(" = ")?.1))
            .collect();
        (results.iter().filter_map(|result| result.parse::<usize>().ok()).sum(), results.len())
    }
}

const COPYING_CALLS: [&str; 7] =
    ["read", "recvfrom", "recvmsg", "write", "writev", "sendto", "sendmsg"];

#[test]
#[ignore = "needs strace, and root"]
fn root_the_kernel_confirms_that_a_large_body_is_spliced() {
    let origin = Mock::serving(|_| ok(noise(1, 32 << 20)));
    let switch = SwitchConfig::reverse(origin.address).start();
    let calls = traced(&switch, || assert!(switch.get("/").body == noise(1, 32 << 20)));
    assert!(calls(&["splice"]).0 > 2 * (30 << 20), "{:?}", calls(&["splice"]));
    assert!(calls(&COPYING_CALLS).0 < 64 << 10, "{:?}", calls(&COPYING_CALLS));
}

#[test]
#[ignore = "needs strace, and root"]
fn root_a_small_exchange_takes_four_reads_and_writes() {
    let origin = Mock::serving(|_| ok(noise(1, 1024)));
    let switch = SwitchConfig::reverse(origin.address).start();
    let mut client = switch.connect();
    client.get("/");
    let calls =
        traced(&switch, || (0..500).for_each(|_| assert_eq!(client.get("/").status(), 200)));
    assert!((1990..2100).contains(&calls(&COPYING_CALLS).1), "{:?}", calls(&COPYING_CALLS));
    assert_eq!(calls(&["epoll_ctl", "splice", "connect"]).1, 0);
}
