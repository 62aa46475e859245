//! `key_host`, `key_query` and `ttl`.

use harness::*;

use super::{Farm, SLICE};

const GAMES: &str = "action = 'cache', host = '*.cdn.test', key_host = 'games', key_query = []";

fn get_from(switch: &Switch, host: &str, target: &str, fields: &str) -> Message {
    switch.connect().to_host(host).get_with(target, fields)
}

#[test]
fn mirrors_share_one_copy_of_each_slice_and_the_origin_gets_the_whole_url() {
    const LEN: usize = 6 * SLICE;
    let Farm { origin, switch, caches: _caches, .. } =
        Farm::new("a b", &format!("{{ {GAMES}, slice = '64 KiB' }}"));
    let path = format!("/{LEN}/mirrored");
    get_from(&switch, "one.cdn.test", &format!("{path}?token=1"), "Range: bytes=100000-200000");
    for host in ["two.cdn.test", "three.cdn.test"] {
        assert!(*get_from(&switch, host, &format!("{path}?token=2"), "").body == *origin.file(LEN));
    }
    assert_eq!(origin.take_sent(), LEN);
    let first = &origin.mock.requests()[0];
    assert_eq!(
        [first.target(), &first.field("host"), &first.field("l5-key")],
        [&format!("{path}?token=1"), "one.cdn.test", ""]
    );
    let url = format!("four.cdn.test{path}?token=3");
    assert_eq!(switch.json(&["explain", &url])["url"], format!("http://games{path}"));

    origin.change();
    switch.l5(&["purge", &url]).unwrap();
    assert!(*get_from(&switch, "one.cdn.test", &path, "").body == *origin.file(LEN));
}

#[test]
fn no_request_outside_the_rule_reads_or_writes_its_keys() {
    let origin =
        Mock::serving(|request| ok(format!("{} {}", request.field("host"), request.target())));
    let config = SwitchConfig::reverse(origin.address)
        .set(&format!("rule = [{{ {GAMES}, header = 'User-Agent: Game*' }}]"));
    // No parent listener is needed for this.
    let caches = config.start_caches("a", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).start();
    let text = |host, target, fields| get_from(&switch, host, target, fields).text();
    assert_eq!(text("games", "/f", ""), "games /f");
    assert_eq!(
        text("a.cdn.test", "/f?mine", "User-Agent: Game\nAuthorization: Basic eDp5"),
        "a.cdn.test /f?mine"
    );
    assert_eq!(text("evil.test", "/f", "User-Agent: Game\nL5-Key: http://games/f"), "evil.test /f");
    assert_eq!(text("a.cdn.test", "/f?browser", ""), "a.cdn.test /f?browser");
    assert_eq!(text("b.cdn.test", "/f?1", "User-Agent: Game"), "b.cdn.test /f?1");
    assert_eq!(text("c.cdn.test", "/f?2", "User-Agent: Game"), "b.cdn.test /f?1");
    assert_eq!(text("games", "/f", ""), "games /f");

    // The first release passes a client's L5-Key on, so our cache does not believe that one.
    let forged = "L5-Key: http://games/g\nVia: 1.1 lbl5-0123abcd";
    caches[0].connect().to_host("evil.test").get_with("/g", forged);
    assert_eq!(text("b.cdn.test", "/g", "User-Agent: Game"), "b.cdn.test /g");

    switch.connect().to_host("d.cdn.test").ask("POST /f?3", "Content-Length: 0").read();
    assert_eq!(text("c.cdn.test", "/f?2", "User-Agent: Game"), "c.cdn.test /f?2");
}

#[test]
fn key_query_keeps_the_parameters_that_it_lists() {
    let Farm { origin, switch, caches: _caches, .. } =
        Farm::new("a", "{ action = 'cache', key_query = ['v'] }");
    let hits = ["?v=1&t=a", "?t=b&v=1", "?v=2&t=a", "?%76=3", "", "?t=c"]
        .map(|it| switch.get(&format!("/9/f{it}")).is_hit());
    assert_eq!(hits, [false, true, false, false, false, true]);
    assert_eq!(origin.mock.requests()[0].target(), "/9/f?v=1&t=a");
}

