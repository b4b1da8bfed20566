//! One client process: it reads, perhaps writes, and checks all that it reads.

use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use frcache::{Client, File, Stats};

use super::data::{ARCHIVES, CELL_BYTES, CELLS, Data, MAX_LOG_BYTES, TABLES};
use super::ledger::{Books, Ledger, Tally};
use super::{Args, CLIENTS, Seat, WRITERS, socket};
use crate::BLOCK_BYTES;
use crate::scratch::Content;

/// A writer has this many cells in a row, and then comes the next writer.
const RUN_CELLS: usize = 4;

const BATCH_DEPTH: usize = 8;

/// Steps come in bursts, so that they meet other clients' even at a low rate.
const BURST_STEPS: u32 = 16;

struct Actor<'a> {
    seat: Seat,
    folder: &'a Path,
    books: &'a Books,
    tally: &'a Tally,
    client: Client,
    /// In the order of [`Data::all`].
    files: Vec<File>,
    random: Rng,
    reported: Stats,
}

pub fn run(args: &Args, seat: Seat, folder: &Path) -> Result<()> {
    let books = Ledger::open(folder)?;
    let tally = &books.tallies[seat.0];
    let client = (Client::builder().socket(socket(folder)))
        .tenant(seat.tenant())
        .direct(seat.is_direct())
        .connect();
    let mut actor = Actor {
        seat,
        folder,
        books: &books,
        tally,
        client,
        files: Vec::new(),
        random: Rng::with_seed(args.seed),
        reported: Stats::default(),
    };
    actor.files = Data::all()
        .map(|data| actor.open(data))
        .collect::<Result<_>>()?;
    if seat.writes() {
        // The last writer in this seat may have died in the middle of an append.
        actor.empty_log()?;
    }
    let burst = Duration::from_secs(1) * BURST_STEPS * CLIENTS as u32 / args.rate;
    while books.closing.load(SeqCst) == 0 {
        let start = Instant::now();
        for _ in 0..BURST_STEPS {
            actor.step()?;
            actor.report();
        }
        let pause = burst.mul_f64(2.0 * actor.random.f64());
        std::thread::sleep(pause.saturating_sub(start.elapsed()));
    }
    Ok(())
}

