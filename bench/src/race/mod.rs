//! Runs several contenders on the same reads, in turns, so that each meets the same machine.
//!
//! A turn has two halves. The first gives throughput and CPU time, and reads the clock only now and
//! then. The second checks every byte for a while, and then times each read for the percentiles.

mod arena;
mod cached;
mod driver;
mod in_process;
mod offsets;
mod peer;
mod uring;
mod witness;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::unistd::Pid;

pub use arena::{Arena, memory_needed};
pub use cached::{Handle, room_for};
pub use driver::{Blocking, Driver, End, Mode};
pub use offsets::Offsets;
pub use peer::{Entry, Peer, Store};
pub use witness::{Way, Witness};

use crate::measure::{Latencies, Percentiles, cpu, median};
use crate::table;
use offsets::Cursor;
use witness::Evidence;

/// About how long a turn lasts: far longer than caches take to warm, shorter than most disturbances.
const TURN: Duration = Duration::from_millis(100);

const MIN_ROUNDS: u32 = 3;

/// Long enough for a worker to finish and fall asleep, after which its CPU time is exact.
const SETTLE: Duration = Duration::from_millis(3);

/// A way of reading, with a driver for each of its threads.
pub struct Contender<'a> {
    /// What errors call it.
    pub name: String,
    /// One for each thread.
    pub drivers: Vec<Box<dyn Driver + 'a>>,
    /// Who checks that it read as it says.
    pub witness: Witness<'a>,
}

/// How a contender did.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Score {
    /// All its threads together, in the median round.
    pub reads_per_second: f64,
    /// Of single reads, from submission to completion.
    #[serde(flatten)]
    pub latency: Percentiles,
    /// The CPU time of a read, the daemon's included, in the median round.
    pub cpu_ns: f64,
    /// The daemon's part of that.
    pub daemon_cpu_ns: f64,
    /// How many reads were made and checked.
    pub reads: u64,
    /// The part of them that took the path that the contender is named for.
    pub on_path: f64,
    /// The part of them that were direct hits which outran the worker, and so cost it nothing.
    pub unlogged: f64,
}

impl Score {
    /// The titles of [`cells`](Self::cells).
    pub const TITLES: [&str; 6] = ["reads/s", "each", "p50", "p99", "p99.9", "CPU each"];

    /// The time from one read to the next.
    pub fn ns(&self) -> f64 {
        1e9 / self.reads_per_second
    }

    /// How many times as fast as `other` this is.
    pub fn speed_over(&self, other: &Self) -> f64 {
        self.reads_per_second / other.reads_per_second
    }

    /// A warning, if `entry` owes part of this score to bookkeeping that was not done.
    pub fn caveat(&self, entry: Entry) -> Option<String> {
        let part = table::percent(self.unlogged);
        (self.unlogged >= 0.01).then(|| format!("{entry}: {part} of the hits outran the worker, and the policy did not hear of them."))
    }

    /// Its figures as cells of a table.
    pub fn cells(&self) -> [String; 6] {
        let [p50, p99, p999] = self.latency.cells();
        let rate = table::count(self.reads_per_second as u64);
        [
            rate,
            table::nanos(self.ns()),
            p50,
            p99,
            p999,
            table::nanos(self.cpu_ns),
        ]
    }
}

/// What is gathered of one contender over the rounds.
#[derive(Default)]
struct Record {
    rates: Vec<f64>,
    cpu_ns: Vec<f64>,
    daemon_cpu_ns: Vec<f64>,
    /// One for each thread.
    latencies: Vec<Latencies>,
    reads: u64,
    evidence: Evidence,
}

/// The reads of a race, and how long each contender has for them.
pub struct Race<'a> {
    offsets: &'a Offsets,
    /// Shared by all contenders, so that none rereads what the last has just brought near.
    position: usize,
    rounds: u32,
    turn: Duration,
}

impl<'a> Race<'a> {
    /// A race that gives each contender `time` in all.
    pub fn new(offsets: &'a Offsets, time: Duration) -> Self {
        let rounds = (time.div_duration_f64(TURN).round() as u32).max(MIN_ROUNDS);
        Self {
            offsets,
            position: 0,
            rounds,
            turn: time / rounds,
        }
    }

    /// Has each contender read as fast as it can.
    pub fn run(&mut self, contenders: &mut [Contender]) -> Result<Vec<Score>> {
        self.in_turns(contenders, Self::flat_out)
    }

    /// Has each contender start `rate` reads a second, however long the earlier ones took. The
    /// client spins between reads, so of the CPU times only the daemon's means anything.
    pub fn run_at(&mut self, rate: u32, contenders: &mut [Contender]) -> Result<Vec<Score>> {
        let (every, turn) = (Duration::from_secs(1) / rate, self.turn);
        self.in_turns(contenders, |race, contender, record| {
            race.counting_cpu(contender, record, |driver, cursor, latencies| {
                let start = Instant::now();
                let reads = driver.lap(cursor, End::After(turn), Mode::Paced(every, latencies))?;
                Ok((reads, reads as f64 / start.elapsed().as_secs_f64()))
            })
        })
    }

