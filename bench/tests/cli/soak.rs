//! A short soak, and one that must fail.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::{Duration, Instant};

use super::{assert_refused, bench, json, number};

#[test]
fn a_short_soak_deals_every_fault_and_finds_nothing() {
    // Unpaced on a busy machine, clients do most of their reads while there is no daemon to wait for.
    let report = json(&mut bench("soak --seconds 20 --daemon-life 2 --rate 1000"));
    for fault in [
        "daemon_kills",
        "client_kills",
        "client_stops",
        "share_changes",
        "flash_damages",
    ] {
        assert!(number(&report["faults"][fault]) > 0.0, "{report}");
    }
    assert!(number(&report["writes"]) > 0.0, "{report}");
}

#[test]
fn a_soak_fails_on_a_wrong_byte_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = bench("soak --seconds 60 --scratch");
    let soak = (command.arg(folder.path()).stderr(Stdio::piped()))
        .spawn()
        .unwrap();
    let entries = || fs::read_dir(folder.path()).unwrap().flatten();
    let start = Instant::now();
    let scratch = loop {
        if let Some(entry) = entries().find(|entry| entry.path().join("ledger").exists()) {
            break entry.path();
        }
        assert!(start.elapsed().as_secs() < 60, "it made no files");
        std::thread::sleep(Duration::from_millis(10));
    };
    let archive = fs::File::options()
        .write(true)
        .open(scratch.join("archive-0"));
    archive.unwrap().write_all_at(b"vandal", 2000).unwrap();
    assert_refused(
        &soak.wait_with_output().unwrap(),
        "wrong byte at offset 200",
    );
    assert_eq!(entries().count(), 0);
}
