//! `l5 sim`, as someone at a terminal meets it.

use std::path::{Path, PathBuf};

use harness::*;
use serde_json::Value;
use tempfile::TempDir;

fn sim(arguments: &str) -> (Option<i32>, String) {
    let mut process = Process::l5(&format!("sim {arguments}"));
    (process.wait().code(), process.output())
}

/// A combined log of 100 requests a second, for 500 objects of 1,000 bytes in turn.
fn write_log(folder: &Path) -> PathBuf {
    let line = |index: u32| {
        let second = index / 100;
        let object = index % 500;
        format!(
            "::1 - - [01/Aug/1995:00:00:{second:02} -0400] \"GET /<{object}> HTTP/1.1\" 200 1000\r\n"
        )
    };
    let path = folder.join("access.log");
    std::fs::write(&path, (0..2000).map(line).collect::<String>()).unwrap();
    path
}

#[test]
fn a_log_gives_a_table_json_and_plots() {
    let folder = TempDir::new().unwrap();
    let log = write_log(folder.path());
    let plots = folder.path().join("plots");
    let farm = format!("trace {} --caches 4 --memory 200kB --origin-time 100ms", log.display());

    let (code, table) = sim(&format!("{farm} --plots {}", plots.display()));
    assert_eq!(code, Some(0), "{table}");
    for note in
        ["2000 requests for 500 objects, as a log", "100.050 requests a second", "take 488.3 KiB"]
    {
        assert!(table.contains(note), "{table}");
    }
    assert!(table.contains("| bounded-125 ") && table.contains("| takeover "), "{table}");
    assert_eq!(sim(&farm).1, table, "the same seed");
    assert_ne!(sim(&format!("{farm} --seed 9")).1, table);
    for name in ["trace.svg", "trace-cases.svg"] {
        let svg = std::fs::read_to_string(plots.join(name)).unwrap();
        assert!(svg.starts_with("<svg") && svg.contains("lb-l5") && !svg.contains("NaN"));
    }

    let output = sim(&format!("{farm} --json --runs 2")).1;
    let json: Value = serde_json::from_str(&output[output.find('{').unwrap()..]).unwrap();
    let policies = json["experiments"][0]["points"][0]["policies"].as_array().unwrap();
    let entry = |name: &str| policies.iter().find(|entry| entry["policy"] == name).unwrap();
    // A quarter of the objects fits in a cache, and all of them do not.
    assert_eq!(entry("lb-l5")["hit_ratio"]["mean"], 1.0);
    assert!(entry("least-connections")["hit_ratio"]["mean"].as_f64().unwrap() < 0.9);
    assert_eq!(entry("lb-l5")["runs"].as_array().unwrap().len(), 2);
}

#[test]
fn the_papers_figures_stand_beside_ours() {
    let folder = TempDir::new().unwrap();
    let (code, output) = sim(&format!("paper {} --runs 2", write_log(folder.path()).display()));
    assert_eq!(code, Some(0), "{output}");
    let rows: Vec<Vec<&str>> =
        output.lines().map(|line| line.split('|').map(str::trim).collect()).collect();
    let claim = rows.iter().find(|row| row.starts_with(&["", "200", "icp", "41"])).unwrap();
    assert!(claim[4].contains('±') && claim[5].contains('±'), "{claim:?}");
    assert!(
        ["intensity in %", "| 12 ", "unequal clusters"].iter().all(|sweep| output.contains(sweep))
    );
}

#[test]
fn a_larger_farm_gives_the_traffic_of_its_reports() {
    let (code, output) = sim("scale --caches 2 --switches 3 --runs 1");
    assert_eq!(code, Some(0), "{output}");
    let row = output.lines().find(|line| line.starts_with("| one cache")).unwrap();
    let datagrams: f64 = row.split('|').nth(3).unwrap().trim().parse().unwrap();
    // For each switch, four polls and their answers, and half an update of a chunk or two.
    assert!((3.0 * 9.0..3.0 * 11.0).contains(&datagrams), "{row}");
}

#[test]
fn what_cannot_be_simulated_says_why() {
    let folder = TempDir::new().unwrap();
    let log = write_log(folder.path());
    let log = log.display();
    let ids = folder.path().join("ids");
    std::fs::write(&ids, [0; 400]).unwrap();
    for (arguments, cause) in [
        (format!("trace {log}.gone"), "No such file"),
        (format!("trace {log} --limit 3"), "20 requests at least"),
        (format!("trace {log} --rate 0.001"), "23.1 days of traffic"),
        (format!("trace {log} --speed 30"), "150% busy"),
        (format!("trace {log} --memory 2"), "with its unit"),
        (format!("trace {log} --rate NaN"), "write a number"),
        (format!("trace {log} --origin-time 3s..1s"), "50ms..300ms"),
        (format!("trace {log} --sites 9"), "9 sites need as many caches"),
        (format!("trace {} --speed 2", ids.display()), "--speed needs times"),
        (format!("cases steady --plots {log}/plots"), "cannot make the folder"),
        ("cases stedy".into(), "'steady'"),
    ] {
        let (code, message) = sim(&arguments);
        assert!(matches!(code, Some(1 | 2)) && message.contains(cause), "{arguments}: {message}");
    }
}
