//! SIGUSR2: a new process takes over.

use std::os::unix::fs::symlink;
use std::process::Command;

use harness::*;
use rustix::process::{Signal, kill_process};

#[test]
fn processes_with_more_and_fewer_workers_take_over_under_load_with_no_request_lost() {
    let origin = Mock::serving(Load::respond);
    let config = SwitchConfig::reverse(origin.address).workers(2);
    let caches = config.start_caches("a b c", &format!("--origin {}", origin.address));
    let config = config.reporting(&caches);
    let mut switch = config.start();
    let load = Load::start(switch.address, 6);
    switch.l5(&["drain", "c"]).unwrap();
    load.await_more(1000);

    std::fs::write(&switch.file, config.clone().workers(3).text()).unwrap();
    switch.process.signal(Signal::USR2);
    let first = Successor::await_in(&switch.process, 1);
    while std::fs::metadata(format!("/proc/{}/task/{0}/fd/1", switch.process.id())).is_ok() {
        assert_eq!(switch.get("/1").status(), 200, "a new connection");
    }
    assert!(switch.process.wait().success());

    std::fs::write(&switch.file, config.workers(1).text()).unwrap();
    kill_process(first.0, Signal::USR2).unwrap();
    let _second = Successor::await_in(&switch.process, 2);
    load.await_more(1000);
    (0..50).for_each(|_| assert_eq!(switch.get("/1").status(), 200, "every socket has a worker"));
    load.finish_with_none_lost();
    assert_eq!(switch.metric("l5_cache_state cache=c state=drained"), 1.0);
    assert_eq!(switch.metric("l5_cache_requests_total cache=c"), 0.0);
}

#[test]
fn the_new_process_knows_the_digests_and_the_writes_from_its_first_request() {
    let origin = Mock::scripted();
    let config = SwitchConfig::reverse(origin.address);
    let site = Mock::named("cached");
    let caches = config.start_caches("a", &format!("--origin {}", site.address));
    ["/held", "/before", "/during"].iter().for_each(|path| drop(caches[0].get(path)));
    let switch = config.reporting(&caches).tables("purge = false").start();
    switch.await_metric("l5_cache_digest_objects", 3);
    let written = Message::response("200 OK\r\nConnection: close", "");
    let [mut early, mut late] = [switch.connect(), switch.connect()];
    early.ask("POST /before", "");
    origin.accept().answer(&written);
    early.read();
    late.ask("POST /during", "");
    let mut slow_write = origin.accept();

    switch.process.signal(Signal::USR2);
    let _successor = Successor::await_in(&switch.process, 1);
    let reason =
        |path: &str| switch.json(&["explain", &format!("site.test{path}")])["reason"].clone();
    assert_eq!(["/held", "/before", "/during"].map(reason), ["digest", "purging", "digest"]);
    slow_write.answer(&written);
    assert_eq!(late.read().status(), 200);
    eventually("the late write was passed on", || reason("/during") == "purging");
}

#[test]
fn the_binary_is_found_anew_and_one_that_fails_leaves_the_old_process_serving() {
    let origin = Mock::named("origin");
    let folder = tempfile::TempDir::new().unwrap();
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a", &format!("--origin {}", origin.address));
    let config = config.reporting(&caches);
    let file = config.file();
    let link = folder.path().join("switchd");
    let pid_file = folder.path().join("pid");
    let install = |target: &std::path::Path| {
        let _ = std::fs::remove_file(&link);
        symlink(target, &link).unwrap();
    };
    install(&binary("switchd"));
    let mut old = Process::spawn(
        Command::new(&link).arg("--config").arg(file.path()).arg("--pid-file").arg(&pid_file),
    );
    old.await_output("metrics at");

    // The last fails only after it has been given the sockets.
    let bad_log = config.clone().set("access_log.path = '/no/such/folder'").text();
    let attempts = [
        ("/bin/false".into(), config.text()),
        (binary("switchd"), "nonsense".into()),
        (binary("switchd"), bad_log),
    ];
    for (failures, (program, text)) in (1..).zip(attempts) {
        install(&program);
        std::fs::write(&file, text).unwrap();
        old.signal(Signal::USR2);
        eventually("it gave up", || {
            old.output().matches("no new one took over").count() == failures
        });
        assert_eq!(get(config.address, &format!("/{failures}")).text(), "origin");
        eventually("reports went on", || {
            metric(config.admin, "l5_cache_digest_objects") == failures as f64
        });
    }
    assert!(old.output().contains("cannot open the access log"));

    std::fs::write(&file, config.text()).unwrap();
    old.signal(Signal::USR2);
    let successor = Successor::await_in(&old, 1);
    assert!(old.wait().success());
    assert_eq!(
        std::fs::read_to_string(pid_file).unwrap().trim(),
        successor.0.as_raw_nonzero().to_string()
    );
}

/// A switch whose one cache cannot purge, so that a written URL stays barred.
fn before_a_stubborn_cache(origin: &Mock, cache: &Mock, extra: &str) -> Switch {
    SwitchConfig::reverse(origin.address)
        .set(extra)
        .cache("a", cache.address)
        .tables("purge = false")
        .start()
}

