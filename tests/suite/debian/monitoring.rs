//! The dashboard and the alerts, with a real Prometheus.

use std::io::Write;
use std::process::{Command, Stdio};

use harness::*;
use serde_json::Value;

fn read(name: &str) -> String {
    std::fs::read_to_string(in_repository("tools/deploy/monitoring").join(name)).unwrap()
}

#[track_caller]
fn promtool(arguments: &str, input: &str) -> String {
    let mut promtool = Command::new("promtool");
    promtool
        .args(arguments.split('|'))
        .current_dir(in_repository("tools/deploy/monitoring"))
        .env("no_proxy", "*");
    let mut child = promtool
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [printed, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{arguments}\n{printed}{errors}");
    printed
}

#[test]
#[ignore = "needs prometheus"]
fn every_alert_has_a_rule_test_that_passes() {
    promtool("check|config|prometheus.yml", "");
    promtool("test|rules|alerts.test.yml", "");
    let rules = read("alerts.yml");
    let tests = read("alerts.test.yml");
    let names: Vec<_> =
        rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(
        names.len() > 5 && names.iter().all(|name| tests.contains(&format!("alertname: {name}\n")))
    );
}

#[test]
#[ignore = "needs prometheus"]
fn under_load_every_panel_has_data_and_every_metric_is_documented() {
    let origin = Mock::serving(Load::respond);
    let authority = Authority::default();
    let config = SwitchConfig::reverse(origin.address)
        .site("site.test", &origin.address.to_string())
        .tables(&authority.issue("site.test").settings());
    let caches = config.start_caches("a b", &format!("--origin {} --memory 2MiB", origin.address));
    let switch = config.reporting(&caches).start();
    let folder = tempfile::TempDir::new().unwrap();
    let web = free_address();
    let settings = read("prometheus.yml")
        .replace("127.0.0.1:9180", &switch.admin.to_string())
        .replace("15s", "1s");
    std::fs::write(folder.path().join("prometheus.yml"), settings).unwrap();
    let flags =
        format!("--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={web}");
    let mut prometheus =
        Process::spawn(Command::new("prometheus").args(flags.split(' ')).current_dir(&folder));
    prometheus.await_output("Server is ready");
    let load = Load::start(switch.address, 1);

    let dashboard: Value = serde_json::from_str(&read("dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|panel| panel["targets"].as_array())
        .flatten();
    let queries: Vec<_> = targets
        .map(|it| {
            it["expr"]
                .as_str()
                .unwrap()
                .replace("$instance", ".+")
                .replace("$__rate_interval", "1m")
        })
        .collect();
    assert!(queries.len() > 20);
    for query in queries {
        eventually(&format!("{query} had data"), || {
            let series = promtool(
                &format!("query|instant|http://{web}|{}", query.replace('|', "\\x7c")),
                "",
            );
            series.lines().any(|line| line.contains("=>") && !line.contains("NaN"))
        });
    }
    load.finish_with_none_lost();

    let (metrics, manual) = (
        get(switch.admin, "/metrics").text(),
        std::fs::read_to_string(in_repository("docs/reference/metrics.md")).unwrap(),
    );
    promtool("check|metrics", &metrics);
    let families =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    families.for_each(|name| {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual")
    });
    let rules = read("alerts.yml");
    let in_alerts = rules
        .split(|it: char| !it.is_ascii_alphanumeric() && it != '_')
        .filter(|word| word.starts_with("l5_"));
    in_alerts.for_each(|name| assert!(metrics.contains(name), "there is no {name}"));
}
