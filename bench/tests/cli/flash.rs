//! `frcache-bench flash`.

use std::process::Command;

use crate::{bench, json, number, skip};

#[test]
fn it_times_hits_beside_fio_restarts_a_full_tier_and_leaves_nothing() {
    if Command::new("fio").arg("--version").output().is_err() {
        return skip("fio is not installed");
    }
    let scratch = tempfile::tempdir_in("/var/tmp").unwrap();
    let report =
        json(bench("flash --data 16M --tier 32M --seconds 0.05 --scratch").arg(scratch.path()));
    let column = |table: &str, name| -> Vec<f64> {
        report[table]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| number(&row[name]))
            .collect()
    };
    assert_eq!(column("hits", "depth"), [1.0, 32.0]);
    let figures = column("figures", "value");
    assert!(figures.len() == 4 && figures.iter().all(|&value| value > 0.0));
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
