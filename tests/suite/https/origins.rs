//! Pools of origins.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use harness::*;

/// Checks are rare, so only requests find out that an origin is down.
fn site(origins: &str) -> SwitchConfig {
    SwitchConfig::new("reverse")
        .set("health.origin_check_interval = '1h'")
        .site("site.test", origins)
}

fn both(first: &Mock, second: &Mock) -> String {
    format!("{} {}", first.address, second.address)
}

#[test]
fn plain_https_and_unix_origins_take_turns_and_keep_their_connections() {
    let authority = Authority::default();
    let respond =
        |name: u64| move |request: &Message| ok([&noise(name, 200_000), &*request.body].concat());
    let socket = authority.path("app.sock");
    let origins = [
        Mock::serving(respond(0)),
        Mock::serving_tls(&authority.issue("app.internal"), respond(1)),
        Mock::serving_unix(&socket, respond(2)),
    ];
    let switch = site(&format!(
        "{} https://{} unix:{}",
        origins[0].address,
        origins[1].address,
        socket.display()
    ))
    .tables(&format!("origin_ca = {:?}\norigin_name = 'app.internal'", authority.root_file()))
    .start();
    let mut client = switch.connect();
    for turn in 0..12 {
        let upload = noise(9, 300_000);
        client.ask("POST /", &format!("Content-Length: {}", upload.len())).send(&upload);
        assert!(client.read().body == [noise(turn % 3, 200_000), upload].concat(), "{turn}");
    }
    assert!(origins.iter().all(|origin| origin.requests()[0].field("host") == "site.test"));
    assert_eq!(switch.metric("l5_upstream_connections_total"), 3.0);
}

#[test]
fn an_origin_that_cannot_be_verified_gets_no_request_and_the_log_says_why() {
    let authority = Authority::default();
    let trusted = format!("origin_ca = {:?}", authority.root_file());
    let named = format!("{trusted}\norigin_name = 'app.internal'");
    let stranger = Authority::default();
    let tls = |identity| Mock::serving_tls(&identity, |_| ok("origin"));
    for (origin, settings, words) in [
        (tls(stranger.issue("app.internal")), &named, "UnknownIssuer"),
        (tls(authority.issue("other.internal")), &named, "`origin_name` sets the name"),
        (tls(authority.issue("site.test")), &trusted, "not valid for name"),
        (tls(authority.issue_until("app.internal", -1)), &named, "expired"),
    ] {
        let mut switch = site(&format!("https://{}", origin.address)).tables(settings).start();
        let response = switch.get("/");
        assert!(response.status() == 502 && response.text().contains("cannot be verified"));
        switch.process.await_output(words);
        assert_eq!(origin.requests().len(), 0);
    }
}

#[test]
fn a_self_signed_origin_is_trusted_by_its_own_certificate_within_its_name_and_dates() {
    let folder = Authority::default();
    let [good, misnamed, expired, unlisted] =
        [("app.test", 9), ("other.test", 9), ("app.test", -1), ("app.test", 8)]
            .map(|(host, days)| folder.self_signed(host, days));
    let listed = [&good, &misnamed, &expired].map(|it| std::fs::read(&it.chain).unwrap());
    std::fs::write(folder.path("listed.pem"), listed.concat()).unwrap();
    let origins = [good, misnamed, expired, unlisted].map(|it| Mock::serving_tls(&it, |_| ok("")));
    let addresses = origins.each_ref().map(|it| format!("https://{}", it.address));
    let settings = format!("origin_ca = {:?}\norigin_name = 'app.test'", folder.path("listed.pem"));
    let mut switch = site(&addresses.join(" ")).tables(&settings).start();
    assert!((0..8).all(|_| switch.get("/").status() == 200));
    assert_eq!(origins.each_ref().map(|it| it.requests().len()), [8, 0, 0, 0]);
    for cause in ["not valid for name", "expired", "if it is self-signed"] {
        switch.process.await_output(cause);
    }
}

#[test]
fn a_connection_that_one_pool_has_verified_is_not_used_by_another() {
    let authority = Authority::default();
    let origin =
        Mock::serving_tls(&authority.issue("app.internal"), |request| ok(request.field("host")));
    let address = format!("https://{}", origin.address);
    let trusted = format!("origin_ca = {:?}", authority.root_file());
    let switch = site(&address)
        .tables(&format!("{trusted}\norigin_name = 'app.internal'\norigin_host = 'bucket.test'"))
        .site("other.test", &address)
        .tables(&trusted)
        .start();
    assert_eq!(switch.get("/").text(), "bucket.test");
    assert_eq!(switch.connect().to_host("other.test").get("/").status(), 502);
}

#[test]
fn a_busy_origin_is_passed_over() {
    let slow = Mock::scripted();
    let quick = Mock::named("quick");
    let switch = site(&both(&slow, &quick)).start();
    let mut waiting = switch.connect();
    waiting.ask("GET /", "");
    let mut server = slow.accept();
    let mut client = switch.connect();
    (0..10).for_each(|_| assert_eq!(client.get("/").text(), "quick"));
    assert_eq!(
        switch.metric(&format!("l5_origin_in_flight_requests origin=http://{}", slow.address)),
        1.0
    );
    server.answer(&ok("slow"));
    assert_eq!(waiting.read().text(), "slow");
}

