//! The subcommands that start a daemon.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};
use serde_json::Value;
use tempfile::TempDir;

use crate::{BENCH, assert_refused, bench, json, number, public_trace, text};

const NOBODY: u32 = 65534;

/// A folder on a disk, which anyone may write.
fn folder() -> TempDir {
    let folder = tempfile::tempdir_in("/var/tmp").unwrap();
    std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
    folder
}

/// Copies a program into `folder`. Were we to write it ourselves, another test's fork could hold
/// it open for writing, and it could not be run.
fn install(program: &Path, folder: &Path) -> PathBuf {
    let copy = folder.join("program");
    assert!(
        Command::new("install")
            .arg(program)
            .arg(&copy)
            .status()
            .unwrap()
            .success()
    );
    copy
}

/// The processes whose command lines mention `folder`.
fn processes_in(folder: &Path) -> usize {
    let lines = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| std::fs::read(entry.ok()?.path().join("cmdline")).ok());
    lines
        .filter(|line| String::from_utf8_lossy(line).contains(folder.to_str().unwrap()))
        .count()
}

#[track_caller]
fn assert_nothing_is_left(folder: &Path) {
    assert_eq!(
        std::fs::read_dir(folder).unwrap().count(),
        0,
        "files were left"
    );
    assert_eq!(processes_in(folder), 0, "processes were left");
}