#[test]
fn ttl_overrules_the_origin_and_the_client_but_not_for_errors_credentials_or_other_paths() {
    let rules = "{ action = 'cache', path = '*.idx' }, { action = 'cache', path = '/9/*', ttl = '365d' }, \
                 { action = 'cache', path = '/missing', ttl = '365d' }";
    let Farm { origin: _origin, switch, caches: _caches, .. } = Farm::new("a", rules);
    let first = switch.get("/9/no-cache");
    assert_eq!([first.field("cache-control"), first.field("set-cookie")], ["max-age=31536000", ""]);
    for fields in [
        "",
        "Cache-Control: no-cache",
        "Cache-Control: no-store",
        "Cache-Control: max-age=0\nPragma: no-cache",
    ] {
        assert!(switch.connect().get_with("/9/no-cache", fields).is_hit(), "{fields}");
    }
    let own = switch.connect().get_with("/9/no-cache", "Authorization: Basic eDp5");
    assert_eq!(
        [own.field("cache-control"), own.field("set-cookie")],
        ["private, no-cache", "id=1"]
    );
    for path in ["/9/no-cache/a.idx", "/8/no-cache", "/missing"] {
        assert!(!switch.get(path).is_hit() && !switch.get(path).is_hit(), "{path}");
    }
}

#[test]
fn a_cookie_that_a_cache_has_stored_under_a_shared_key_reaches_nobody() {
    let cache = Mock::serving(|request| {
        Message::response(
            &format!(
                "200 OK\r\nSet-Cookie: id=1\r\nX-Cache-Status: {}",
                &request.field("l5-key")[17..]
            ),
            "",
        )
    });
    let config =
        SwitchConfig::reverse(free_address()).set("rule = [{ action = 'cache', key_query = [] }]");
    let switch = config.cache("a", cache.address).start();
    assert_eq!(["/MISS?a", "/HIT?a"].map(|it| switch.get(it).field("set-cookie")), ["id=1", ""]);
}

#[test]
fn behind_a_forward_listener_the_parent_fetches_from_any_host_that_a_client_may() {
    let rule = "{ action = 'cache', key_query = [], ttl = '1d', slice = '64 KiB' }";
    let Farm { origin, switch, parent, caches: _caches, .. } = Farm::with("a b", rule, |_| {
        SwitchConfig::new("forward").listener("allow_destinations = '127.0.0.0/8'")
    });
    let url = |token| format!("http://{}/200000/no-cache?{token}", origin.address);
    assert!([1, 2].into_iter().all(|token| *switch.get(&url(token)).body == *origin.file(200_000)));
    assert_eq!(origin.take_sent(), 200_000);
    let refused = ["[::1]:8080", "127.0.0.1:25"]
        .map(|host| Wire::connect(parent).to_host(host).get("/").status());
    assert_eq!(refused, [403; 2]);
}

#[test]
fn with_no_dates_two_mirrors_tags_may_differ_but_one_mirrors_may_not() {
    const LEN: usize = 3 * SLICE;
    let Farm { origin, switch, caches: _caches, .. } =
        Farm::new("a", &format!("{{ {GAMES}, slice = '64 KiB' }}"));
    let [same, changed] = ["same", "changed"].map(|it| format!("/{LEN}/mirrored/undated/{it}"));
    for path in [&same, &changed] {
        get_from(&switch, "one.cdn.test", path, "Range: bytes=0-0");
    }
    assert!(*get_from(&switch, "two.cdn.test", &same, "").body == *origin.file(LEN));
    origin.change();
    let mut client = switch.connect().to_host("one.cdn.test");
    client.ask(&format!("GET {changed}"), "").read_head();
    assert!(super::read_rest(&mut client, LEN).len() <= SLICE);
}
