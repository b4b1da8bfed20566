//! A deterministic simulation: the real workers and file states, with everything around them seeded.
//!
//! Each party is a task that yields wherever a real one could be preempted, and [`schedule`] picks
//! who goes next. [`model`] knows which bytes a read may return. docs/testing.md says how to run it.

mod client;
mod control;
mod lane;
mod machine;
mod mischief;
mod model;
mod plan;
mod reads;
mod schedule;
mod tally;
mod world;
mod writes;

use std::env;
use std::ops::Range;

use tally::Tally;

/// Every sharing policy, with one shard and two, with flash and without, so many times over.
const USUAL_SEEDS: Range<u64> = 0..8 * plan::SHAPES;

/// What the usual seeds must all have come across, or they prove little.
const EXPECTED: &[&str] = &[
    "direct blocks",
    "direct copies overtaken",
    "ring reads served",
    "read-aheads",
    "delayed blocks",
    "delays timed",
    "delays served ahead",
    "flash hits",
    "writes committed",
    "gives taken",
    "notices",
    "notices given up",
    "files forgotten",
    "solutions",
    "origin errors",
    "short origin reads",
    "late origin reads",
    "flash errors",
    "corrupt flash blocks",
    "deaths",
    "hang-ups",
    "lapses",
    "overdue announcements",
    "changes around frcache",
];

fn number(text: &str) -> u64 {
    text.trim()
        .parse()
        .unwrap_or_else(|_| panic!("{text:?} is not a seed"))
}

#[test]
fn no_fault_makes_a_read_wrong_or_the_accounts_disagree() {
    if let Ok(seed) = env::var("FRCACHE_SEED") {
        return println!("{}", world::run(number(&seed), true));
    }
    let campaign = env::var("FRCACHE_SEEDS").ok().map(|range| {
        let (first, end) = range.split_once("..").expect("FRCACHE_SEEDS is FIRST..END");
        number(first)..number(end)
    });
    let mut total = Tally::default();
    for seed in campaign.clone().unwrap_or(USUAL_SEEDS) {
        total.merge(&world::run(seed, false));
    }
    println!("{total}");
    if campaign.is_none() {
        for what in EXPECTED {
            assert!(total.get(what) > 0, "there were no {what}");
        }
    }
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    for seed in (0..plan::SHAPES).step_by(3) {
        assert_eq!(world::run(seed, false), world::run(seed, false));
    }
}
