//! `frcache-bench demo`: what frcache is for, shown on a real daemon in under a minute.

mod free_rider;
mod neighbour;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::BLOCK_BYTES;
use crate::daemon::{Lab, Site};
use crate::measure::machine::{self, Machine};
use crate::measure::{parse_data_size, parse_seconds, progress};
use crate::race::{Arena, Offsets, Peer, Score, memory_needed};
use crate::table::{self, Table};
use crate::workload::Pattern;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The data in which hits are timed
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_data_size)]
    data: u64,

    /// How long each kind of hit is timed
    #[arg(long, value_name = "SECONDS", default_value = "0.7", value_parser = parse_seconds)]
    seconds: Duration,

    #[command(flatten)]
    site: Site,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Hit {
    path: &'static str,
    speed_over_page_cache: f64,
    #[serde(flatten)]
    score: Score,
}

pub fn run(args: &Args) -> Result<()> {
    let lab = args.site.open()?;
    let say = |text: &dyn std::fmt::Display| {
        if args.json {
            Ok(())
        } else {
            table::print(text)
        }
    };
    let machine = Machine::this();
    say(&format!(
        "frcache on {machine}\nEvery read below goes to a real daemon or to the kernel, and its bytes are checked.\n"
    ))?;

    say(&format!(
        "1. A hit, beside the page cache: random 4 KiB reads of {}\n",
        table::bytes(args.data)
    ))?;
    let (hits, notes) = hits(args, &lab)?;
    say(&hits_table(&hits))?;
    notes
        .iter()
        .try_for_each(|note| say(&format!("{note}\n")))?;

    say(&format!("2. {}\n", neighbour::title()))?;
    let neighbour = neighbour::measure(&lab)?;
    say(&neighbour::describe(&neighbour))?;

    say(&format!("3. {}\n", free_rider::TITLE))?;
    let free_rider = free_rider::measure(&lab)?;
    say(&free_rider::describe(&free_rider))?;

    if args.json {
        table::print_json(&serde_json::json!({
            "machine": machine, "hits": hits, "neighbour": neighbour, "free_rider": free_rider, "notes": notes,
        }))?;
    }
    Ok(())
}

fn hits(args: &Args, lab: &Lab) -> Result<(Vec<Hit>, Vec<String>)> {
    let _progress = progress("timing hits");
    let paths = [
        ("page cache, pread", Peer::Pread.at_depth(1)),
        ("frcache, direct", Peer::Direct.at_depth(1)),
        ("frcache, ring", Peer::Ring.at_depth(1)),
        ("frcache, ring, 32 in flight", Peer::Ring.at_depth(32)),
    ];
    let entries = paths.map(|(_, entry)| entry);
    let peers = entries.map(|entry| entry.peer);
    machine::ensure_memory(memory_needed(&peers, args.data))?;
    let data = lab.scratch.file("data", args.data)?;
    let arena = Arena::new(lab, &data, &peers)?;
    let scores = arena.race(
        &entries,
        &Offsets::draw(Pattern::Uniform, args.data, BLOCK_BYTES),
        args.seconds,
    )?;
    let hits = (paths.iter().zip(&scores)).map(|(&(path, _), &score)| Hit {
        path,
        speed_over_page_cache: score.speed_over(&scores[0]),
        score,
    });
    Ok((hits.collect(), arena.notes))
}

fn hits_table(hits: &[Hit]) -> Table {
    let mut table = Table::new(["path", "reads/s", "each", "p99", "speed"]);
    for Hit {
        path,
        speed_over_page_cache,
        score,
    } in hits
    {
        let [rate, each, _, p99, ..] = score.cells();
        table.row([
            (*path).into(),
            rate,
            each,
            p99,
            format!("{speed_over_page_cache:.1}x"),
        ]);
    }
    table
}
