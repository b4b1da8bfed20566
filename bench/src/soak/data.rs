//! The files of a soak, and what a read of each may return.

use std::fs::File;
use std::io::Write;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, bail, ensure};

use super::WRITERS;
use super::ledger::Books;
use crate::scratch::Content;

pub const ARCHIVES: usize = 2;
pub const TABLES: usize = 2;
pub const CELLS: usize = 1024;

/// It ends inside a block.
const ARCHIVE_BYTES: u64 = (6 << 20) + 1234;

/// No divisor of a block, so that different writers meet within one.
pub const CELL_BYTES: u64 = 1496;

pub const MAX_LOG_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Data {
    /// Never written, and so kept on flash across restarts.
    Archive(usize),
    /// Overwritten in place by every writer, each in cells of its own.
    Table(usize),
    /// Appended to and emptied by one writer.
    Log(usize),
}

/// What was sure to be in a file when a read began.
pub struct Before {
    data: Data,
    offset: u64,
    /// A table's versions for the cells read, or a log's round and length.
    floors: Vec<u64>,
}

impl Data {
    pub fn all() -> impl Iterator<Item = Self> {
        ((0..ARCHIVES).map(Self::Archive))
            .chain((0..TABLES).map(Self::Table))
            .chain((0..WRITERS).map(Self::Log))
    }

    /// Its place in [`Self::all`].
    pub fn index(self) -> usize {
        match self {
            Self::Archive(number) => number,
            Self::Table(number) => ARCHIVES + number,
            Self::Log(number) => ARCHIVES + TABLES + number,
        }
    }

    pub fn path(self, folder: &Path) -> PathBuf {
        folder.join(self.name())
    }

    fn name(self) -> String {
        match self {
            Self::Archive(number) => format!("archive-{number}"),
            Self::Table(number) => format!("table-{number}"),
            Self::Log(number) => format!("log-{number}"),
        }
    }

    /// The longest that it gets.
    pub fn bytes(self) -> u64 {
        match self {
            Self::Archive(_) => ARCHIVE_BYTES,
            Self::Table(_) => CELLS as u64 * CELL_BYTES,
            Self::Log(_) => MAX_LOG_BYTES,
        }
    }

    pub fn content(self, version: u64) -> Content {
        Content::new(version << 8 | self.index() as u64)
    }

    pub fn create(self, folder: &Path) -> Result<()> {
        let mut bytes = match self {
            Self::Log(_) => Vec::new(),
            _ => vec![0; self.bytes() as usize],
        };
        self.content(0).fill(0, &mut bytes);
        let mut file = File::create(self.path(folder))?;
        file.write_all(&bytes)?;
        Ok(file.sync_all()?)
    }

    /// To be called before a read of `len` bytes starts.
    pub fn before(self, books: &Books, offset: u64, len: usize) -> Before {
        let floors = match self {
            Self::Archive(_) => Vec::new(),
            Self::Table(table) => cells(offset, len)
                .map(|cell| books.tables[table][cell].finished.load(SeqCst))
                .collect(),
            Self::Log(log) => {
                let log = &books.logs[log];
                vec![log.round.load(SeqCst), log.bytes.finished.load(SeqCst)]
            }
        };
        Before {
            data: self,
            offset,
            floors,
        }
    }
}

/// The cells of a table that a read touches.
fn cells(offset: u64, len: usize) -> Range<usize> {
    let end = (offset + len as u64).div_ceil(CELL_BYTES) as usize;
    (offset / CELL_BYTES) as usize..end.min(CELLS)
}

impl Before {
    /// Checks what a read of `asked` bytes gave. Returns how many bytes could be checked.
    pub fn check(&self, books: &Books, asked: usize, read: &[u8]) -> Result<usize> {
        let (name, offset) = (self.data.name(), self.offset);
        (self.judge(books, asked, read))
            .with_context(|| format!("reading {asked} bytes of {name} at {offset}"))
    }