impl Actor<'_> {
    fn open(&self, data: Data) -> Result<File> {
        let writes = self.seat.writes() && !matches!(data, Data::Archive(_));
        let file = (fs::File::options().read(true).write(writes)).open(data.path(self.folder))?;
        Ok(self.client.adopt(file))
    }

    fn step(&mut self) -> Result<()> {
        match self.random.u32(..1000) {
            0..2 => self.use_a_passing_file(),
            2..12 => {
                let (data, ..) = self.pick();
                self.files[data.index()] = self.open(data)?;
                Ok(())
            }
            12..20 => self.scan(),
            20..60 => self.read_a_batch(),
            60..260 if self.seat.writes() => self.overwrite(),
            260..340 if self.seat.writes() => self.append(),
            _ => {
                let (data, offset, len) = self.pick();
                self.read(data, offset, len)
            }
        }
    }

    fn report(&mut self) {
        let (now, tally) = (self.client.stats(), self.tally);
        let last = std::mem::replace(&mut self.reported, now);
        tally.direct.fetch_add(now.direct - last.direct, Relaxed);
        tally.ring.fetch_add(now.ring - last.ring, Relaxed);
        tally.kernel.fetch_add(now.kernel - last.kernel, Relaxed);
        tally.steps.fetch_add(1, Relaxed);
    }

    /// A number below `limit`, most often a small one: a stale block shows only if it is read again.
    fn skewed(&mut self, limit: u64) -> u64 {
        (self.random.f64().powi(4) * limit as f64) as u64
    }

    fn pick(&mut self) -> (Data, u64, usize) {
        let data = match self.random.u32(..10) {
            0..4 => Data::Archive(self.random.usize(..ARCHIVES)),
            4..9 => Data::Table(self.random.usize(..TABLES)),
            _ => Data::Log(self.random.usize(..WRITERS)),
        };
        let offset = match data {
            Data::Log(log) => (self.books.logs[log].bytes.finished.load(SeqCst))
                .saturating_sub(self.skewed(MAX_LOG_BYTES)),
            _ => self.skewed(data.bytes() + BLOCK_BYTES),
        };
        match self.random.u32(..100) {
            0 => (data, offset, self.random.usize(1..300_000)),
            1..50 => (data, offset, self.random.usize(1..10_000)),
            _ => (data, offset - offset % BLOCK_BYTES, BLOCK_BYTES as usize),
        }
    }

    fn read(&self, data: Data, offset: u64, len: usize) -> Result<()> {
        let mut buf = vec![0; len];
        let before = data.before(self.books, offset, len);
        let count = self.files[data.index()].read_at(&mut buf, offset)?;
        let checked = before.check(self.books, len, &buf[..count])?;
        self.tally.checked_bytes.fetch_add(checked as u64, Relaxed);
        Ok(())
    }

    /// Reads in sequence, which sets read-ahead off.
    fn scan(&mut self) -> Result<()> {
        let (data, offset, _) = self.pick();
        (0..16).try_for_each(|step| self.read(data, offset + step * 8192, 8192))
    }

    fn read_a_batch(&mut self) -> Result<()> {
        let reads: Vec<_> = (0..BATCH_DEPTH).map(|_| self.pick()).collect();
        let mut batch = self.client.batch(BATCH_DEPTH)?;
        let mut befores = Vec::new();
        for (&(data, offset, len), tag) in reads.iter().zip(0..) {
            befores.push(data.before(self.books, offset, len));
            let queued = batch.submit(&self.files[data.index()], vec![0; len], offset, tag);
            ensure!(queued.is_ok(), "a batch was full before its depth");
        }
        for _ in 0..BATCH_DEPTH {
            let done = batch.wait().context("a batch lost a read")?;
            let (before, read) = (&befores[done.tag as usize], &done.buf[..done.result?]);
            let checked = (before.check(self.books, done.buf.len(), read)).context("in a batch")?;
            self.tally.checked_bytes.fetch_add(checked as u64, Relaxed);
        }
        Ok(())
    }

    fn overwrite(&mut self) -> Result<()> {
        let table = self.random.usize(..TABLES);
        let run = self.skewed((CELLS / RUN_CELLS / WRITERS) as u64) as usize;
        let run_start = (run * WRITERS + self.seat.0) * RUN_CELLS;
        let first = run_start + self.random.usize(..RUN_CELLS);
        let cells =
            &self.books.tables[table][first..self.random.usize(first..run_start + RUN_CELLS) + 1];
        let (data, offset) = (Data::Table(table), first as u64 * CELL_BYTES);
        let mut bytes = vec![0; cells.len() * CELL_BYTES as usize];
        let parts =
            (bytes.chunks_mut(CELL_BYTES as usize)).zip((offset..).step_by(CELL_BYTES as usize));
        for (cell, (part, at)) in cells.iter().zip(parts) {
            let version = cell.started.fetch_add(1, SeqCst) + 1;
            data.content(version).fill(at, part);
        }
        self.wrote(self.files[data.index()].write_at(&bytes, offset)?, &bytes)?;
        for cell in cells {
            cell.finished.store(cell.started.load(SeqCst), SeqCst);
        }
        self.read(data, offset, bytes.len())
    }

    fn append(&mut self) -> Result<()> {
        let (data, log) = (Data::Log(self.seat.0), &self.books.logs[self.seat.0]);
        let mut bytes = vec![0; self.random.usize(1..6000)];
        let offset = log.bytes.finished.load(SeqCst);
        let end = offset + bytes.len() as u64;
        if end > MAX_LOG_BYTES {
            return self.empty_log();
        }
        (data.content(log.round.load(SeqCst))).fill(offset, &mut bytes);
        log.bytes.started.store(end, SeqCst);
        self.wrote(self.files[data.index()].append(&bytes)?, &bytes)?;
        log.bytes.finished.store(end, SeqCst);
        Ok(())
    }

    fn empty_log(&self) -> Result<()> {
        let log = &self.books.logs[self.seat.0];
        log.round.fetch_or(1, SeqCst);
        self.files[Data::Log(self.seat.0).index()].set_len(0)?;
        log.bytes.finished.store(0, SeqCst);
        log.bytes.started.store(0, SeqCst);
        log.round.fetch_add(1, SeqCst);
        Ok(())
    }

    fn wrote(&self, count: usize, bytes: &[u8]) -> Result<()> {
        ensure!(count == bytes.len(), "a write was short; is the disk full?");
        self.tally.writes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Makes a file around frcache, reads it and deletes it. The next is likely to get its inode.
    fn use_a_passing_file(&mut self) -> Result<()> {
        let path = self.folder.join(format!("passing-{}", self.seat.0));
        let (mut written, mut read) = ([0; 10_000], [0; 10_001]);
        Content::new(self.random.u64(..)).fill(0, &mut written);
        fs::write(&path, written)?;
        let count = self.client.open(&path)?.read_at(&mut read, 0)?;
        ensure!(read[..count] == written, "wrong bytes in a new file");
        Ok(fs::remove_file(path)?)
    }
}
