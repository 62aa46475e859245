//! TLS and HTTP/2 with real clients. Each runs where only loopback can be reached.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use harness::*;

use crate::https::Secure;

fn run(script: &str) -> String {
    let mut shell = Command::new("sh");
    let output =
        shell.args(["-ec", script]).env_clear().env("PATH", "/usr/bin:/bin").output().unwrap();
    let [printed, errors] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    assert!(output.status.success(), "{script}\n{printed}{errors}");
    printed
}

fn curl(authority: &Authority, switch: &Switch, arguments: &str) -> String {
    let root = authority.root_file();
    run(&format!(
        "curl -sS --cacert {} --connect-to site.test:443:{} {arguments}",
        root.display(),
        switch.address
    ))
}

#[test]
#[ignore = "needs curl and openssl"]
fn each_kind_of_key_works_in_each_form_that_openssl_writes() {
    let origin = Mock::named("origin");
    let authority = Authority::default();
    let path = authority.path("made.key");
    for (make, label) in [
        ("openssl genrsa -traditional 2048", "BEGIN RSA PRIVATE KEY"),
        ("openssl genrsa 2048", "BEGIN PRIVATE KEY"),
        ("openssl ecparam -genkey -name prime256v1", "BEGIN EC PARAMETERS"),
        ("openssl ecparam -genkey -noout -name secp384r1", "BEGIN EC PRIVATE KEY"),
        ("openssl genpkey -algorithm ed25519", "BEGIN PRIVATE KEY"),
    ] {
        let key = run(make);
        assert!(key.contains(label), "{key}");
        fs::write(&path, key).unwrap();
        let identity =
            authority.issue_to("site.test", &run(&format!("openssl pkey -in {}", path.display())));
        let settings = Identity { key: path.clone(), ..identity }.settings();
        let switch = SwitchConfig::tls()
            .site("site.test", &origin.address.to_string())
            .tables(&settings)
            .start();
        for version in ["--tlsv1.3", "--tls-max 1.2"] {
            assert_eq!(
                curl(&authority, &switch, &format!("{version} https://site.test/")),
                "origin",
                "{make}"
            );
        }
    }
}