#[test]
fn a_request_is_sent_again_only_if_that_is_safe() {
    for (start, body, is_repeated) in
        [("GET /", "", true), ("DELETE /", "", true), ("POST /", "", false), ("PUT /", "x", false)]
    {
        let failing = Mock::scripted();
        let sound = Mock::named("sound");
        let switch = site(&both(&failing, &sound)).start();
        let mut client = switch.connect();
        client.ask(start, &format!("Content-Length: {}", body.len())).send(body);
        failing.accept().read();
        assert_eq!(client.read().status(), if is_repeated { 200 } else { 502 }, "{start}");
        assert_eq!(sound.requests().len(), usize::from(is_repeated));
    }
}

#[test]
fn any_request_goes_on_from_an_origin_that_never_had_it_and_none_from_one_that_answers() {
    let gone = Mock::named("gone");
    let erring = Mock::serving(|request| Message::response("503 Busy", &request.body));
    let backup = Mock::named("backup");
    let switch =
        site(&both(&gone, &erring)).tables(&format!("backups = '{}'", backup.address)).start();
    drop(gone);
    let response = switch.connect().ask("POST /", "Content-Length: 4").send("form").read();
    assert_eq!((response.status(), response.text()), (503, "form".into()));
    assert_eq!(switch.get("/").status(), 503);
    drop(erring);
    assert_eq!(switch.get("/").text(), "backup");
}

#[test]
fn an_origin_that_fails_what_the_others_serve_is_ejected() {
    let broken = Mock::serving(|_| b"no HTTP\r\n\r\n".into());
    let sound = Mock::named("sound");
    let switch = site(&both(&broken, &sound)).set("health.ejection_time = '1h'").start();
    let mut client = switch.connect();
    (0..40).for_each(|number| assert_eq!(client.get(&format!("/{number}")).text(), "sound"));
    assert_eq!(broken.requests().len(), 5);
    assert_eq!(switch.json(&["status"])["pools"][0]["origins"][0]["state"], "ejected");
}

#[test]
fn checks_move_requests_to_the_backup_and_back_and_the_operator_sees_it() {
    let is_healthy = Arc::new(AtomicBool::new(true));
    let own = is_healthy.clone();
    let primary = Mock::serving(move |request| match request.target() {
        "/health" if !own.load(Relaxed) || request.field("host") != "site.test" => {
            Message::response("503 No", "")
        }
        _ => ok("primary"),
    });
    let backup = Mock::named("backup");
    let config = SwitchConfig::new("reverse")
        .set("health.origin_check_interval = '20ms'")
        .site("*.site.test site.test", &primary.address.to_string())
        .tables(&format!("backups = '{}'\ncheck = '/health'", backup.address));
    let switch = config.start();
    let up = format!("l5_origin_up pool=*.site.test origin=http://{}", primary.address);
    assert_eq!(switch.get("/").text(), "primary");
    is_healthy.store(false, Relaxed);
    switch.await_metric(&up, 0);
    switch.reload(&config);
    assert_eq!(switch.get("/").text(), "backup");
    assert!(switch.l5(&["status"]).unwrap().contains("down: it answers with an error"));
    let explained = switch.l5(&["explain", "site.test/"]).unwrap();
    assert!(
        explained.contains(&format!("the next request goes to http://{}", backup.address)),
        "{explained}"
    );
    is_healthy.store(true, Relaxed);
    switch.await_metric(&up, 1);
    assert_eq!(switch.get("/").text(), "primary");
    assert_eq!(switch.metric("l5_origin_requests_total"), 3.0);
}

#[test]
fn a_connection_that_is_signed_in_stays_with_its_origin() {
    let origins = [(); 2].map(|()| Mock::serving(|request| ok(request.peer.unwrap().to_string())));
    let switch = site(&both(&origins[0], &origins[1])).start();
    let mut client = switch.connect();
    let first = client.get_with("/", "Authorization: NTLM x").text();
    (0..4).for_each(|_| assert_eq!(client.get("/").text(), first));
}

#[test]
fn up_takes_an_https_origin() {
    let authority = Authority::default();
    let address = free_address();
    let origin =
        Mock::serving_tls_at(address, &authority.issue(&address.ip().to_string()), |_| ok("page"));
    let listen = free_address();
    let start = |flags: &str| {
        Process::l5(&format!(
            "up --origin https://{} --listen {listen} --admin 127.0.0.1:0 {flags}",
            origin.address
        ))
    };
    let mut up = start(&format!("--origin-ca {}", authority.root_file().display()));
    up.await_output("Ctrl-C");
    let [first, second] = [(); 2].map(|()| get(listen, "/"));
    assert_eq!((first.text(), first.is_hit(), second.is_hit()), ("page".into(), false, true));
    start("--origin-ca /nonexistent").await_output("cannot read /nonexistent");
}
