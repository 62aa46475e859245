use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use harness::*;
use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

fn logging(config: SwitchConfig, path: &Path, format: &str) -> Switch {
    config
        .set(&format!("access_log = {{ path = '{}', format = '{format}' }}", path.display()))
        .start()
}

fn scratch() -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("access.log");
    (folder, path)
}

fn await_lines(path: &Path, count: usize) -> Vec<String> {
    let read = || std::fs::read_to_string(path).unwrap_or_default();
    eventually(&format!("the log had {count} lines"), || read().matches('\n').count() == count);
    read().lines().map(Into::into).collect()
}

fn fields(line: &str, names: &str) -> Value {
    let entry: Value = serde_json::from_str(line).unwrap();
    names.split(' ').map(|name| entry[name].clone()).collect()
}

#[test]
fn each_request_has_a_line_with_its_route_and_reason() {
    let origin = Mock::serving(|_| ok(noise(1, 100_000)));
    let (_folder, path) = scratch();
    let cache = Cache::before(origin.address, "");
    let switch =
        logging(SwitchConfig::reverse(origin.address).cache("a", cache.address), &path, "json");
    let mut client = switch.connect();
    for start in ["GET /page", "GET /page", "POST /form", "GET ftp://user:secret@a.test/"] {
        client.ask(start, "").read();
    }
    let lines = await_lines(&path, 4);
    let logged: Vec<_> = lines
        .iter()
        .map(|it| fields(it, "method url status route reason cache hit bytes"))
        .collect();
    let expected = [
        json!(["GET", "http://site.test/page", 200, "cache", "home", "a", false, 100_000]),
        json!(["GET", "http://site.test/page", 200, "cache", "placed", "a", true, 100_000]),
        json!(["POST", "http://site.test/form", 200, "origin", "method", null, null, 100_000]),
        json!(["GET", "ftp://a.test/", 400, "switch", "bad_target", null, null, 55]),
    ];
    assert_eq!(logged, expected);
}

#[test]
fn failures_and_tunnels_have_a_line_too() {
    let origin = Mock::scripted();
    let (_folder, path) = scratch();
    let switch = logging(SwitchConfig::reverse(origin.address), &path, "json");
    let switching = "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\nhello";
    let cases = [
        ("", json!([502, "origin", "upgrade", "origin_failed", 41])),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf",
            json!([200, "origin", "upgrade", "cut", 4]),
        ),
        (switching, json!([101, "tunnel", "upgrade", null, 5])),
    ];
    for (count, (response, expected)) in (1..).zip(cases) {
        let mut client = switch.connect();
        client.ask("GET /", "Connection: upgrade\nUpgrade: x");
        origin.accept().answer(response.as_bytes());
        client.finish().read_to_close();
        assert_eq!(
            fields(&await_lines(&path, count)[count - 1], "status route reason error bytes"),
            expected
        );
    }
}

#[test]
fn a_clients_text_stays_in_its_field_and_both_formats_can_be_simulated() {
    let origin =
        Mock::serving(|_| Message::response("200 OK\r\nContent-Type: text/a b; charset=x", "body"));
    for format in ["json", "squid"] {
        let (_folder, path) = scratch();
        let switch = logging(SwitchConfig::reverse(origin.address), &path, format);
        switch
            .connect()
            .send(b"GET /\"\xff\\ HTTP/1.1\r\nHost: a\r\nUser-Agent: \",\"x\":\t\xfe\r\n\r\n")
            .read();
        let line = await_lines(&path, 1).remove(0);
        match format {
            "json" => assert_eq!(
                fields(&line, "url user_agent"),
                json!(["http://a/\"%FF\\", "\",\"x\":\t\u{fffd}"])
            ),
            _ => assert!(
                line.ends_with(
                    " TCP_MISS/200 4 GET http://a/\"%FF\\ - ORIGIN_ODD_TARGET/- text/a%20b"
                ),
                "{line}"
            ),
        }
        (0..200).for_each(|number| drop(switch.get(&format!("/{}", number % 7))));
        await_lines(&path, 201);
        let mut sim = Process::l5(&format!("sim trace {} --runs 1 --rate 10", path.display()));
        assert!(sim.wait().success() && sim.output().contains("201 requests"), "{}", sim.output());
    }
}

#[test]
fn a_rotated_log_loses_no_line() {
    let origin = Mock::serving(Load::respond);
    let (folder, path) = scratch();
    let mut switch = logging(SwitchConfig::reverse(origin.address).workers(2), &path, "squid");
    let load = Load::start(switch.address, 4);
    for (number, signal) in [Signal::USR1, Signal::HUP, Signal::USR1].into_iter().enumerate() {
        load.await_more(200);
        std::fs::rename(&path, folder.path().join(number.to_string())).unwrap();
        switch.process.signal(signal);
        eventually("the new file had lines", || path.metadata().is_ok_and(|it| it.len() > 0));
    }
    let whole = load.finish().whole;
    switch.process.signal(Signal::TERM);
    switch.process.wait();
    let files = std::fs::read_dir(&folder)
        .unwrap()
        .map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap());
    assert_eq!(files.map(|text| text.lines().count()).sum::<usize>(), whole);
}

#[test]
fn a_full_disk_or_a_stuck_reader_costs_lines_and_no_request() {
    let origin = Mock::named("origin");
    let (_folder, fifo) = scratch();
    mkfifoat(CWD, &fifo, Mode::RWXU).unwrap();
    let reader = std::fs::File::from(rustix::fs::open(&fifo, OFlags::RDWR, Mode::empty()).unwrap());
    let long = format!("/{}", "x".repeat(7000));
    for path in [Path::new("/dev/full"), &fifo] {
        let switch = logging(SwitchConfig::reverse(origin.address), path, "json");
        let mut client = switch.connect();
        eventually("lines were dropped", || {
            (0..200).for_each(|_| assert_eq!(client.get(&long).text(), "origin"));
            switch.metric("l5_access_log_dropped_total") > 0.0
        });
        if path == fifo {
            let mut lines = BufReader::new(&reader).lines().take(100);
            assert!(lines.all(|line| fields(&line.unwrap(), "status") == json!([200])));
        }
    }
}

#[test]
fn characters_that_steer_a_terminal_or_end_a_line_are_escaped() {
    let origin = Mock::named("page");
    let (_folder, path) = scratch();
    let switch = logging(SwitchConfig::reverse(origin.address), &path, "json");
    switch.connect().get_with("/", "User-Agent: \u{9b}\u{2028}");
    let line = &await_lines(&path, 1)[0];
    assert!(line.is_ascii(), "{line}");
    assert_eq!(fields(line, "user_agent"), json!(["\u{9b}\u{2028}"]));
}
