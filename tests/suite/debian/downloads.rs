//! Large files through Debian's caches, and to Debian's download programs.

use std::fs;
use std::process::Command;

use harness::*;

use crate::downloads::{Farm, SLICE, SLICE_RULE, await_digests, with_parent};

const LEN: usize = 10 * SLICE + 77;
const GAMES: &str =
    "{ action = 'cache', host = '*.cdn.test', key_host = 'games', key_query = [], slice = '64 KiB'";
const NGINX_KEY: &str = "proxy_cache_key $l5_key;";
const NGINX_SLICES: &str = "slice 64k; proxy_set_header Range $slice_range; proxy_cache_lock on;";

/// Two caches of a kind, with their agents.
fn start(
    config: SwitchConfig,
    start: impl Fn() -> Stock,
    agent_flags: &str,
) -> (Switch, [(Stock, Process); 2]) {
    // A cache counts as ready only once its origin answers, so the switch starts first.
    let switch = config.start();
    let caches = [(); 2].map(|()| {
        let cache = start();
        let mut agent = Process::l5(&(cache.agent_command(&config) + agent_flags));
        agent.await_output("reporting from");
        (cache, agent)
    });
    let add = |config: SwitchConfig, (name, (cache, _)): (&str, &(Stock, Process))| {
        config.cache(name, cache.address).tables(&format!("icp = '{}'", cache.agent_icp))
    };
    switch.reload(&["a", "b"].into_iter().zip(&caches).fold(config, add));
    (switch, caches)
}

/// Three mirrors' clients fetch one file, in parts and whole.
fn check_one_copy(switch: &Switch, origin: &FileOrigin, path: &str) {
    let get = |host: &str, fields| {
        switch.connect().to_host(host).get_with(&format!("{path}?{host}"), fields)
    };
    let file = origin.file(LEN);
    origin.take_sent();
    assert!(get("one.cdn.test", "Range: bytes=70000-200000").body == file[70000..=200_000]);
    assert!(*get("two.cdn.test", "Accept-Encoding: gzip").body == *file);
    assert!(get("three.cdn.test", "Range: bytes=-100").body == file[LEN - 100..]);
    assert!(*get("three.cdn.test", "").body == *file);
    assert_eq!(origin.take_sent(), LEN);
    assert_eq!(get("one.cdn.test", "Range: bytes=655500-").status(), 416);
    assert_eq!(switch.metric("l5_version_conflicts_total"), 0.0);
}

fn await_all_slices_in_digests(switch: &Switch, path: &str) {
    eventually("the digests had each slice", || {
        let shares = switch.json(&["explain", &format!("one.cdn.test{path}")])["slices"].clone();
        shares.as_array().unwrap().iter().map(|it| it["listed"].as_u64().unwrap()).sum::<u64>()
            == 11
    });
}

fn check_purge(switch: &Switch, origin: &FileOrigin, path: &str) {
    origin.change();
    switch.l5(&["purge", &format!("four.cdn.test{path}")]).unwrap();
    check_one_copy(switch, origin, path);
}

fn check_through_parent(kind: Kind, changes: &[(&str, &str)]) {
    let origin = FileOrigin::default();
    let parent = free_address();
    let config = with_parent(
        SwitchConfig::reverse(origin.address),
        parent,
        &format!("{GAMES}, ttl = '30d' }}"),
    );
    let (switch, _caches) = start(config, || Stock::start_with(kind, parent, changes), "");
    let path = format!("/{LEN}/mirrored/no-cache");
    check_one_copy(&switch, &origin, &path);
    if kind != Kind::TrafficServer {
        await_all_slices_in_digests(&switch, &path);
    }
    check_purge(&switch, &origin, &path);
}

#[test]
#[ignore = "needs nginx"]
fn nginx_holds_slices_through_the_parent() {
    check_through_parent(Kind::Nginx, &[]);
}

#[test]
#[ignore = "needs squid"]
fn squid_holds_slices_through_the_parent() {
    check_through_parent(
        Kind::Squid,
        &[("#acl has_key", "acl has_key"), ("#store_id_", "store_id_")],
    );
}

#[test]
#[ignore = "needs varnish"]
fn varnish_holds_slices_through_the_parent() {
    check_through_parent(Kind::Varnish, &[]);
}

#[test]
#[ignore = "needs trafficserver"]
fn traffic_server_holds_slices_through_the_parent() {
    check_through_parent(Kind::TrafficServer, &[]);
}

fn slicing_nginx(origin: &FileOrigin) -> Stock {
    let sliced = format!("{NGINX_SLICES} proxy_cache_key $l5_key$slice_range;");
    Stock::start_with(Kind::Nginx, origin.address, &[(NGINX_KEY, &sliced)])
}

#[test]
#[ignore = "needs nginx"]
fn nginx_with_its_slice_module_needs_no_parent() {
    let origin = FileOrigin::default();
    let config = SwitchConfig::reverse(origin.address)
        .set(&format!("rule = [{GAMES} }}]\nrouting.digest_interval = '100ms'"));
    let (switch, _caches) = start(config, || slicing_nginx(&origin), "");
    let path = format!("/{LEN}/mirrored");
    check_one_copy(&switch, &origin, &path);
    await_all_slices_in_digests(&switch, &path);
    check_purge(&switch, &origin, &path);
}

#[test]
#[ignore = "needs nginx"]
fn a_purge_finds_the_slices_that_nginx_has_cut_with_no_rule() {
    let origin = FileOrigin::default();
    let config = SwitchConfig::reverse(origin.address).set("routing.digest_interval = '100ms'");
    let (switch, caches) = start(config, || slicing_nginx(&origin), "");
    let path = format!("/{LEN}/f");
    caches[0].0.get(&path);
    await_digests(&switch, 11 + 3);
    origin.change();
    switch.l5(&["purge", &format!("site.test{path}")]).unwrap();
    assert!(*caches[0].0.get(&path).body == *origin.file(LEN));
}

