//! Reloads, upgrades and stops, with clients of TLS and of HTTP/2.

use harness::*;
use rustix::process::Signal;

use super::Secure;

#[test]
fn a_reload_sends_goaway_and_the_streams_in_flight_still_end() {
    let origin = Mock::scripted();
    let secure = Secure::before(&origin);
    let mut client = secure.http2();
    let stream = client.open("GET /", &[], true);
    let mut server = origin.accept();
    server.answer(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\npa");
    secure.switch.reload(&secure.config);
    // This request was on its way when the GOAWAY left.
    let crossing = client.open("GET /", &[], true);
    origin.accept().answer(&ok("crossing"));
    assert_eq!(client.response(crossing).text(), "crossing");
    assert!(client.goaway.is_some());
    server.send("ge");
    assert_eq!(client.response(stream).text(), "page");
    assert_eq!(client.read_to_close(), Some((crossing, 0)));
}

#[test]
fn a_stop_waits_for_a_slow_stream_but_not_for_a_client_that_says_nothing() {
    let origin = Mock::serving(|_| ok(noise(1, 100_000)));
    let mut secure = Secure::with(&origin, |it| it.set("limits.drain_timeout = '1h'"));
    let mut silent = secure.http2();
    silent.get("/");
    let mut slow = secure.http2();
    let stream = slow.open("GET /", &[], true);
    slow.stop_reading(stream);
    slow.read_until(stream, |reply| !reply.response.body.is_empty()).unwrap();
    secure.switch.process.signal(Signal::TERM);
    secure.switch.await_metric("l5_client_connections", 1);
    slow.resume_reading(stream);
    assert!(slow.response(stream).body == noise(1, 100_000));
    drop(slow);
    assert!(secure.switch.process.wait().success());
    assert!(silent.read_to_close().is_some());
}

#[test]
fn a_connection_that_is_sent_away_stays_until_its_last_bytes_have_left_the_kernel() {
    let body = noise(1, 250_000);
    let origin = Mock::serving(|_| ok(noise(1, 250_000)));
    let secure = Secure::before(&origin);
    let [mut slow, mut silent] = [(); 2].map(|()| secure.http2());
    let stream = slow.open("GET /", &[], true);
    for window in [0, stream] {
        slow.send_frame(frame::WINDOW_UPDATE, 0, window, &(1_u32 << 30).to_be_bytes()).unwrap();
    }
    silent.get("/");
    secure.switch.reload(&secure.config);
    // The silent client has all its bytes, so its end shows that the usual waits are over.
    secure.switch.await_metric("l5_client_connections", 1);
    assert!(slow.response(stream).body == body);
}

#[test]
fn reloads_and_an_upgrade_under_load_lose_no_request() {
    let authority = Authority::default();
    let origin = Mock::serving_tls(&authority.issue("app.internal"), Load::respond);
    let parent = free_address();
    let config = SwitchConfig::tls()
        .workers(2)
        .another_listener("parent", parent)
        .site("site.test", &format!("https://{}", origin.address))
        .tables(&format!("origin_ca = {:?}\norigin_name = 'app.internal'", authority.root_file()))
        .tables(&authority.issue("site.test").settings());
    let caches = config.start_caches("a b", &format!("--origin {parent} --memory 2MiB"));
    let config = config.reporting(&caches);
    let mut switch = config.start();
    let loads = [Load::over_tls, Load::over_http2]
        .map(|start| start(&authority.client(), switch.address, 2));
    let go_on = || loads.iter().for_each(|load| load.await_more(100));
    for _ in 0..3 {
        go_on();
        switch.reload(&config);
    }
    assert!(switch.metric("l5_requests_total reason=parent") > 0.0);
    switch.process.signal(Signal::USR2);
    let _successor = Successor::await_in(&switch.process, 1);
    assert!(switch.process.wait().success());
    go_on();
    loads.into_iter().for_each(Load::finish_with_none_lost);
}
