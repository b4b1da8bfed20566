//! What `peers` found, as tables and as JSON.

use anyhow::Result;
use serde::{Serialize, Serializer};

use super::Work;
use crate::measure::machine::Machine;
use crate::measure::{Figure, Percentiles};
use crate::race::{Entry, Peer, Score};
use crate::table::{self, Table};
use crate::workload::Pattern;

#[derive(Serialize)]
pub struct Report {
    pub machine: Machine,
    pub hits: Vec<Heat>,
    pub misses: Vec<Heat>,
    pub fio: Option<Fio>,
    pub open_loop: Vec<Paced>,
    pub figures: Vec<Figure>,
    pub notes: Vec<String>,
}

/// Peers that took turns at the same work. Ratios are taken within one of these.
#[derive(Serialize)]
pub struct Heat {
    pub data_bytes: u64,
    pub read_bytes: u64,
    #[serde(serialize_with = "as_text")]
    pub pattern: Pattern,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub entry: Entry,
    #[serde(flatten)]
    pub score: Score,
}

/// Misses and fio's reads, which took turns.
#[derive(Serialize)]
pub struct Fio {
    pub depth: usize,
    pub fio_reads_per_second: f64,
    pub miss_reads_per_second: f64,
}

/// One peer at one fixed rate.
#[derive(Serialize)]
pub struct Paced {
    pub data_bytes: u64,
    pub rate: u32,
    pub peer: Peer,
    pub reads: u64,
    #[serde(flatten)]
    pub latency: Percentiles,
    /// The part of a core that the daemon used.
    pub daemon_cores: f64,
}

fn as_text<S: Serializer>(pattern: &Pattern, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(pattern)
}

impl Heat {
    pub fn work(&self) -> Work {
        Work {
            read_bytes: self.read_bytes,
            pattern: self.pattern,
        }
    }

    pub fn score(&self, entry: Entry) -> Option<&Score> {
        self.rows
            .iter()
            .find(|row| row.entry == entry)
            .map(|row| &row.score)
    }

    fn print(&self, what: &str, baseline: Peer) -> Result<()> {
        let [size, data] = [self.read_bytes, self.data_bytes].map(table::bytes);
        table::print(format!(
            "{what}: {size} reads of {data}, {}\n",
            self.pattern
        ))?;
        let compared = self
            .rows
            .iter()
            .any(|row| row.entry.peer == baseline)
            .then(|| format!("over {baseline}"));
        let titles = ["peer", "threads", "depth"]
            .into_iter()
            .chain(Score::TITLES)
            .chain(compared.as_deref());
        let mut table = Table::new(titles);
        for Row { entry, score } in &self.rows {
            let speed = self
                .score(Entry {
                    peer: baseline,
                    depth: 1,
                    ..*entry
                })
                .map(|base| format!("{:.2}x", score.speed_over(base)));
            let shape = [
                entry.peer.to_string(),
                entry.threads.to_string(),
                entry.depth.to_string(),
            ];
            table.row(shape.into_iter().chain(score.cells()).chain(speed));
        }
        let caveats = self
            .rows
            .iter()
            .filter_map(|row| row.score.caveat(row.entry));
        let caveats: String = caveats.map(|caveat| caveat + "\n").collect();
        Ok(table::print(format!("{table}{caveats}"))?)
    }
}

impl Report {
    pub fn print(&self, json: bool) -> Result<()> {
        if json {
            return table::print_json(self);
        }
        table::print(format!("{}\n", self.machine))?;
        self.hits
            .iter()
            .try_for_each(|heat| heat.print("Hits", Peer::Pread))?;
        self.misses
            .iter()
            .try_for_each(|heat| heat.print("Misses", Peer::ODirect))?;
        if let Some(fio) = &self.fio {
            let [theirs, ours] = [fio.fio_reads_per_second, fio.miss_reads_per_second]
                .map(|rate| table::count(rate as u64));
            table::print(format!(
                "In turns, {} in flight: fio {theirs} reads/s, misses {ours} reads/s\n",
                fio.depth
            ))?;
        }
        if let Some(first) = self.open_loop.first() {
            table::print(format!(
                "Open loop: 4 KiB reads of {}, uniform, timed from when each was due\n",
                table::bytes(first.data_bytes)
            ))?;
            let mut table = Table::new([
                "reads/s",
                "peer",
                "reads",
                "p50",
                "p99",
                "p99.9",
                "daemon's CPU",
            ]);
            for row in &self.open_loop {
                let start = [
                    table::count(row.rate.into()),
                    row.peer.to_string(),
                    table::count(row.reads),
                ];
                let daemon = (row.daemon_cores > 0.0).then(|| table::percent(row.daemon_cores));
                table.row(start.into_iter().chain(row.latency.cells()).chain(daemon));
            }
            table::print(table)?;
        }
        if !self.figures.is_empty() {
            table::print(Figure::table(&self.figures))?;
        }
        Ok(self.notes.iter().try_for_each(table::print)?)
    }
}
