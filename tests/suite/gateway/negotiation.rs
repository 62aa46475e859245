use std::process::Command;

use harness::{Branch, Cache, LinkGateway, Mock, Process, Wire, binary, get, noise};
use tempfile::NamedTempFile;

use super::unstorable;

fn origin() -> Mock {
    Mock::serving(|_| unstorable(noise(1, 50_000)))
}

fn key_file(contents: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    file
}

#[test]
fn a_cache_that_finds_no_gateway_says_so_and_uses_plain_http() {
    let origin = origin();
    let mut cache = Cache::before(origin.address, "--via-gateway");
    assert!(cache.get("/").body == noise(1, 50_000));
    cache.process.await_output("--origin does not answer as an l5 gateway");
    assert_eq!(cache.metric("l5_link_responses_total as=plain"), 1.0);
}

#[test]
fn a_gateway_answers_any_other_client_in_plain_http() {
    let origin = origin();
    let gateway = LinkGateway::start(&format!("--origin {} --pages /*", origin.address));
    assert!(get(gateway.address, "/").body == noise(1, 50_000));
    for field in ["L5-Link: 2 later", "L5-Link: 1 !", "L5-Link: 1 AAAA", "L5-Link:"] {
        let response = Wire::connect(gateway.address).get_with("/", field);
        assert!(response.body == noise(1, 50_000) && response.field("l5-link") == "refused");
    }
}

#[test]
fn only_ends_with_the_same_key_use_frames() {
    let origin = origin();
    let keys = ["0123456789abcdef\n", "\u{feff}0123456789abcdef\r\n", "another key altogether"];
    let [ours, same, other] = keys.map(key_file);
    let gateway_flags = format!("--key-file {}", ours.path().display());
    for (key, came_as) in [(Some(same), "blocks"), (Some(other), "plain"), (None, "plain")] {
        let flags = key.as_ref().map(|key| format!("--gateway-key-file {}", key.path().display()));
        let mut branch = Branch::start(origin.address, &flags.unwrap_or_default(), &gateway_flags);
        let response = branch.cache.get("/");
        assert!(response.body == noise(1, 50_000) && response.field("l5-link").is_empty());
        assert_eq!(branch.cache.metric(&format!("l5_link_responses_total as={came_as}")), 1.0);
        if came_as == "plain" {
            branch.cache.process.await_output("the gateway has another key or version");
            branch.gateway.process.await_output("it is not signed with this end's key");
        }
    }
}

#[test]
fn flags_that_cannot_work_are_refused_with_the_cause() {
    let short = key_file("short");
    let with_short_key = format!("gateway --forward --key-file {}", short.path().display());
    for (arguments, cause) in [
        ("gateway --forward --listen 0.0.0.0:0", "needs --key-file"),
        (&with_short_key, "at least 16 bytes"),
        ("gateway --forward --pages news/", "like '/news/*'"),
        ("gateway --forward --pages /* --hint (", "unclosed group"),
        ("gateway --forward --pages /* --lease 0s", "write 30s"),
        ("gateway --forward --poll 1s", "--pages"),
        ("cache --forward --via-gateway", "cannot be used with"),
        ("cache --origin 127.0.0.1:1 --block-memory 1MB", "--via-gateway"),
        ("cache --origin 127.0.0.1:1 --via-gateway --eager-memory 1GB", "part of --page-memory"),
    ] {
        let mut process = Process::spawn(Command::new(binary("l5")).args(arguments.split(' ')));
        assert!(!process.wait().success() && process.output().contains(cause), "{arguments}");
    }
}

#[test]
fn a_forwarding_gateway_reaches_only_what_it_may() {
    let origin = origin();
    for (flags, status) in [("", 403), ("--allow-destination 127.0.0.0/8", 200)] {
        let gateway = LinkGateway::start(&format!("--forward {flags}"));
        let cache = Cache::before(gateway.address, "--via-gateway");
        assert_eq!(cache.get(&format!("http://{}/", origin.address)).status(), status);
    }
}

#[test]
fn every_metric_of_either_end_is_in_the_manual() {
    let origin = origin();
    let branch = Branch::start(origin.address, "", "");
    let manual =
        std::fs::read_to_string(harness::in_repository("docs/reference/metrics.md")).unwrap();
    for address in [branch.cache.metrics, branch.gateway.metrics] {
        let text = get(address, "/metrics").text();
        for line in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
            let name = line.split(' ').next().unwrap();
            assert!(manual.contains(&format!("`{name}")), "{name}");
        }
    }
}