    fn judge(&self, books: &Books, asked: usize, read: &[u8]) -> Result<usize> {
        let (data, offset) = (self.data, self.offset);
        let check_len = |sizes: RangeInclusive<u64>| {
            let [least, most] = [*sizes.start(), *sizes.end()]
                .map(|size| size.saturating_sub(offset).min(asked as u64) as usize);
            ensure!(
                (least..=most).contains(&read.len()),
                "wrong length: got {} bytes, where {least} to {most} were due",
                read.len()
            );
            Ok(())
        };
        match data {
            Data::Archive(_) => {
                check_len(data.bytes()..=data.bytes())?;
                data.content(0).check(offset, read)?;
            }
            Data::Table(table) => {
                check_len(data.bytes()..=data.bytes())?;
                for (cell, &floor) in cells(offset, read.len()).zip(&self.floors) {
                    let start = (cell as u64 * CELL_BYTES).max(offset);
                    let end = ((cell as u64 + 1) * CELL_BYTES - offset).min(read.len() as u64);
                    let ceiling = books.tables[table][cell].started.load(SeqCst);
                    let part = &read[(start - offset) as usize..end as usize];
                    check_versions(data, floor..=ceiling, start, part)?;
                }
            }
            Data::Log(log) => {
                let (log, round) = (&books.logs[log], self.floors[0]);
                let ceiling = log.bytes.started.load(SeqCst);
                if round % 2 == 1 || log.round.load(SeqCst) != round {
                    return Ok(0);
                }
                check_len(self.floors[1]..=ceiling)?;
                data.content(round).check(offset, read)?;
            }
        }
        Ok(read.len())
    }
}

/// Each byte must be of one of `versions`: as with `pread`, a read beside a write can be torn.
fn check_versions(
    data: Data,
    versions: RangeInclusive<u64>,
    offset: u64,
    read: &[u8],
) -> Result<()> {
    let is_of = |version, at, bytes: &[u8]| data.content(version).check(at, bytes).is_ok();
    if versions.clone().any(|version| is_of(version, offset, read)) {
        return Ok(());
    }
    let stray = (read.chunks(1).zip(offset..))
        .find(|&(byte, at)| !versions.clone().any(|version| is_of(version, at, byte)));
    let Some((_, at)) = stray else {
        return Ok(());
    };
    let rest = &read[(at - offset) as usize..];
    let sample = &rest[..rest.len().min(8)];
    match (0..*versions.start()).rfind(|&version| is_of(version, at, sample)) {
        Some(old) => bail!("lost write at offset {at}: read version {old}, not {versions:?}"),
        None => bail!("wrong byte at offset {at}: it is of none of the versions {versions:?}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::soak::ledger::Ledger;

    fn version(data: Data, version: u64, offset: u64) -> [u8; 100] {
        let mut bytes = [0; 100];
        data.content(version).fill(offset, &mut bytes);
        bytes
    }

    #[test]
    fn a_read_may_show_any_write_that_it_overlapped_and_no_earlier_one() {
        let folder = tempfile::tempdir().unwrap();
        let books = Ledger::open(folder.path()).unwrap();
        let (table, cell) = (Data::Table(1), &books.tables[1][0]);
        cell.finished.store(2, SeqCst);
        let before = table.before(&books, 5, 100);
        cell.started.store(3, SeqCst);
        let judge = |read: &[u8]| {
            before
                .check(&books, 100, read)
                .map_err(|error| format!("{error:#}"))
        };
        let mut torn = version(table, 2, 5);
        torn[37..].copy_from_slice(&version(table, 3, 5)[37..]);
        assert_eq!(judge(&torn), Ok(100));
        for (read, complaint) in [
            (&version(table, 1, 5)[..], "lost write"),
            (&version(table, 4, 5), "wrong byte"),
            (&version(Data::Table(0), 2, 5), "wrong byte"),
            (&torn[..99], "wrong length"),
        ] {
            assert!(judge(read).unwrap_err().contains(complaint));
        }
    }

    #[test]
    fn a_log_may_not_seem_shorter_than_its_finished_appends() {
        let folder = tempfile::tempdir().unwrap();
        let books = Ledger::open(folder.path()).unwrap();
        books.logs[0].bytes.finished.store(40, SeqCst);
        books.logs[0].bytes.started.store(60, SeqCst);
        let (before, bytes) = (
            Data::Log(0).before(&books, 0, 100),
            version(Data::Log(0), 0, 0),
        );
        let passes = [39, 40, 60, 61].map(|len| before.check(&books, 100, &bytes[..len]).is_ok());
        assert_eq!(passes, [false, true, true, false]);
    }
}
