//! Pages that answer for other URLs and clients, by the origin's rules.

use harness::*;

/// Every page is its own request's target and cookies, under the fields that `fields` gives for it.
fn site(flags: &str, fields: impl Fn(&Message) -> String + Send + Sync + 'static) -> (Mock, Cache) {
    let origin = Mock::serving(move |request| {
        let page = format!("{}{}", request.target(), request.field("cookie"));
        Message::response(&format!("200 OK\r\n{}", fields(request)), page)
    });
    let cache = Cache::before(origin.address, flags);
    (origin, cache)
}

fn rule(rule: &str) -> String {
    format!("Cache-Control: max-age=600, equivalent_result='{rule}'")
}

fn page(control: &str, body: &str) -> Vec<u8> {
    Message::response(
        &format!("200 OK\r\nCache-Control: {control}, equivalent_result='n=[1,9]'"),
        body,
    )
}

#[test]
fn the_papers_weather_case_at_a_tenth_of_its_size_hits_99_in_100() {
    let weather = Weather::start(9_999, 314, true);
    let cache = Cache::before(weather.origin.address, "");
    assert_eq!(weather.fetches(&[cache.address], 50_000), 314);
}

#[test]
fn an_image_map_of_twelve_regions_misses_twelve_times() {
    let map = ImageMap::start();
    assert_eq!(map.fetches(Cache::before(map.origin.address, "").address, 3000), 12);
}

#[test]
fn maps_hit_more_with_more_tolerance() {
    let [exact, five, ten] = [0.0, 0.05, 0.1].map(|tolerance| {
        let maps = Maps::start(tolerance);
        maps.fetches(Cache::before(maps.origin.address, "").address, 2000)
    });
    assert!(exact > five && five > ten, "{exact} {five} {ten}");
}

#[test]
fn a_rule_stays_on_its_host_and_path_and_its_commas_upset_nothing() {
    let (_origin, cache) = site("", |_| {
        "Cache-Control: equivalent_result= 'n=[9,1]|n=(a,no-store,b)', max-age=600".into()
    });
    let mut client = cache.connect();
    assert!(client.get("/p?n=0").field("cache-status").contains("stored"));
    let equivalent = client.get("/p?other=1&n=2.5");
    assert_eq!(equivalent.text(), "/p?n=0");
    assert!(
        equivalent.is_hit() && equivalent.field("cache-status").ends_with("; detail=equivalent")
    );
    assert!(client.get("/p?n=0").is_hit());
    for target in [
        "/p?n=10",
        "/p?n=1&n=2",
        "/p",
        "/p/?n=1",
        "/P?n=1",
        "http://b.test/p?n=1",
        "http://site.test:81/p?n=1",
    ] {
        assert!(!client.get(target).is_hit(), "{target}");
    }
    assert_eq!(cache.metric("l5_store_rule_matches_total as=equivalent"), 1.0);
}

#[test]
fn a_rule_overrides_neither_privacy_nor_vary_nor_the_clients_wishes() {
    let (_origin, cache) = site("", |request| {
        let more = match &request.target()[..2] {
            "/a" => ", private",
            "/b" => "\r\nSet-Cookie: id=1",
            _ => "\r\nVary: Accept-Language",
        };
        rule("n=[1,9]") + more
    });
    let mut client = cache.connect();
    for (path, fields) in [
        ("/a", ""),
        ("/b", ""),
        ("/c", "Accept-Language: fr"),
        ("/d", "Authorization: Basic YTpi"),
        ("/e", "Cache-Control: no-cache"),
        ("/f", "Cache-Control: min-fresh=700"),
    ] {
        client.get(&format!("{path}?n=1"));
        assert_eq!(client.get_with(&format!("{path}?n=2"), fields).text(), format!("{path}?n=2"));
    }
    assert_eq!(client.get("/c?n=3").text(), "/c?n=1");
    assert_eq!(client.get_with("/c?n=3", "Accept-Language: fr").text(), "/c?n=2");
}

#[test]
fn a_page_whose_rule_tests_a_cookie_is_not_for_others_who_ask_for_its_url() {
    let (_origin, cache) =
        site("", |request| match request.field("cookie").contains("edition=fr") {
            true => rule("cookie:edition=fr"),
            false => rule("cookie:edition=uk|cookie:edition=ie"),
        });
    let mut client = cache.connect();
    for (cookie, page) in [
        ("edition=uk", "edition=uk"),
        ("edition=fr", "edition=fr"),
        ("id=7; edition=ie", "edition=uk"),
        ("edition=fr; id=7", "edition=fr"),
        ("id=7", "id=7"),
        ("id=8", "id=7"),
    ] {
        assert_eq!(client.get_with("/", &format!("Cookie: {cookie}")).text(), format!("/{page}"));
    }
}

