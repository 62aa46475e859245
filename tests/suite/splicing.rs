//! Splicing must never change a byte, and never cost more than its pipes.

use harness::*;

/// Sends `bytes` in pieces of random size.
fn send_split(wire: &mut Wire, mut bytes: &[u8], random: &mut fastrand::Rng) {
    while !bytes.is_empty() {
        let most = 1 << random.usize(0..19);
        wire.send(bytes.split_off(..random.usize(1..=most).min(bytes.len())).unwrap());
    }
}

/// A start line, and a body in one of the three framings.
fn message(start: &str, framing: usize, body: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let (field, sent) = match framing {
        0 => (format!("Content-Length: {}", body.len()), body.to_vec()),
        1 => ("Transfer-Encoding: chunked".into(), chunked(body, 1 << random.usize(6..18))),
        _ => ("Connection: close".into(), body.to_vec()),
    };
    [format!("{start}\r\n{field}\r\n\r\n").into_bytes(), sent].concat()
}

#[test]
fn any_split_of_any_size_and_framing_gives_the_same_bytes_with_splice_on_and_off() {
    let sizes = [0, 4096, 16_384, 32_768, 65_536, 1 << 20]
        .map(|size: usize| [size.saturating_sub(1), size, size + 1]);
    let [spliced, copied] = [64, 0].map(|pipes| {
        let origin = Mock::scripted();
        let mut random = fastrand::Rng::with_seed(1);
        let switch =
            SwitchConfig::reverse(origin.address).set(&format!("limits.pipes = {pipes}")).start();
        for (size, framing) in
            sizes.as_flattened().iter().flat_map(|&size| (0..3).map(move |framing| (size, framing)))
        {
            let body = noise(random.u64(..), size);
            let request = message("PUT / HTTP/1.1\r\nHost: a", framing % 2, &body, &mut random);
            let response =
                message("HTTP/1.1 200 OK\r\nConnection: close", framing, &body, &mut random);
            let mut client = Wire::connect_narrow(switch.address);
            let mut origin_random = random.fork();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    let mut upstream = origin.accept();
                    assert!(upstream.read().body == body, "upload of {size} in framing {framing}");
                    send_split(&mut upstream, &response, &mut origin_random);
                });
                send_split(&mut client, &request, &mut random);
                assert!(client.read().body == body, "download of {size} in framing {framing}");
            });
        }
        switch.metric("l5_body_bytes_total path=spliced")
    });
    assert!(spliced > 5e6 && copied == 0.0, "{spliced} {copied}");
}

#[test]
fn bytes_left_in_a_pipe_never_reach_another_client() {
    let origin = Mock::serving(|request| ok(noise(request.target().len() as u64, 20 << 20)));
    let switch = SwitchConfig::reverse(origin.address).set("limits.pipes = 1").start();
    let mut stalled = Wire::connect_narrow(switch.address);
    stalled.ask("GET /", "").read_head();
    await_stall(&switch);
    stalled.reset();
    switch.await_metric("l5_client_connections", 0);
    assert!(switch.get("/b").body == noise(2, 20 << 20));
    assert_eq!(switch.metric("l5_limits_met_total limit=pipes"), 0.0);
}

/// Waits until the relayed bytes have stopped growing.
fn await_stall(switch: &Switch) {
    let mut last = 0.0;
    let mut same = 0;
    eventually("the transfer stalled", || {
        let moved = switch.metric("l5_body_bytes_total");
        same =
            if moved == std::mem::replace(&mut last, moved) && moved > 0.0 { same + 1 } else { 0 };
        same == 10
    });
}

#[test]
fn a_stalled_reader_causes_no_spinning_and_is_dropped_in_time() {
    let origin = Mock::serving(|_| ok(vec![0; 30 << 20]));
    let switch = SwitchConfig::reverse(origin.address).set("limits.stall_timeout = '2s'").start();
    let mut stalled = Wire::connect_narrow(switch.address);
    stalled.ask("GET /", "").read_head();
    await_stall(&switch);
    let before = switch.process.ticks();
    eventually("it was reset", || stalled.socket().take_error().unwrap().is_some());
    assert!(switch.process.ticks() - before < 20);
    assert_eq!(switch.metric("l5_limits_met_total limit=stall_timeout"), 1.0);
}

/// Fifty slow downloads at once, with too few pipes, all checked. Gives the pipes that were open.
pub fn slow_downloads(config: impl FnOnce(SwitchConfig) -> SwitchConfig) -> (Switch, usize) {
    let response = ok(noise(1, 6 << 20));
    let origin = Mock::serving(move |_| response.clone());
    let switch = config(SwitchConfig::reverse(origin.address)).start();
    let mut clients: Vec<Wire> = (0..50).map(|_| Wire::connect_narrow(switch.address)).collect();
    let heads: Vec<Message> =
        clients.iter_mut().map(|client| client.ask("GET /", "").read_head()).collect();
    eventually("some were copied", || switch.metric("l5_limits_met_total limit=pipes") > 0.0);
    let pipes = switch.process.pipes();
    let body = noise(1, 6 << 20);
    for (client, head) in clients.iter_mut().zip(heads) {
        assert!(client.try_read_body(head).unwrap().body == body);
    }
    (switch, pipes)
}

#[test]
fn with_two_pipes_the_other_downloads_are_copied() {
    let (switch, pipes) = slow_downloads(|config| config.set("limits.pipes = 2"));
    assert_eq!(pipes, 2);
    assert!(switch.metric("l5_body_bytes_total path=copied") > 50e6);
    eventually("the pipes were closed", || switch.process.pipes() == 0);
}

#[test]
fn a_last_response_is_whole_at_every_size_whatever_the_client_sent_after_its_request() {
    let origin = Mock::serving(|request| ok(noise(1, request.target()[1..].parse().unwrap())));
    let switch = SwitchConfig::reverse(origin.address).start();
    // Around the first read, and around the least rest that is spliced.
    let sizes = [4096, 20_480].into_iter().flat_map(|edge| edge - 80..edge).chain([0, 1 << 20]);
    for (size, surplus) in sizes.flat_map(|size| [0, 2, 10_000].map(|surplus| (size, surplus))) {
        let mut client = Wire::connect_narrow(switch.address);
        let request = format!("GET /{size} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
        let response = client.send(request + &"\n".repeat(surplus)).read();
        assert!(response.body == noise(1, size), "{size} bytes, with {surplus} in surplus");
        assert_eq!(client.read_to_close(), b"");
    }
}

#[test]
fn a_stray_line_break_does_not_cut_a_last_response_that_is_still_on_its_way() {
    let origin = Mock::serving(|_| ok(noise(1, 200_000)));
    let switch = SwitchConfig::reverse(origin.address).start();
    let mut client = Wire::connect_narrow(switch.address);
    client.ask("GET /", "Connection: close");
    eventually("the switch had passed it all on", || {
        switch.metric("l5_body_bytes_total") == 200_000.0
    });
    assert!(client.send("\r\n").read().body == noise(1, 200_000));
}
