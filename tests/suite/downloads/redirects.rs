//! `follow_redirects`.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use harness::*;

use super::{SLICE, with_parent};

/// Redirects to what follows `?to=`, and else answers with its target.
fn redirector() -> Mock {
    Mock::serving(|request| match request.target().split_once("?to=") {
        _ if request.target() == "/loop" => Message::response("302 Found\r\nLocation: loop", ""),
        Some((path, to)) => {
            let control = if path.contains("mine") {
                "private"
            } else if path.contains("plain") {
                ""
            } else {
                "public"
            };
            Message::response(
                &format!("302 Found\r\nLocation: {to}\r\nCache-Control: {control}"),
                "moved",
            )
        }
        None => ok(format!("{} {}", request.target(), request.field("cookie"))),
    })
}

fn start(config: SwitchConfig, rule: &str, allowed: SocketAddr) -> (Switch, Cache) {
    let parent = free_address();
    let cache = Cache::before(parent, "");
    let rules = format!(
        "{{ action = 'deny', path = '/admin*' }}, {{ action = 'cache', follow_redirects = true{rule} }}"
    );
    let config = with_parent(config, parent, &rules)
        .tables(&format!("allow_destinations = '{}'", allowed.ip()));
    (config.cache("a", cache.address).start(), cache)
}

#[test]
fn the_result_is_stored_under_the_first_url_and_cookies_stay_with_their_host() {
    let [origin, mirror] = [(); 2].map(|()| redirector());
    let (switch, _cache) = start(SwitchConfig::reverse(origin.address), "", mirror.address);
    for (target, text) in [
        ("/a/b?to=c".to_owned(), "/a/c id=1"),
        (format!("/a?to=http://{}/b?to=/c", mirror.address), "/c "),
    ] {
        let [first, second] = [(); 2].map(|()| switch.connect().get_with(&target, "Cookie: id=1"));
        assert!(first.text() == text && second.text() == text && second.is_hit(), "{target}");
    }
    assert_eq!(switch.metric("l5_followed_redirects_total"), 3.0);
}

#[test]
fn a_redirect_leads_nowhere_that_a_client_could_not_go() {
    let [origin, mirror, forbidden] = [(); 3].map(|()| redirector());
    let (switch, _cache) = start(SwitchConfig::reverse(origin.address), "", mirror.address);
    for (target, status) in [
        (format!("/a?to=http://{}/", forbidden.address), 403),
        (format!("/a?to=http://{}:25/", mirror.address.ip()), 403),
        ("/a?to=x/%2e%2e/%61dmin".into(), 403),
        ("/a?to=file:///etc/passwd".into(), 502),
        ("/loop".into(), 502),
    ] {
        let parent =
            switch.json(&["status"])["listeners"][1]["address"].as_str().unwrap().parse().unwrap();
        assert_eq!(get(parent, &target).status(), status, "{target}");
    }
    assert!(forbidden.requests().is_empty());
    assert!(
        origin.requests().iter().all(|it| it.target().starts_with("/a?") || it.target() == "/loop")
    );
}

#[test]
fn each_slice_follows_the_redirect() {
    let origin = redirector();
    let files = FileOrigin::default();
    let (switch, _cache) =
        start(SwitchConfig::reverse(origin.address), ", slice = '64 KiB'", files.address);
    let target = format!("/get?to=http://{}/{}/f", files.address, 5 * SLICE);
    assert!((0..2).all(|_| *switch.get(&target).body == *files.file(5 * SLICE)));
    assert_eq!(files.take_sent(), 5 * SLICE);
}

#[test]
fn an_https_target_must_be_verified_by_the_systems_roots() {
    let authority = Authority::default();
    let origin = redirector();
    let address = free_address();
    let _mirror =
        Mock::serving_tls_at(address, &authority.issue(&address.ip().to_string()), |_| {
            ok("secure")
        });
    let plain = SwitchConfig::reverse(origin.address);
    let trusting = SwitchConfig::reverse(origin.address)
        .under(&format!("env SSL_CERT_FILE={}", authority.root_file().display()));
    let statuses = [plain, trusting].map(|config| {
        let (switch, _cache) = start(config, "", address);
        switch.get(&format!("/a?to=https://{address}/")).text() == "secure"
    });
    assert_eq!(statuses, [false, true]);
}

#[test]
fn the_end_of_a_redirect_that_may_be_one_persons_is_not_stored() {
    let origin = redirector();
    let (switch, _cache) = start(SwitchConfig::reverse(origin.address), "", origin.address);
    for (target, fields, is_stored) in [
        ("/mine?to=/a?to=b", "", false),
        ("/plain?to=a", "Cookie: id=1", false),
        ("/plain?to=b", "", true),
    ] {
        let [_, second] = [(); 2].map(|()| switch.connect().get_with(target, fields));
        assert_eq!((second.status(), second.is_hit()), (200, is_stored), "{target}");
    }
}

#[test]
fn slices_come_from_mirrors_in_turn_and_with_no_cache_too() {
    let files = FileOrigin::default();
    let turn = AtomicUsize::new(0);
    let port = files.address.port();
    let ip = files.address.ip();
    let origin = Mock::serving(move |_| {
        // Two spellings of one address stand for two mirrors, each with its own entity tag.
        let host =
            [format!("{ip}"), format!("[::ffff:{ip}]")][turn.fetch_add(1, Relaxed) % 2].clone();
        Message::response(
            &format!("302 Found\r\nLocation: http://{host}:{port}/{}/mirrored", 5 * SLICE),
            "",
        )
    });
    let (switch, mut cache) =
        start(SwitchConfig::reverse(origin.address), ", slice = '64 KiB'", files.address);
    assert!(*switch.get("/get").body == *files.file(5 * SLICE));
    cache.process.kill();
    assert!(*switch.get("/get").body == *files.file(5 * SLICE));
}