/// The report of a command that must succeed and clean up after itself.
fn report(command: &mut Command) -> Value {
    let scratch = folder();
    let report = json(command.arg("--scratch").arg(scratch.path()));
    assert_nothing_is_left(scratch.path());
    report
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn peers_of(rows: &Value) -> Vec<&str> {
    list(rows)
        .iter()
        .map(|row| row["peer"].as_str().unwrap())
        .collect()
}

#[test]
fn the_demo_shows_what_it_claims_to_an_ordinary_user() {
    // A copy, since the build folder may be out of that user's reach.
    let home = folder();
    let mut command = Command::new(install(Path::new(BENCH), home.path()));
    command
        .args(["demo", "--data", "8M", "--seconds", "0.05"])
        .env_clear()
        .current_dir("/");
    if Uid::effective().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let demo = report(&mut command);

    assert_eq!(list(&demo["hits"]).len(), 4);
    let quiet = |index: usize| number(&demo["neighbour"][index]["quiet_hit_ratio"]);
    assert!(quiet(0) < 0.5 && quiet(1) >= 0.99, "{}", demo["neighbour"]);
    // Figure 3 of the FairRide paper, in hits out of 15.
    for (index, sharing, cheating) in [(0, "max-min", [10.0, 15.0]), (1, "fairride", [10.0, 10.0])]
    {
        let outcome = &demo["free_rider"][index];
        assert_eq!(outcome["sharing"], sharing);
        for (key, expected) in [("when_honest", [12.5, 12.5]), ("when_cheating", cheating)] {
            assert!(
                (0..2).all(|t| (15.0 * number(&outcome[key][t]) - expected[t]).abs() < 0.5),
                "{outcome}"
            );
        }
    }
}

#[test]
fn latency_measures_every_row() {
    let latency = report(&mut bench(
        "latency --small 1M --large 16M --huge 32M --seconds 0.03",
    ));
    assert_eq!(
        peers_of(&latency["reads"]),
        [
            "direct", "ring", "pread", "direct", "ring", "ring", "pread", "miss", "o-direct"
        ]
    );
    let figures = list(&latency["figures"]);
    assert_eq!(figures.len(), 12);
    assert!(figures.iter().all(|figure| number(&figure["value"]) >= 0.0));
    let early = figures
        .iter()
        .find(|figure| figure["name"].as_str().unwrap().contains("early"));
    assert_eq!(early.unwrap()["value"], 0.0);
}

#[test]
fn latency_prints_only_the_rows_that_are_asked_for() {
    let table = text(&mut bench(
        "latency --rows direct-small --small 1M --seconds 0.01",
    ));
    assert!(
        table.contains("direct hit, 1 MiB: speed over pread's") && !table.contains("ring"),
        "{table}"
    );
}

#[test]
fn a_row_is_refused_when_the_reads_did_not_take_its_path() {
    // A daemon that ignores the size it is given, so that most of the hits are misses.
    let (home, scratch) = (folder(), folder());
    let script = home.path().join("script");
    std::fs::write(
        &script,
        format!("#!/bin/sh\nexec '{BENCH}' frcached \"$1\" \"$2\" --dram 1M\n"),
    )
    .unwrap();
    let mut command = bench("latency --rows ring-small --small 8M --seconds 0.01 --scratch");
    command
        .arg(scratch.path())
        .env("FRCACHE_DAEMON", install(&script, home.path()));
    assert_refused(
        &command.output().unwrap(),
        "of the reads were hits on the ring",
    );
    assert_nothing_is_left(scratch.path());
}

#[test]
fn peers_races_everyone_and_draws_plots() {
    let plots = folder();
    let flags = "--data 16M --sizes 4K,128K --rates 1000,20000 --seconds 0.004 --plots";
    let peers = report(bench(&format!("peers {flags}")).arg(plots.path()));
    let mut names = peers_of(&peers["hits"][1]["rows"]);
    names.sort_unstable();
    names.dedup();
    names.retain(|&name| name != "foyer" || !cfg!(feature = "foyer"));
    assert_eq!(
        names,
        [
            "copy",
            "direct",
            "mmap",
            "pread",
            "pread-fresh",
            "ring",
            "uring"
        ]
    );
    assert_eq!(peers["hits"][1]["read_bytes"], 128 << 10);
    assert_eq!(list(&peers["misses"][0]["rows"]).len(), 10);
    assert_eq!(
        peers_of(&peers["open_loop"]),
        ["direct", "ring", "pread"].repeat(2)
    );
    let ring = list(&peers["hits"][0]["rows"])
        .iter()
        .find(|row| row["peer"] == "ring")
        .unwrap();
    assert!(
        0.0 < number(&ring["daemon_cpu_ns"])
            && number(&ring["daemon_cpu_ns"]) < number(&ring["cpu_ns"])
    );
    match peers["fio"].is_null() {
        true => crate::skip("fio is not installed"),
        false => assert!(number(&peers["fio"]["fio_reads_per_second"]) > 0.0),
    }
    for name in ["hits", "cpu", "throughput-16M", "misses", "open-loop"] {
        let svg = std::fs::read_to_string(plots.path().join(format!("{name}.svg"))).unwrap();
        assert!(
            svg.starts_with("<svg")
                && svg.contains(if name == "misses" {
                    "o-direct"
                } else {
                    "pread"
                })
        );
    }
}

#[test]
fn load_measures_every_part() {
    let load = report(&mut bench(
        "load --tenants 5 --connections 20 --files 60 --cache 8M --seconds 0.03",
    ));
    let figures = list(&load["figures"]);
    assert_eq!((list(&load["rows"]).len(), figures.len()), (15, 8));
    let regained = figures
        .iter()
        .find(|figure| figure["name"].as_str().unwrap().contains("regained"));
    assert!(number(&regained.unwrap()["value"]) >= 0.99);
}

/// Holds each tenant's effective hit ratio in a live daemon within a point of the simulator's.
#[track_caller]
fn assert_replay_agrees(flags: &str, replay_flags: &str) {
    let simulated = json(&mut bench(&format!("sim {flags}")));
    let live = report(&mut bench(&format!("replay {flags} {replay_flags}")));
    assert_eq!(
        list(&simulated["tenants"]).len(),
        list(&live["tenants"]).len()
    );
    for (simulated, live) in list(&simulated["tenants"])
        .iter()
        .zip(list(&live["tenants"]))
    {
        assert_eq!(simulated["name"], live["name"]);
        let apart =
            number(&simulated["effective_hit_ratio"]) - number(&live["effective_hit_ratio"]);
        assert!(
            apart.abs() <= 0.01,
            "{flags} {replay_flags}: simulated {simulated}, live {live}"
        );
    }
}

#[test]
fn replay_agrees_with_sim_for_tenants_that_share() {
    let loads = "--workload zipf:0.9,blocks=1000,shared=0.5 --workload latest,blocks=500,shared=0.5 --workload scan,blocks=900,rate=0.2";
    let flags =
        format!("{loads} --reads 8000 --blocks 600 --tenant user1,weight=2,replacement=lfu");
    for sharing in [
        "fairride",
        "max-min",
        "isolated",
        "global",
        "object-sharing",
    ] {
        assert_replay_agrees(&format!("{flags} --sharing {sharing}"), "");
    }
    assert_replay_agrees(&flags, "--direct");
}

#[test]
fn replay_agrees_with_sim_on_a_public_trace() {
    let Some(trace) = public_trace("multi2.trace") else {
        return;
    };
    for (replacement, path) in [("lru", ""), ("s3-fifo", "--direct")] {
        assert_replay_agrees(
            &format!(
                "--trace {} --blocks 1800 --replacement {replacement}",
                trace.display()
            ),
            path,
        );
    }
}

#[test]
fn a_signal_leaves_no_file_and_no_daemon() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let scratch = folder();
        let mut command = bench("latency --rows idle --seconds 60 --scratch");
        let mut child = command
            .arg(scratch.path())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let deadline = Instant::now() + Duration::from_secs(60);
        while processes_in(scratch.path()) < 2 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        std::thread::sleep(Duration::from_millis(100));
        let daemons = processes_in(scratch.path()) - 1;
        kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
        assert_eq!(
            (child.wait().unwrap().signal(), daemons),
            (Some(signal as i32), 1)
        );
        assert_nothing_is_left(scratch.path());
    }
}

#[test]
fn a_mistake_gets_one_line_that_names_it() {
    for (args, words) in [
        ("latency --rows fastest", "direct-small"),
        ("latency --seconds 0", "--seconds"),
        ("latency --large 1T --rows direct", "memory"),
        ("latency --set colour=red", "colour"),
        ("latency --rows miss --scratch /dev/shm", "O_DIRECT"),
        ("demo --scratch /no/such/folder", "/no/such/folder"),
        ("peers --sizes 5K", "power of two"),
        ("peers --data 1500K", "whole MiB"),
        (
            "peers --parts misses --peers mmap --data 1M",
            "none of those",
        ),
        ("peers --plots /dev/null/plots", "cannot make"),
        ("load --tenants 9 --connections 2", "--connections"),
        ("replay --trace - --blocks 99", "twice"),
        (
            "replay --workload scan,blocks=5 --reads 5 --blocks 2",
            "did not start",
        ),
    ] {
        assert_refused(&bench(args).output().unwrap(), words);
    }
}
