//! The daemons' own messages.

use std::io::{PipeWriter, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::process::Command;

use harness::*;
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::Signal;

/// Starts a program whose standard error is a full pipe that nobody reads.
fn with_full_pipe(program: &str, arguments: &str, serves_at: SocketAddr) -> (Process, impl Sized) {
    let (reader, mut writer): (_, PipeWriter) = std::io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(&[b'\n'; 4096]).is_ok() {}
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    let mut command = Command::new(binary(program));
    let process = Process::spawn_with_stderr(command.args(arguments.split(' ')), writer.into());
    eventually("it listened", || TcpStream::connect(serves_at).is_ok());
    (process, reader)
}

#[test]
fn a_full_pipe_stops_no_daemon() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address);
    let file = config.file();
    let address = config.address;
    let flags = format!("--listen {address} --origin {}", origin.address);
    for (program, arguments) in [
        ("switchd", format!("--config {}", file.path().display())),
        ("l5", format!("cache {flags}")),
        ("l5", format!("gateway {flags}")),
    ] {
        let (mut process, _reader) = with_full_pipe(program, &arguments, address);
        assert_eq!(get(address, "/").text(), "page");
        process.signal(Signal::TERM);
        assert!(process.wait().success(), "{arguments}");
    }
}

#[test]
fn messages_that_find_no_room_are_counted() {
    let config = SwitchConfig::reverse(free_address());
    let file = config.file();
    let arguments = format!("--config {}", file.path().display());
    let (switch, _reader) = with_full_pipe("switchd", &arguments, config.admin);
    get(config.address, "/");
    // Each reload says why it was refused, and quotes the line.
    std::fs::write(&file, format!("{} = 1", "x".repeat(10_000))).unwrap();
    eventually("some were dropped", || {
        (0..5).for_each(|_| switch.signal(Signal::HUP));
        metric(config.admin, "l5_log_dropped_total") > 0.0
    });
}

#[test]
fn a_digest_that_is_too_large_is_reported_once() {
    let origin = Mock::named("page");
    let config = SwitchConfig::reverse(origin.address)
        .set("limits.digest_size = '1 KiB'\nrouting.digest_interval = '50ms'");
    let caches = config.start_caches("a", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    let mut paths = (0..).map(|number| format!("/{number}"));
    eventually("many digests had come", || {
        paths.by_ref().take(50).for_each(|path| drop(switch.get(&path)));
        switch.metric("l5_limits_met_total limit=digest_size") >= 4.0
    });
    assert_eq!(switch.process.output().matches("`digest_size`").count(), 1);
}

#[test]
fn a_service_manager_is_told_at_an_abstract_address() {
    let name = format!("lbl5-test-{}", free_address());
    let manager = UnixDatagram::bind_addr(&net::SocketAddr::from_abstract_name(&name).unwrap());
    let manager = manager.unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let _switch =
        SwitchConfig::reverse(free_address()).under(&format!("env NOTIFY_SOCKET=@{name}")).start();
    let mut message = [0; 256];
    let len = manager.recv(&mut message).unwrap();
    assert!(String::from_utf8_lossy(&message[..len]).contains("READY=1"));
}