#[test]
#[ignore = "needs nginx"]
fn nodes_with_lancaches_key_and_mark_join_beside_a_parent_listener() {
    let origin = FileOrigin::default();
    let config =
        with_parent(SwitchConfig::reverse(origin.address), free_address(), &format!("{GAMES} }}"));
    let key = "$cacheidentifier$uri$slice_range";
    let sliced = format!("{NGINX_SLICES} set $cacheidentifier games; proxy_cache_key {key};");
    let changes = [
        (NGINX_KEY, &*sliced),
        ("add_header X-Cache-Status", "add_header X-Upstream-Cache-Status"),
    ];
    let (switch, _caches) = start(
        config,
        || Stock::start_with(Kind::Nginx, origin.address, &changes),
        &format!(" --key {key}"),
    );
    let path = format!("/{LEN}/mirrored");
    check_one_copy(&switch, &origin, &path);
    await_all_slices_in_digests(&switch, &path);
    assert!(switch.metric("l5_first_byte_seconds_count source=hit") >= 2.0);
}

#[test]
#[ignore = "needs squid"]
fn the_sample_squid_keeps_a_file_that_is_fetched_by_ranges() {
    let origin = FileOrigin::default();
    let squid = Stock::start(Kind::Squid, origin.address);
    let switch = SwitchConfig::reverse(origin.address).cache("a", squid.address).start();
    for start in (0..LEN).step_by(SLICE).chain([0]) {
        let response = switch
            .connect()
            .get_with(&format!("/{LEN}/f"), &format!("Range: bytes={start}-{}", start + 9));
        assert!(response.body == origin.file(LEN)[start..start + 10]);
    }
    assert_eq!(origin.take_sent(), LEN);
}

fn sh(folder: &tempfile::TempDir, script: &str) {
    let mut shell = Command::new("sh");
    let mut process = Process::spawn(
        shell
            .args(["-ec", script])
            .current_dir(folder)
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/bin"),
    );
    assert!(process.wait().success(), "{script}\n{}", process.output());
}

#[test]
#[ignore = "needs curl, wget and aria2"]
fn curl_wget_and_aria2_fetch_and_continue_a_sliced_file() {
    const LARGE: usize = 5 << 20;
    let Farm { origin, switch, caches: _caches, .. } = Farm::new("a b c", SLICE_RULE);
    let folder = tempfile::TempDir::new().unwrap();
    let url = format!("http://{}/{LARGE}/f", switch.address);
    let file = origin.file(LARGE);
    for command in ["aria2c --no-conf -c -x4 -k1M -o f", "curl -fsS -C - -o f", "wget -c -O f"] {
        for begun in [0, 100_001] {
            fs::write(folder.path().join("f"), &file[..begun]).unwrap();
            sh(&folder, &format!("{command} {url}"));
            assert!(*fs::read(folder.path().join("f")).unwrap() == *file, "{command}");
        }
    }
    // The file is whole, which wget learns from a 416.
    sh(&folder, &format!("wget -c -O f {url}"));
    assert_eq!(origin.take_sent(), LARGE);
}

#[test]
#[ignore = "needs apt, dpkg-dev and nginx"]
fn apt_fetches_a_package_in_slices_through_a_forward_listener() {
    let folder = tempfile::TempDir::new().unwrap();
    fs::write(folder.path().join("data"), noise(1, 10 * SLICE)).unwrap();
    let [mirror, parent] = [(); 2].map(|()| free_address());
    let here = folder.path().display();
    sh(
        &folder,
        &format!(
            "chmod 755 .; mkdir -p game/DEBIAN repo lists/partial cache out; mv data game
            printf 'Package: game\\nVersion: 1\\nArchitecture: all\\nMaintainer: none\\nDescription: data\\n' > game/DEBIAN/control
            dpkg-deb -Znone --build game repo/game.deb; cd repo; dpkg-scanpackages . > Packages; cd ..
            echo 'deb [trusted=yes] http://{mirror}/ ./' > sources.list
            echo 'daemon off; master_process off; pid pid; events {{}} http {{ access_log log; server {{ listen {mirror}; root repo; }} }}' > nginx.conf"
        ),
    );
    let arguments = format!("-p {here} -c nginx.conf -e error.log");
    let _nginx = Process::spawn(Command::new("/usr/sbin/nginx").args(arguments.split(' ')));
    eventually("nginx listened", || std::net::TcpStream::connect(mirror).is_ok());
    let rule = "{ action = 'cache', path = '*.deb', slice = '64 KiB', ttl = '30d' }";
    let config = with_parent(SwitchConfig::forward(), parent, rule);
    let caches = config.start_caches("a b", &format!("--origin {parent}"));
    let switch = config.reporting(&caches).start();
    let settings = format!(
        "Dir::Etc \"{here}\"; Dir::State::Lists \"{here}/lists\"; Dir::Cache \"{here}/cache\"; APT::Sandbox::User root;
        Debug::NoLocking true; Acquire::http::Proxy \"http://{}\";",
        switch.address
    );
    fs::write(folder.path().join("settings"), settings).unwrap();
    let download = "apt-get download game; cmp game_1_all.deb ../repo/game.deb; rm game_1_all.deb";
    sh(
        &folder,
        &format!(
            "export APT_CONFIG={here}/settings; apt-get update; cd out; {download}; {download}"
        ),
    );
    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    assert_eq!(
        (log.matches("game.deb").count(), switch.metric("l5_slices_total")),
        (11, 22.0),
        "{log}"
    );
}
