//! A busy worker pauses to let events gather, unless that would be felt, or it is told not to.

use harness::*;

const PAUSES: &str = "l5_batching_pauses_total";

/// Keeps the worker busy with one client. Gives the pauses so far.
fn ask_often(switch: &Switch) -> f64 {
    let mut client = switch.connect();
    for _ in 0..500 {
        assert_eq!(client.get("/").text(), "quick");
    }
    switch.metric(PAUSES)
}

#[test]
fn a_worker_pauses_only_in_a_crowd_and_a_reload_stops_it() {
    let slow = Mock::scripted();
    let quick = Mock::named("quick");
    let config = SwitchConfig::reverse(slow.address).cache("quick", quick.address);
    let switch = config.start();
    assert_eq!(ask_often(&switch), 0.0);

    let join_the_crowd = |_| {
        let mut client = switch.connect();
        client.send(b"POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 0\r\n\r\n");
        (client, slow.accept())
    };
    let _crowd: Vec<_> = (0..16).map(join_the_crowd).collect();
    eventually("the worker paused", || ask_often(&switch) > 0.0);

    switch.reload(&config.set("batching = false"));
    let before = ask_often(&switch);
    assert_eq!(ask_often(&switch), before);
}
