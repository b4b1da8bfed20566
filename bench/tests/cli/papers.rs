//! `papers` judges its own figures. These hold it to that, and to its files and messages.

use crate::{assert_refused, bench, json, public_trace, text};

#[test]
fn every_figure_of_the_papers_is_within_its_tolerance_and_is_drawn() {
    let folder = tempfile::tempdir().unwrap();
    let plots = folder.path().join("new folder");
    let report = json(bench("papers --plots").arg(&plots));
    let experiments = report["experiments"].as_array().unwrap();
    let facebook = public_trace("FB-2010.tsv").is_some();
    assert_eq!(experiments.len(), if facebook { 19 } else { 17 });
    for experiment in experiments {
        let verdicts = experiment["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| &row["verdict"]);
        assert!(
            verdicts.clone().any(|verdict| verdict == "held"),
            "{experiment}"
        );
        assert!(
            verdicts.clone().all(|verdict| verdict != "failed"),
            "{experiment}"
        );
    }
    for name in [
        "fairride-5-max-min",
        "opus-9",
        "object-sharing-2",
        "elastic-6d",
    ] {
        let plot = std::fs::read_to_string(plots.join(format!("{name}.svg"))).unwrap();
        assert!(plot.contains("<svg"), "{name}");
    }
}

#[test]
fn one_paper_can_be_asked_for_and_is_printed_beside_ours() {
    let report = text(&mut bench("papers Elastic"));
    let row = report
        .lines()
        .find(|line| line.starts_with("sigma 1, solved"))
        .unwrap();
    let cells: Vec<&str> = row.split_whitespace().skip(3).collect();
    assert_eq!(cells, ["8800.0", "8800.0", "within", "0.1", "ok"]);
    assert!(!report.contains("FairRide") && report.contains("checks hold"));
}

#[test]
fn a_bad_paper_workload_or_folder_is_refused_before_anything_runs() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.tsv");
    let refused =
        |flag: &str, words| assert_refused(&bench(flag).arg(&path).output().unwrap(), words);
    assert_refused(&bench("papers drf").output().unwrap(), "object-sharing");
    refused("papers --facebook", "jobs.tsv");
    std::fs::write(&path, "job0\t1\t1\t100\t0\t0\ta\n").unwrap();
    refused("papers --facebook", "too few jobs");
    std::fs::write(&path, "job0\t1\t1\t9000000000000000\t0\t0\ta\n".repeat(2)).unwrap();
    refused("papers --facebook", "the limit is");
    refused("papers opus --plots", "cannot make");
}