    fn in_turns(
        &mut self,
        contenders: &mut [Contender],
        turn: impl Fn(&mut Self, &mut Contender, &mut Record) -> Result<()>,
    ) -> Result<Vec<Score>> {
        let _pinned = cpu::pin(0)?;
        let mut records: Vec<Record> = contenders.iter().map(|_| Record::default()).collect();
        for round in 0..self.rounds as usize {
            for place in 0..contenders.len() {
                let index = (place + round) % contenders.len();
                let (contender, record) = (&mut contenders[index], &mut records[index]);
                record
                    .latencies
                    .resize_with(contender.drivers.len(), Latencies::default);
                let before = contender.witness.look()?;
                turn(self, contender, record).with_context(|| contender.name.clone())?;
                record.evidence.add(before, contender.witness.look()?);
            }
        }
        (contenders.iter().zip(records))
            .map(|(contender, record)| {
                self.score(contender, record)
                    .with_context(|| contender.name.clone())
            })
            .collect()
    }

    fn flat_out(&mut self, contender: &mut Contender, record: &mut Record) -> Result<()> {
        let turn = self.turn;
        let part = |fraction| End::After(turn.mul_f64(fraction));
        self.counting_cpu(contender, record, |driver, cursor, _| {
            let lead_in = driver.lap(cursor, part(0.1), Mode::Plain)?;
            let start = Instant::now();
            let reads = driver.lap(cursor, part(0.5), Mode::Plain)?;
            Ok((
                lead_in + reads,
                reads as f64 / start.elapsed().as_secs_f64(),
            ))
        })?;
        self.on_threads(contender, record, |driver, cursor, latencies| {
            let verified = driver.lap(cursor, part(0.1), Mode::Verify)?;
            Ok((
                verified + driver.lap(cursor, part(0.3), Mode::Timed(latencies))?,
                0.0,
            ))
        })?;
        Ok(())
    }

    fn counting_cpu(
        &mut self,
        contender: &mut Contender,
        record: &mut Record,
        work: impl Work,
    ) -> Result<()> {
        let times =
            |witness: &Witness| anyhow::Ok((witness.daemon_time()?, cpu::time(Pid::this())?));
        let before = times(&contender.witness)?;
        let (reads, rate) = self.on_threads(contender, record, work)?;
        let after = times(&contender.witness)?;
        let (daemon, own) = (after.0 - before.0, after.1 - before.1);
        record.rates.push(rate);
        record
            .cpu_ns
            .push((daemon + own).as_nanos() as f64 / reads as f64);
        record
            .daemon_cpu_ns
            .push(daemon.as_nanos() as f64 / reads as f64);
        Ok(())
    }

    /// Runs `work` with each driver at once, the first on this thread, and adds up the results.
    fn on_threads(
        &mut self,
        contender: &mut Contender,
        record: &mut Record,
        work: impl Work,
    ) -> Result<(u64, f64)> {
        let (offsets, position) = (self.offsets, self.position);
        let apart = offsets.cycle() / contender.drivers.len();
        let run = |(thread, (driver, latencies)): (
            usize,
            (&mut Box<dyn Driver + '_>, &mut Latencies),
        )| {
            let _pinned = cpu::pin(thread)?;
            work(
                driver.as_mut(),
                &mut offsets.cursor(position + thread * apart),
                latencies,
            )
        };
        let mut lanes = contender
            .drivers
            .iter_mut()
            .zip(&mut record.latencies)
            .enumerate();
        let first = lanes.next().context("it has no threads")?;
        let results = std::thread::scope(|scope| {
            // A thread born on this thread's core would wait there for its first time slice.
            let everywhere = cpu::unpin()?;
            let others: Vec<_> = lanes.map(|lane| scope.spawn(|| run(lane))).collect();
            drop(everywhere);
            let joined = others.into_iter().map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            [run(first)]
                .into_iter()
                .chain(joined)
                .collect::<Result<Vec<_>>>()
        })?;
        std::thread::sleep(SETTLE);
        let reads = results.iter().map(|result| result.0);
        self.position += reads.clone().max().unwrap_or(0) as usize;
        record.reads += reads.clone().sum::<u64>();
        Ok((reads.sum(), results.iter().map(|result| result.1).sum()))
    }

    fn score(&self, contender: &Contender, record: Record) -> Result<Score> {
        let mut latencies = Latencies::default();
        record
            .latencies
            .iter()
            .for_each(|thread| latencies.add(thread));
        Ok(Score {
            reads_per_second: median(record.rates),
            latency: latencies.percentiles(),
            cpu_ns: median(record.cpu_ns),
            daemon_cpu_ns: median(record.daemon_cpu_ns),
            reads: record.reads,
            unlogged: record
                .evidence
                .unlogged(record.reads, self.offsets.read_bytes()),
            on_path: contender.witness.judge(
                record.evidence,
                record.reads,
                self.offsets.read_bytes(),
            )?,
        })
    }
}

/// One thread's part of a turn. It gives how many reads it made, and how many a second.
trait Work: Fn(&mut dyn Driver, &mut Cursor, &mut Latencies) -> Result<(u64, f64)> + Sync {}

impl<F: Fn(&mut dyn Driver, &mut Cursor, &mut Latencies) -> Result<(u64, f64)> + Sync> Work for F {}

impl Arena<'_> {
    /// Races `entries` for `time` each, and gives their scores in the same order.
    pub fn race(&self, entries: &[Entry], offsets: &Offsets, time: Duration) -> Result<Vec<Score>> {
        Race::new(offsets, time).run(&mut self.contenders(entries, offsets)?)
    }

    /// `entries`, ready to read at `offsets`.
    pub fn contenders(&self, entries: &[Entry], offsets: &Offsets) -> Result<Vec<Contender<'_>>> {
        entries
            .iter()
            .map(|&entry| self.contender(entry, offsets.read_bytes()))
            .collect()
    }
}
