use serde_json::{Value, json};

use crate::{assert_refused, bench, feed, json, number, public_trace, stdout, text};

/// The workload of FairRide's section 7.1, in which the second tenant cheats.
pub const CHEATER: &str =
    "--workload zipf:0.9,blocks=1000,shared=0.5 --workload zipf:0.9,blocks=1000,shared=0.5,cheat=4";

fn miss_ratios(run: &Value) -> Vec<f64> {
    let tenants = run["tenants"].as_array().unwrap();
    tenants
        .iter()
        .map(|tenant| 1.0 - number(&tenant["effective_hit_ratio"]))
        .collect()
}

#[test]
fn a_small_trace_is_counted_exactly() {
    let trace = "tenant,file,block,spurious\na,f,0\nb,f,0\nb,f,0\nb,f,1,1\nb,f,1\n";
    let output = feed(&mut bench("sim --trace - --blocks 9 --json"), trace);
    let report: Value = serde_json::from_str(&stdout(output)).unwrap();
    let expected = json!([
        {"name": "a", "reads": 1, "hits": 0, "delayed": 0, "flash_hits": 0, "misses": 1,
         "effective_hit_ratio": 0.0, "spurious_reads": 0},
        {"name": "b", "reads": 3, "hits": 2, "delayed": 1, "flash_hits": 0, "misses": 0,
         "effective_hit_ratio": 2.5 / 3.0, "spurious_reads": 1},
    ]);
    assert_eq!(report["tenants"], expected);
}

#[test]
fn lru_gives_the_published_hits_on_the_public_traces() {
    for (name, blocks, reads, hits) in [
        ("OLTP.lis", 1000, 914_145, 300_122),
        ("P3.lis", 32_768, 3_912_296, 139_485),
        ("multi2.trace", 600, 26_311, 9_769),
        ("sprite.trace", 800, 133_996, 118_650),
    ] {
        let Some(trace) = public_trace(name) else {
            return;
        };
        let report =
            json(bench(&format!("sim --blocks {blocks} --replacement lru --trace")).arg(trace));
        let tenant = &report["tenants"][0];
        assert_eq!(
            (&tenant["reads"], &tenant["hits"]),
            (&json!(reads), &json!(hits)),
            "{name}"
        );
    }
}

#[test]
fn policies_side_by_side_give_the_figures_of_section_7_1() {
    let flags = "--blocks 600 --replacement lru --reads 300000 --warm-up 20000";
    let report = json(&mut bench(&format!(
        "sim {CHEATER} {flags} --sharing max-min,fairride,blocking"
    )));
    let expected = [[0.273, 0.212], [0.281, 0.273], [0.281, 0.273]];
    for (index, expected) in expected.iter().enumerate() {
        let found = miss_ratios(&report["runs"][index]);
        assert!(
            (0..2).all(|t| (found[t] - expected[t]).abs() < 0.01),
            "{found:?} for {expected:?}"
        );
    }
    let insistent = json(&mut bench(&format!(
        "sim {CHEATER} {flags} --sharing blocking --attempts 20"
    )));
    assert!(
        miss_ratios(&insistent)[1] < 0.23,
        "asking again should defeat blocking"
    );
}

#[test]
fn a_generated_workload_and_its_trace_give_the_same_table() {
    let trace = text(&mut bench(&format!(
        "generate {CHEATER} --reads 2000 --seed 3"
    )));
    let flags = "--blocks 600 --sharing fairride,vcg --replacement lru";
    let mut rows = [
        text(&mut bench(&format!(
            "sim {CHEATER} --reads 2000 --seed 3 {flags}"
        ))),
        stdout(feed(&mut bench(&format!("sim --trace - {flags}")), &trace)),
    ]
    .map(|table| {
        table
            .lines()
            .skip(4)
            .map(|row| row.rsplit(' ').next().unwrap().to_owned())
            .collect::<Vec<_>>()
    });
    assert_eq!(rows[0].len(), 2);
    assert_eq!(std::mem::take(&mut rows[0]), rows[1]);
}

#[test]
fn all_runs_every_pair_of_policies() {
    let report = json(&mut bench(&format!(
        "sim {CHEATER} --reads 500 --blocks 50 --sharing all --replacement all"
    )));
    let pairs = frcache_policy::Sharing::ALL.len() * frcache_policy::Replacement::ALL.len();
    assert_eq!(report["runs"].as_array().unwrap().len(), pairs);
}

#[test]
fn weights_divide_the_cache_under_every_enforcement() {
    for enforcement in ["per-node", "naive", "optimised"] {
        let report = json(&mut bench(&format!(
            "sim --workload uniform,blocks=2000 --workload uniform,blocks=2000 --tenant user2,weight=3 \
             --blocks 800 --reads 60000 --warm-up 10000 --nodes 4 --enforcement {enforcement}"
        )));
        let found = miss_ratios(&report);
        assert!(
            (found[0] - 0.9).abs() < 0.015 && (found[1] - 0.7).abs() < 0.015,
            "{enforcement}: {found:?}"
        );
    }
}

#[test]
fn a_mistake_gets_one_line_that_names_it() {
    let load = "--workload scan,blocks=5 --reads 9";
    for (args, words) in [
        ("sim --blocks 5".into(), "--trace"),
        (
            "sim --blocks 5 --trace /no/such/file".into(),
            "cannot open /no/such/file",
        ),
        ("sim --blocks 5 --trace /".into(), "directory"),
        ("sim --blocks 5 --trace /dev/null".into(), "no reads"),
        ("sim --blocks 5 --trace /dev/zero".into(), "line 1"),
        (format!("sim {load} --blocks 0"), "--blocks"),
        (
            format!("sim {load} --blocks 5 --sharing fastest"),
            "fairride",
        ),
        (
            format!("sim {load} --blocks 5 --knob sigma=2"),
            "from 0 to 1",
        ),
        (
            format!("sim {load} --blocks 5 --tenant nobody,weight=2"),
            "`nobody`",
        ),
        (format!("sim {load} --blocks 5 --warm-up 9"), "warm-up"),
        (format!("sim {load} --blocks 5 --nodes 6"), "--nodes"),
    ] {
        assert_refused(&bench(&args).output().unwrap(), words);
    }
    assert_refused(
        &feed(&mut bench("sim --blocks 5 --trace -"), "1\n\n2x\n"),
        "line 3",
    );
}
