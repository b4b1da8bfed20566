//! `plan` and `trace`.

use std::fs;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use frcache_tests::{artefact, eventually};

use super::{Site, read_blocks, succeed};

fn ratio(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// A uniform reader of 800 blocks hits as often as its share covers them.
#[test]
fn a_plan_foretells_another_weight_more_memory_and_one_more_tenant() {
    let site = Site::start("dram = \"1600K\"");
    let (busy, _quiet, file) = (
        site.daemon.client("busy"),
        site.daemon.client("quiet"),
        site.file("data", 800),
    );
    let mut rng = fastrand::Rng::with_seed(7);
    read_blocks(&busy, &file, 0..800);
    site.ok("reset");
    read_blocks(&busy, &file, (0..6000).map(|_| rng.u64(..800)));

    for (change, expected) in [
        ("", 0.25),
        ("--weight busy=3", 0.375),
        ("--dram 4800K", 0.75),
    ] {
        let plan = site.json(&format!("plan {change}"));
        let row = &plan["tenants"][0];
        assert!(
            (ratio(&row["now"]["alone_hit_ratio"]) - 0.25).abs() < 0.02,
            "{plan}"
        );
        assert!(
            (ratio(&row["planned"]["alone_hit_ratio"]) - expected).abs() < 0.02,
            "{plan}"
        );
    }
    assert_eq!(site.json("plan --add-tenant 0.1")["fits"], true);
    assert_eq!(site.json("plan --add-tenant --dram 2400K")["fits"], true);
    assert!(
        site.refused("plan --add-tenant 2", 5)
            .contains("\"busy\" would lose 12.")
    );
    assert!(
        site.refused("plan --weight nobody=2", 1)
            .contains("no tenant \"nobody\"")
    );
}

#[test]
fn an_idle_tenant_has_no_present_share_and_no_reads_give_no_verdict() {
    let site = Site::start("dram = \"1600K\"\n[[tenant]]\nname = \"idle\"");
    let _busy = site.daemon.client("busy");
    let plan = site.json("plan --weight idle=3");
    let shares = [0, 1].map(|row| {
        ["now", "planned"]
            .map(|when| plan["tenants"][row][when]["share_bytes"].as_u64().unwrap() >> 10)
    });
    assert_eq!(shares, [[1600, 400], [0, 1200]], "{plan}");
    assert!(site.refused("plan --add-tenant", 1).contains("cannot tell"));
}

#[test]
fn the_simulator_replays_a_trace_to_the_daemons_own_counts() {
    let site = Site::start("dram = \"400K\"\nmiss_latency = \"1us\"");
    let names = ["plain", "a,\"b\"; c"];
    let clients = names.map(|name| site.daemon.client(name));
    let paths = [site.file("x, \"y\"\n", 100), site.file("z", 100)];
    let files = clients
        .each_ref()
        .map(|client| paths.each_ref().map(|path| client.open(path).unwrap()));

    let trace = site
        .ctl("trace --duration 2m --output t.csv --json")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("the trace's start", || site.path("t.csv").exists());
    assert!(site.refused("trace", 1).contains("another trace"));
    let mut rng = fastrand::Rng::with_seed(3);
    for turn in 0..3000 {
        let block = rng.u64(..100).min(rng.u64(..100));
        files[turn % 2][rng.usize(..2)]
            .read_at(&mut [0; 4096], block * 4096)
            .unwrap();
    }
    kill(Pid::from_raw(trace.id() as i32), Signal::SIGINT).unwrap();
    let recorded: Value =
        serde_json::from_slice(&trace.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(recorded, serde_json::json!({"reads": 3000, "dropped": 0}));
    assert_eq!(
        fs::read_to_string(site.path("t.csv"))
            .unwrap()
            .lines()
            .count(),
        3001
    );

    let mut sim = site.command(
        &artefact("frcache-bench"),
        "sim --blocks 100 --json --trace t.csv",
    );
    let simulated: Value = serde_json::from_str(&succeed(&mut sim)).unwrap();
    for name in names {
        let tenants = simulated["tenants"].as_array().unwrap();
        let tenant = tenants
            .iter()
            .find(|tenant| tenant["name"] == name)
            .unwrap();
        let real = site.daemon.tenant(name).counts;
        assert_eq!(tenant["reads"], real.reads);
        assert!(
            (ratio(&tenant["effective_hit_ratio"]) - real.effective_hit_ratio).abs() < 0.01,
            "{tenant} {real:?}"
        );
    }

    eventually("direct hits again", || {
        read_blocks(&clients[0], &paths[0], [0, 0]);
        site.daemon.tenant(names[0]).direct_hits > 0
    });
    eventually("the trace's end", || {
        site.ctl("trace --duration 10ms")
            .output()
            .unwrap()
            .status
            .success()
    });
    assert!(site.refused("trace --output t.csv", 1).contains("--force"));
}