#[test]
fn a_read_in_the_old_process_that_a_write_in_the_new_one_overtakes_is_purged_again() {
    let origin = Mock::named("origin");
    let cache = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address).cache("a", cache.address).start();
    let mut reader = switch.connect();
    reader.ask("GET /page", "");
    let mut slow_read = cache.accept();
    switch.process.signal(Signal::USR2);
    let _successor = Successor::await_in(&switch.process, 1);
    assert!(
        switch.l5(&["drain", "a", "--wait", "200ms"]).is_err(),
        "the old process has a request there"
    );

    switch.connect().ask("POST /page", "").read();
    let purged = Message::response("200 OK\r\nConnection: close", "");
    (0..2).for_each(|_| {
        assert_eq!(cache.accept().answer(&purged).method(), "PURGE", "one from each")
    });
    slow_read.answer(&ok("the old page"));
    assert_eq!(cache.accept().answer(&purged).method(), "PURGE");
}

#[test]
fn a_write_is_passed_along_a_chain_of_takeovers_and_idle_clients_are_let_go_meanwhile() {
    let origin = Mock::scripted();
    let cache = Mock::named("cache");
    let switch = before_a_stubborn_cache(&origin, &cache, "");
    let [mut writer, mut idle] = [switch.connect(), switch.connect()];
    writer.ask("POST /page", "");
    let mut slow_write = origin.accept();
    idle.get("/other");
    switch.process.signal(Signal::USR2);
    let second = Successor::await_in(&switch.process, 1);
    kill_process(second.0, Signal::USR2).unwrap();
    let _third = Successor::await_in(&switch.process, 2);
    assert!(idle.is_closed());

    slow_write.answer(&ok("written"));
    assert_eq!(writer.read().text(), "written");
    eventually("the third knew", || {
        switch.json(&["explain", "site.test/page"])["reason"] == "purging"
    });
}

#[test]
fn urls_that_there_was_no_room_to_purge_stay_barred() {
    let origin = Mock::named("origin");
    let cache = Mock::named("cache");
    let switch = before_a_stubborn_cache(&origin, &cache, "limits.purge_memory = '1 KiB'");
    (0..9).for_each(|number| drop(switch.connect().ask(&format!("POST /{number}"), "").read()));
    switch.process.signal(Signal::USR2);
    let _successor = Successor::await_in(&switch.process, 1);
    (0..9).for_each(|number| assert_eq!(switch.get(&format!("/{number}")).text(), "origin"));
    assert_eq!(switch.get("/unwritten").text(), "cache");
}

#[test]
fn a_drain_and_a_signal_during_the_warm_up_reach_the_new_process() {
    let origin = Mock::named("origin");
    let squid = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address)
        .cache("a", squid.address)
        .tables("reports = 'squid-digest'")
        .start();
    let _old_fetch = squid.accept();
    switch.process.signal(Signal::USR2);
    let awaited_fetch = squid.accept();
    switch.l5(&["drain", "a"]).unwrap();
    switch.process.signal(Signal::HUP);
    drop(awaited_fetch);
    let _successor = Successor::await_in(&switch.process, 1);
    switch.await_metric("l5_config_reloads_total", 1);
    assert_eq!(switch.metric("l5_cache_state state=drained"), 1.0);
}

#[test]
fn clients_that_wait_for_room_are_served_at_a_stop() {
    let origin = Mock::scripted();
    let switch = SwitchConfig::reverse(origin.address).set("limits.connections = 1").start();
    let mut clients = [(); 4].map(|()| switch.connect());
    clients.iter_mut().for_each(|client| _ = client.ask("GET /", ""));
    eventually("one had to wait", || switch.metric("l5_limits_met_total limit=connections") > 0.0);
    switch.process.signal(Signal::TERM);
    [(); 4]
        .map(|()| origin.accept())
        .iter_mut()
        .for_each(|upstream| drop(upstream.answer(&ok("served"))));
    assert!(clients.iter_mut().all(|client| client.read().text() == "served"));
}

#[test]
fn a_stop_under_load_answers_every_request_and_tells_each_client_to_close() {
    let origin = Mock::serving(|_| ok(noise(1, 100_000)));
    let mut switch = SwitchConfig::reverse(origin.address).workers(2).start();
    let mut clients = [(); 6].map(|()| switch.connect());
    clients.iter_mut().for_each(|client| drop(client.get("/")));
    let ask_until_told = |client: &mut Wire| {
        let responses = (0..100_000).map(|_| client.get("/"));
        let mut whole = responses.inspect(|it| assert!(it.body == noise(1, 100_000)));
        assert!(whole.any(|it| it.field("connection") == "close"));
    };
    std::thread::scope(|scope| {
        for mut client in clients {
            scope.spawn(move || ask_until_told(&mut client));
        }
        eventually("the load ran", || switch.metric("l5_requests_total") > 300.0);
        switch.process.signal(Signal::TERM);
    });
    assert!(switch.process.wait().success());
}
