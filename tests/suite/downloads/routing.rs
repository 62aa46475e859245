//! Large files and ranges, with no rule in the config.

use harness::*;

const LEN: usize = 12 << 20;
const RANGE: usize = 256 << 10;

fn farm(origin: &FileOrigin) -> (Switch, Vec<Cache>) {
    // With misses this cheap, a small object would be copied at the first sign of a queue.
    let config = SwitchConfig::reverse(origin.address).set("routing.min_miss_cost = '1ms'");
    let caches =
        config.start_caches("a b c", &format!("--origin {} --memory 1GiB", origin.address));
    (config.reporting(&caches).start(), caches)
}

#[test]
fn a_crowd_that_asks_for_ranges_or_the_whole_makes_the_farm_fetch_a_large_file_once() {
    let origin = FileOrigin::default();
    let (switch, _caches) = farm(&origin);
    let path = &format!("/{LEN}/f");
    let file = &origin.file(LEN);
    std::thread::scope(|scope| {
        for connection in 0..16 {
            let mut client = switch.connect();
            scope.spawn(move || {
                for start in (connection * RANGE..3 * LEN).step_by(16 * RANGE).map(|it| it % LEN) {
                    let response = client
                        .get_with(path, &format!("Range: bytes={start}-{}", start + RANGE - 1));
                    assert!(response.body == file[start..start + RANGE]);
                }
            });
        }
    });
    let crowd = [(); 20].map(|()| {
        let mut client = Wire::connect_narrow(switch.address);
        assert!(client.ask(&format!("GET {path}"), "").read_head().is_hit());
        client
    });
    assert_eq!(origin.take_sent(), LEN);
    assert_eq!(switch.metric("l5_cache_sending_bytes"), (crowd.len() * LEN) as f64);
    assert!(
        switch
            .l5(&["explain", &format!("site.test{path}")])
            .unwrap()
            .contains("that another holds")
    );
}