#[test]
fn forwarding_fields_name_the_client_only_from_a_trusted_peer() {
    let (_origin, cache) =
        site("--trust 127.0.0.7", |_| rule("_IP_address=192.0.2.*|_IP_address=127.0.0.9"));
    let hits = |peer, forwarded: &str| {
        Wire::connect_from(peer, cache.address)
            .get_with("/", &format!("X-Forwarded-For: {forwarded}"))
            .is_hit()
    };
    assert!(!hits("127.0.0.7", "192.0.2.1"));
    assert!(hits("127.0.0.7", "192.0.2.2") && hits("127.0.0.9", "198.51.100.1"));
    assert!(!hits("127.0.0.8", "192.0.2.3") && !hits("127.0.0.7", "192.0.2.4, 198.51.100.1"));
}

#[test]
fn no_vary_search_ignores_what_it_names_and_nothing_else() {
    let (_origin, cache) = site("", |_| {
        "Cache-Control: max-age=600\r\nNo-Vary-Search: key-order, params=(\"utm\")".into()
    });
    let mut client = cache.connect();
    client.get("/?a=1&b=x+y&utm=1");
    assert_eq!(client.get("/?b=x%20y&utm=2&a=1").text(), "/?a=1&b=x+y&utm=1");
    assert!(!client.get("/?a=1&b=x+y&c=1").is_hit() && !client.get("/?a=2&b=x+y").is_hit());
}

#[test]
fn a_malformed_rule_is_ignored_and_counted_and_gives_no_clients_page_away() {
    let (_origin, mut cache) = site("", |request| {
        rule(if request.target() == "/mine" { "cookie:id=(" } else { "n=[1,x]" })
    });
    let mut client = cache.connect();
    assert_eq!(
        ["/?n=1", "/?n=1", "/?n=2", "/mine", "/mine"].map(|it| client.get(it).is_hit()),
        [false, true, false, false, false]
    );
    assert_eq!(cache.metric("l5_store_ignored_rules_total reason=malformed"), 4.0);
    cache.process.await_output("a rule from site.test/ is ignored: a range is two plain numbers");
}

#[test]
fn a_purge_or_a_write_removes_the_page_that_answered_for_its_url() {
    let (_origin, cache) = site("", |request| {
        rule(if request.target().contains("n=2") { "n=[20,29]" } else { "n=[10,19]" })
    });
    let mut client = cache.connect();
    client.get("/?n=20");
    for removal in ["PURGE /?n=11", "DELETE /?n=11"] {
        client.get("/?n=10");
        assert_eq!(client.ask(removal, "").read().status(), 200);
        assert_eq!(cache.metric("l5_store_pages_with_rules"), 1.0);
        assert!(client.get("/?n=21").is_hit());
        assert_eq!(client.get_with("/?n=10", "Cache-Control: only-if-cached").status(), 504);
    }
}

#[test]
fn a_fetch_that_a_purge_overtakes_claims_nothing() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /?n=1", "");
    let mut fetch = origin.accept();
    cache.connect().ask("PURGE /?n=2", "").read();
    fetch.answer(&page("max-age=600", "old"));
    assert_eq!(client.read().text(), "old");
    assert_eq!(client.get_with("/?n=2", "Cache-Control: only-if-cached").status(), 504);
}

#[test]
fn rules_count_as_memory_and_leave_with_their_pages() {
    let (_origin, cache) = site("--memory 1MiB", |request| {
        rule(
            &(0..200)
                .map(|n| format!("n={}-{n}", &request.target()[4..]))
                .collect::<Vec<_>>()
                .join("|"),
        )
    });
    let mut client = cache.connect();
    for page in 0..100 {
        client.get(&format!("/?n={page}"));
        assert!(client.get("/?n=0-7").is_hit(), "use keeps a page");
    }
    assert!(cache.metric("l5_store_objects") < 40.0);
    assert_eq!(cache.metric("l5_store_pages_with_rules"), cache.metric("l5_store_objects"));
    assert!(client.get("/?n=99-7").is_hit() && !client.get("/?n=1-7").is_hit());
}

#[test]
fn an_expired_page_is_not_sent_and_its_class_shares_one_fetch() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut clients = [(); 4].map(|()| cache.connect());
    clients[0].ask("GET /?n=1", "");
    let mut fetch = origin.accept();
    // It is too old for these clients, and is kept for its grace.
    fetch.answer(&page("stale-if-error=600, max-age=0", "old"));
    clients[0].read();
    (2..).zip(&mut clients).for_each(|(n, client)| _ = client.ask(&format!("GET /?n={n}"), ""));
    eventually("all had asked", || cache.metric("l5_store_in_flight_requests") == 4.0);
    fetch.answer(&page("max-age=600", "new"));
    assert_eq!(clients.map(|mut client| client.read().text()), ["new"; 4]);
    assert!(!origin.has_pending_connection());
}