#[test]
#[ignore = "needs curl, nghttp and h2load"]
fn curl_nghttp_and_h2load_upload_and_download_over_http2() {
    let origin = Mock::serving(|request| match request.method() {
        "GET" => {
            [&b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"[..], &ok(noise(1, 30_000))].concat()
        }
        _ => [
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
            chunked(&request.body, 5000).strip_suffix(b"\r\n").unwrap(),
            format!("X-Echo: {}\r\n\r\n", request.trailers).as_bytes(),
        ]
        .concat(),
    });
    let Secure { authority, switch, .. } = Secure::before(&origin);
    let [upload, download] =
        ["upload", "download"].map(|name| authority.path(name).display().to_string());
    fs::write(&upload, noise(2, 5 << 20)).unwrap();
    for (flag, version) in [("--http2", "2"), ("--http1.1", "1.1")] {
        let arguments = format!(
            "{flag} -H Expect: -T {upload} -o {download} -w %{{http_version}} https://site.test/"
        );
        assert_eq!(curl(&authority, &switch, &arguments), version);
        assert!(fs::read(&download).unwrap() == noise(2, 5 << 20));
    }

    let url = format!("https://{}/", switch.address);
    let printed = run(&format!("nghttp -nv -d {upload} --trailer 'x-sum: 7' {url}"));
    assert!(printed.contains("x-echo: x-sum: 7"), "{printed}");
    // The windows are 255 bytes, and the head is split over CONTINUATION frames.
    let printed = run(&format!("nghttp -nv -w 8 -W 8 --continuation {url}"));
    assert!(
        printed.contains(":status: 103")
            && printed.contains("END_STREAM")
            && !printed.contains("RST_STREAM")
    );
    let printed = run(&format!("h2load -n 2000 -c 4 -m 100 {url}"));
    assert!(printed.contains("2000 succeeded") && printed.contains("(60000000) data"), "{printed}");
}

const PAGE: &str = "<body><script>
    document.cookie = 'a=1'; document.cookie = 'b=2';
    const report = (text) => fetch('/report', { method: 'POST', body: text });
    const parts = Array.from({ length: 150 }, (_, number) => fetch(`/part/${number}`).then((it) => it.text()));
    Promise.all(parts).then((texts) => {
        const protocol = performance.getEntriesByType('navigation')[0].nextHopProtocol;
        const socket = new WebSocket('wss://site.test/socket');
        socket.onmessage = (message) => report(`${protocol} ${new Set(texts).size} ${message.data}`);
        socket.onerror = () => report('no socket');
    });
</script>";

#[test]
#[ignore = "needs chromium and openssl, and root"]
fn root_chromium_loads_a_page_over_http2_and_opens_a_websocket() {
    let host = Host::default();
    let _visit = host.enter();
    let origin = Mock::serving(|request| match request.target() {
        "/" => Message::response("200 OK\r\nContent-Type: text/html", PAGE),
        "/socket" => {
            let secret =
                request.field("sec-websocket-key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
            let accept = run(&format!("printf %s '{secret}' | openssl sha1 -binary | base64"));
            let head = format!(
                "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
                 Sec-WebSocket-Accept: {}\r\n\r\n",
                accept.trim()
            );
            [head.as_bytes(), b"\x81\x05hello"].concat()
        }
        other => ok(other),
    });
    let Secure { authority, switch, .. } = Secure::before(&origin);
    let mut chromium = Command::new("chromium");
    chromium
        .process_group(0)
        .args(
            "--headless --no-sandbox --disable-gpu --no-proxy-server --ignore-certificate-errors"
                .split(' '),
        )
        .arg(format!("--host-resolver-rules=MAP site.test {}", switch.address))
        .arg(format!("--user-data-dir={}", authority.path("profile").display()))
        .args(["--remote-debugging-port=0", "https://site.test/"]);
    let chromium = Process::spawn(&mut chromium);
    let report = || origin.requests().into_iter().find(|request| request.target() == "/report");
    eventually("the page reported", || report().is_some());
    chromium.kill_group();
    let report = report().unwrap();
    assert_eq!([report.text(), report.field("cookie")], ["h2 150 hello", "a=1; b=2"]);
}

#[test]
#[ignore = "needs testssl.sh, and root"]
fn root_testssl_finds_no_weak_protocol_or_cipher() {
    let host = Host::default();
    let _visit = host.enter();
    let origin = Mock::named("origin");
    let Secure { authority, switch, .. } = Secure::before(&origin);
    let findings = authority.path("findings.json");
    run(&format!(
        "testssl --quiet --nodns none --protocols --standard --server-preference --severity MEDIUM --jsonfile {} --logfile {0}.log {}",
        findings.display(),
        switch.address
    ));
    assert!(
        fs::read_to_string(authority.path("findings.json.log")).unwrap().contains("offered (OK)")
    );
    let findings: serde_json::Value = serde_json::from_slice(&fs::read(findings).unwrap()).unwrap();
    assert_eq!(findings, serde_json::json!([]));
}

#[test]
#[ignore = "needs iproute2, and root"]
fn root_the_parent_serves_loopback_and_the_caches_and_nobody_else() {
    let host = Host::default();
    host.sh("ip address add 10.9.0.1/24 dev lo");
    let _visit = host.enter();
    let origin = Mock::named("origin");
    let parent = address("10.9.0.1:8081");
    let config = SwitchConfig::reverse(origin.address)
        .cache("a", address("10.9.0.2:8101"))
        .another_listener("parent", parent);
    let switch = config.start();
    let statuses = || {
        ["127.0.0.1", "10.9.0.2", "10.9.0.3"]
            .map(|it| Wire::connect_from(it, parent).get("/").status())
    };
    assert_eq!(statuses(), [200, 200, 403]);
    switch.reload(&config.tables("allow = '10.9.0.3'"));
    assert_eq!(statuses(), [403, 403, 200]);
}

#[test]
#[ignore = "needs curl, openssl and python3, and root"]
fn root_the_guide_works_as_it_is_written() {
    let host = Host::default();
    let folder = tempfile::TempDir::new().unwrap();
    let guide = fs::read_to_string(in_repository("docs/guides/https-sites.md")).unwrap();
    let blocks = |kind| {
        Vec::from_iter(guide.split(kind).skip(1).map(|rest| rest.split("```").next().unwrap()))
    };
    fs::write(folder.path().join("switchd.toml"), blocks("```toml\n")[0]).unwrap();
    let [origins, certificates, start, trial] = blocks("```sh\n").try_into().unwrap();
    let script = format!(
        "cd {}; PATH={}:$PATH; trap 'kill $(jobs -p)' EXIT
        await() {{ for try in $(seq 300); do \"$@\" > /dev/null && return; sleep 0.1; done; false; }}
        all_up() {{ [ \"$(l5 status | grep -cw up)\" = 4 ]; }}
        {origins}{certificates}await curl -s 127.0.0.1:3001 127.0.0.1:3002
        {start}await all_up
        {trial}",
        folder.path().display(),
        binary("l5").parent().unwrap().display()
    );
    fs::write(folder.path().join("guide.sh"), script).unwrap();
    let printed = host.sh(&format!("bash -e {}/guide.sh", folder.path().display()));
    for words in [
        "HTTP/2 200",
        "the shop",
        "; hit",
        "the blog",
        "blog.pem",
        "Its pool is shop.localhost",
        "b: purged",
    ] {
        assert!(printed.contains(words), "{words} is not in:\n{printed}");
    }
}
