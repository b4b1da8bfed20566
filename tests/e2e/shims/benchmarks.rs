//! `frcache-bench databases` and `neighbours`, in small. Nothing here asserts on speed.

use std::fs;
use std::process::Command;

use frcache_tests::{Scratch, artefact, need_root};
use serde_json::Value;

use super::stage::output;

/// Runs a measurement, checks that it leaves nothing behind, and returns its rows.
fn rows(arguments: &str) -> Vec<Value> {
    artefact("libfrcache_sqlite.so");
    artefact("libfrcache_preload.so");
    let scratch = Scratch::new();
    let mut bench = Command::new(artefact("frcache-bench"));
    bench
        .args(arguments.split(' '))
        .args(["--json", "--scratch"]);
    let report: Value = serde_json::from_str(&output(bench.arg(scratch.path()))).unwrap();
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    report["rows"].as_array().unwrap().clone()
}

#[test]
fn every_database_row_runs_on_both_sides_and_only_the_scan_is_cold() {
    let rows = rows("databases --size 32M --seconds 0.3 --rounds 1");
    assert_eq!(rows.len(), 7);
    for row in rows {
        let number = |name: &str| row[name].as_f64().unwrap();
        let ratio = number("frcache") / number("page_cache");
        assert!((number("ratio") / ratio - 1.0).abs() < 1e-9, "{row}");
        let warm = number("hits") > number("reads") / 2.0;
        assert_eq!(warm, row["row"] != "cold-scan", "{row}");
    }
}

#[test]
fn both_neighbours_are_measured_under_each_cache() {
    if !need_root() {
        return;
    }
    let rows = rows("neighbours greedy idle --memory 32M --seconds 0.4 --delay 1");
    let caches: Vec<_> = rows.iter().map(|row| row["cache"].clone()).collect();
    assert_eq!(caches, ["shared", "split", "frcache"].repeat(2));
    for row in rows {
        assert!(row["quiet"]["per_second"].as_f64().unwrap() > 0.0, "{row}");
        assert_eq!(row["neighbour"].is_null(), row["case"] == "idle", "{row}");
    }
}
