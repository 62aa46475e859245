//! `l5 status`, `l5 explain` and `l5 purge`, and who may change the switch.

use harness::*;
use serde_json::json;

fn farm(extra: &str) -> (Mock, Vec<Cache>, Switch) {
    let origin = Mock::named("origin");
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("a b c", &format!("--origin {}", origin.address));
    let switch = config.reporting(&caches).tables(extra).start();
    switch.await_metric("l5_cache_digest_updates_total", 3);
    (origin, caches, switch)
}

#[test]
fn the_status_and_the_metrics_tell_the_same_story() {
    let (_origin, mut caches, switch) = farm("");
    caches[2].process.kill();
    switch.await_metric("l5_cache_state cache=c state=down", 1);
    (0..4).for_each(|_| drop(switch.get("/page")));
    switch.connect().ask("POST /form", "").read();
    switch.connect().send("nonsense\r\n\r\n").read();

    let status = switch.json(&["status"]);
    assert_eq!(status["recent"]["hit_ratio"], 0.75);
    let reasons = status["reasons"].as_array().unwrap();
    assert!(reasons.iter().any(|it| (&it["route"], &it["reason"], &it["requests"])
        == (&json!("origin"), &json!("method"), &json!(1))));
    let counts = ["hit", "miss", "origin"]
        .map(|it| switch.metric(&format!("l5_first_byte_seconds_count source={it}")));
    assert_eq!(counts, [3.0, 1.0, 1.0]);
    assert_eq!(
        ["2xx", "4xx"].map(|it| switch.metric(&format!("l5_responses_total class={it}"))),
        [5.0, 1.0]
    );
    let text = switch.l5(&["status"]).unwrap();
    assert!(
        text.contains("75.0%")
            && text.contains(&format!("Cache c at {}: it refuses connections", caches[2].address)),
        "{text}"
    );
}

#[test]
fn an_explanation_names_the_cache_that_the_request_then_goes_to_and_counts_nothing() {
    let (origin, caches, switch) = farm("");
    caches[1].get("/held");
    switch.await_metric("l5_cache_digest_objects cache=b", 1);
    let held = switch.json(&["explain", "https://Site.test/held#top"]);
    assert_eq!(
        [&held["url"], &held["cache"], &held["reason"]],
        ["http://site.test/held", "b", "digest"]
    );
    let [a, b] = [0, 1].map(|index| &held["caches"][index]);
    assert_eq!(
        [
            &a["lost_on"],
            &a["rank"],
            &a["cost"]["fetch_seconds"].as_f64().map(|it| it >= 0.099).into()
        ],
        [&json!("cost"), &json!(null), &json!(true)]
    );
    assert_eq!(
        [&b["lost_on"], &b["rank"], &b["cost"]["fetch_seconds"]],
        [&json!(null), &json!(0), &json!(0.0)]
    );

    let paths = (0..10).map(|number| format!("/new/{number}?a=1&b=%2F+"));
    let foretold: Vec<_> =
        paths.map(|path| (switch.json(&["explain", &format!("site.test{path}")]), path)).collect();
    assert_eq!((switch.metric("l5_requests_total"), origin.requests().len()), (0.0, 1));
    for (explanation, path) in foretold {
        assert_eq!(
            [&explanation["reason"], &explanation["cache"]],
            ["home", &switch.get(&path).cache()]
        );
    }
}

#[test]
fn a_bypass_and_a_mistake_are_explained_too() {
    let (_origin, _caches, switch) = farm("[[rule]]\naction = 'bypass'\ncookie = 'session'");
    for (arguments, words) in [
        (&["site.test/", "-H", "Cookie: session=1"][..], "straight to the origin: a [[rule]] says"),
        (&["site.test/", "-X", "POST"], "only GET and HEAD"),
        (&["site.test/", "-H", "no colon"], "each header like"),
        (&["site.test/", "-H", "A: b\r\n\r\nC: d"], "each header like"),
        (&["site.test/", "--listener", "1"], "no such listener"),
        (&["/page"], "that is no URL"),
        (&["site.test/a b"], "any space as %20"),
    ] {
        let printed = switch.l5(&[&["explain"], arguments].concat()).unwrap_or_else(|error| error);
        assert!(printed.contains(words), "{printed}");
    }
}

#[test]
fn a_purge_reaches_every_cache() {
    let (_origin, caches, switch) = farm("");
    caches.iter().for_each(|cache| drop(cache.get("/page")));
    assert_eq!(
        switch.l5(&["purge", "site.test/page"]).unwrap(),
        "a: purged\nb: purged\nc: purged\n"
    );
    assert!(caches.iter().all(|cache| !cache.get("/page").is_hit()));

    let stubborn = Mock::serving(|_| Message::response("403 Forbidden", ""));
    let switch = SwitchConfig::reverse(free_address()).cache("s", stubborn.address).start();
    assert!(switch.l5(&["purge", "site.test/page"]).unwrap_err().starts_with("s: cannot purge"));
}

#[test]
fn no_web_page_changes_the_switch_and_a_stranger_needs_the_token() {
    let origin = Mock::named("origin");
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, "\u{feff}sixteen-characters\r\n").unwrap();
    let config = SwitchConfig::reverse(origin.address).cache("a", origin.address);
    let switch = config.start();
    let status =
        |start: &str, fields: &str| Wire::connect(switch.admin).ask(start, fields).read().status();
    let proxied = "X-Forwarded-For: 192.0.2.1";
    let right = "Authorization: Bearer sixteen-characters";
    let changes = ["PUT /api/drain?cache=a", "POST /api/purge?url=a.test/"];
    assert_eq!(
        changes.map(|it| status(it, &format!("{proxied}\n{right}"))),
        [403; 2],
        "there is no token"
    );

    switch.reload(&config.set(&format!("admin.token_file = '{}'", token.path().display())));
    for (fields, expected) in [
        (format!("Origin: http://evil.test\n{right}"), 403),
        (proxied.into(), 401),
        (format!("{proxied}\n{right}!"), 401),
    ] {
        assert_eq!(changes.map(|it| status(it, &fields)), [expected; 2], "{fields}");
    }
    assert_eq!((status("GET /api/drain?cache=a", ""), switch.metric("l5_cache_up")), (405, 1.0));
    assert_eq!(changes.map(|it| status(it, &format!("{proxied}\n{right}"))), [200; 2]);
    assert_eq!(switch.metric("l5_cache_up"), 0.0);
}

#[test]
fn the_commands_say_when_there_is_no_switch() {
    let site = Mock::named("{}");
    for (address, words) in
        [(free_address(), "cannot reach a switch"), (site.address, "is not a switch's admin port")]
    {
        let mut status = Process::l5(&format!("status --admin {address}"));
        assert!(!status.wait().success() && status.output().contains(words), "{}", status.output());
    }
}