#[test]
fn an_equivalent_page_keeps_its_grace() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /?n=1", "");
    let mut fetch = origin.accept();
    fetch.answer(&page("max-age=0, stale-while-revalidate=600", "old"));
    client.read();
    assert_eq!(client.get("/?n=2").text(), "old");
    assert_eq!(fetch.answer(&page("max-age=600", "new")).target(), "/?n=2");
    eventually("it was renewed", || client.get("/?n=3").text() == "new");
}

#[test]
fn only_a_client_that_asks_gets_the_placeholder_and_then_the_true_page() {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /?sports=yes&movies=yes", "");
    let mut fetch = origin.accept();
    let fields =
        "Cache-Control: max-age=600, partial_result='sports=yes'\r\nContent-Type: text/html";
    fetch.answer(&Message::response(&format!("200 OK\r\n{fields}"), "similar"));
    client.read();
    for (number, accept) in
        ["*/*", "multipart/*", "multipart/x-mixed-replace;q=0"].iter().enumerate()
    {
        client.ask(&format!("GET /?sports=yes&n={number}"), &format!("Accept: {accept}"));
        fetch.answer(&ok("true"));
        assert_eq!(client.read().text(), "true");
    }

    let head =
        client.ask("GET /?sports=yes", "Accept: text/html, multipart/x-mixed-replace").read_head();
    assert_eq!(head.field("cache-control"), "no-store");
    let boundary = head.field("content-type").replace("multipart/x-mixed-replace; boundary=", "--");
    assert!(boundary.starts_with("--"), "{boundary}");
    let mut first = String::new();
    while !first.ends_with(&format!("\r\n\r\nsimilar\r\n{boundary}")) {
        first += str::from_utf8(&client.try_read_chunk().unwrap()).unwrap();
    }
    assert!(
        first.starts_with(&format!("{boundary}\r\nstatus: 200\r\n"))
            && first.contains("content-type: text/html")
    );
    fetch.answer(&ok("true"));
    let second = client.try_read_body(head).unwrap().text();
    assert!(second.ends_with(&format!("\r\n\r\ntrue\r\n{boundary}--\r\n")), "{second}");
    assert_eq!(client.get_with("/?sports=yes", "Accept: multipart/x-mixed-replace").text(), "true");

    let head = client.ask("GET /?sports=yes&cut", "Accept: multipart/x-mixed-replace").read_head();
    fetch.answer(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ntrue");
    drop(fetch);
    assert!(client.try_read_body(head).is_err());
}

#[test]
fn no_vary_search_does_not_widen_a_rule_about_the_client() {
    let (_origin, cache) = site("", |request| {
        format!(
            "{}\r\nNo-Vary-Search: params",
            rule(&format!("cookie:{}", request.field("cookie")))
        )
    });
    for cookie in ["edition=uk", "edition=us"] {
        let page = cache.connect().get_with("/", &format!("Cookie: {cookie}"));
        assert_eq!(page.text(), format!("/{cookie}"));
    }
}

#[test]
fn a_304_that_leaves_the_rule_out_does_not_give_the_page_to_everyone() {
    let origin = Mock::serving(|request| match request.field("if-none-match").is_empty() {
        true => Message::response(
            "200 OK\r\nETag: \"1\"\r\nCache-Control: max-age=0, equivalent_result='cookie:e=uk'",
            request.field("cookie"),
        ),
        false => b"HTTP/1.1 304 Not Modified\r\nCache-Control: max-age=600\r\n\r\n".into(),
    });
    let cache = Cache::before(origin.address, "");
    for cookie in ["e=uk", "e=uk", "e=us"] {
        assert_eq!(cache.connect().get_with("/", &format!("Cookie: {cookie}")).text(), cookie);
    }
}

#[test]
fn a_rule_with_a_stray_quote_is_counted() {
    for argument in ["'a=[1,2]", "\"a=1", "a=\"x\""] {
        let (_origin, cache) =
            site("", move |_| format!("Cache-Control: max-age=600, equivalent_result={argument}"));
        cache.get("/");
        assert_eq!(
            cache.metric("l5_store_ignored_rules_total reason=malformed"),
            1.0,
            "{argument}"
        );
    }
}

#[test]
fn a_clients_own_forwarded_for_is_not_believed_behind_a_switch_that_adds_none() {
    let origin = Mock::serving(|_| with_rule("_IP_address=192.0.2.7", "office"));
    let config = SwitchConfig::reverse(origin.address).listener("forwarded_for = false");
    let caches = config.start_caches("a", &format!("--origin {}", origin.address));
    let switch_host = config.icp.ip().to_string();
    let switch = config.reporting(&caches).start();
    let claim = "X-Forwarded-For: 192.0.2.7";
    let from_the_switchs_host =
        || Wire::connect_from(&switch_host, caches[0].address).get_with("/", claim);
    from_the_switchs_host();
    assert!(from_the_switchs_host().is_hit());
    assert!(!switch.connect().get_with("/", claim).is_hit());
}
