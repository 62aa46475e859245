use std::process::Command;

use harness::*;

/// The page's elements, once its scripts have had a few seconds.
fn render(switch: &Switch, fragment: &str) -> String {
    let profile = tempfile::TempDir::new().unwrap();
    let flags = "--headless --no-sandbox --disable-gpu --no-proxy-server --virtual-time-budget=2500 --dump-dom";
    let mut chromium = Command::new("chromium");
    chromium.args(flags.split(' ')).arg(format!("--user-data-dir={}", profile.path().display()));
    let output = chromium.arg(format!("http://{}/#{fragment}", switch.admin)).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs chromium, and root"]
fn root_the_page_draws_the_farm_and_explains_a_url_and_keeps_text_as_text() {
    // In a namespace the browser has only loopback, so the page must be self-contained.
    let host = Host::default();
    let _visit = host.enter();
    let origin = Mock::serving(Load::respond);
    let config = SwitchConfig::reverse(origin.address);
    let caches = config.start_caches("near far", &format!("--origin {}", origin.address));
    let config = config.reporting(&caches).cache("dead", free_address());
    let switch = config.start();
    switch.await_metric("l5_cache_up", 2);
    let load = Load::start(switch.address, 1);
    eventually("there was a history", || {
        get(switch.admin, "/api/history").text().contains("hit_ratio")
    });

    let page = render(&switch, "url=site.test/7");
    for words in [
        "2 of 3 caches up",
        "it refuses connections",
        ">near · ",
        "class=\"series good\" d=\"M",
        "<b>http://site.test/7</b> It goes to cache",
        ">wins<",
        ">is down<",
    ] {
        assert!(page.contains(words), "{words} is not in:\n{page}");
    }
    assert!(!page.contains("NaN") && !page.contains("undefined"), "{page}");
    drop(load);

    switch.reload(&config.tables("'<img src=x>' = 1"));
    let page = render(&switch, "url=site.test/%3Cimg/src=y%3E");
    assert!(
        page.contains("unknown key `&lt;img src=x&gt;`") && page.contains("/&lt;img/src=y&gt;"),
        "{page}"
    );
    assert!(!page.contains("<img"), "{page}");
}
