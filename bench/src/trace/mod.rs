//! Streams the reads of a trace, in any of the formats that docs/simulator.md lists.

mod csv;
mod fields;
mod format;
mod lines;
pub mod swim;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fs::File;
use std::io::{Cursor, Read};
use std::num::NonZeroU64;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use frcache_policy::{BlockKey, FileId, TenantId};

use crate::workload::Access;
use format::Format;
use lines::Lines;

/// The most blocks that one line may read. More is a mistake, and would take hours.
const MAX_RUN_BLOCKS: u64 = 1 << 24;

/// What a trace does not say of itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The size of a block, for the formats that count bytes. Each has a default.
    pub block_bytes: Option<NonZeroU64>,
    /// How many tenants a SWIM workload's jobs are dealt to, in turn. 0 means one.
    pub swim_tenants: u16,
}

/// What one line reads: blocks in a row.
struct Run<'a> {
    tenant: Cow<'a, str>,
    file: Cow<'a, str>,
    first: u64,
    count: u64,
    spurious: bool,
}

impl Run<'_> {
    /// A run in a trace that has one tenant and one file.
    fn of_blocks(first: u64, count: u64) -> Self {
        Self {
            tenant: "user1".into(),
            file: "data".into(),
            first,
            count,
            spurious: false,
        }
    }
}

/// Numbers names in the order in which they first appear.
#[derive(Default)]
struct Names {
    names: Vec<String>,
    numbers: foldhash::HashMap<String, usize>,
    last: usize,
}

impl Names {
    fn number(&mut self, name: &str, what: &str, limit: usize) -> Result<usize> {
        if self.names.get(self.last).is_some_and(|last| last == name) {
            return Ok(self.last);
        }
        self.last = self.numbers.get(name).copied().unwrap_or(self.names.len());
        if self.last == self.names.len() {
            ensure!(self.last < limit, "there are more than {limit} {what}");
            self.names.push(name.into());
            self.numbers.insert(name.into(), self.last);
        }
        Ok(self.last)
    }
}

/// The block reads of a trace, in order. Tenants and files are numbered as they appear.
pub struct Trace {
    name: String,
    lines: Lines,
    format: Format,
    options: Options,
    /// Whether the current line has still to be parsed.
    unparsed: bool,
    tenants: Names,
    files: Names,
    /// The next read of the current line, and how many it has left.
    run: Option<(Access, u64)>,
}

impl Trace {
    /// Opens the trace at `path`.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        Self::new(name, file, options)
    }

    /// Reads a trace from `input`, which errors call `name`.
    pub fn new(name: String, input: impl Read + 'static, options: &Options) -> Result<Self> {
        let mut lines = Lines::new(Box::new(input)).with_context(|| name.clone())?;
        let (format, unparsed) = Format::detect(&mut lines).with_context(|| name.clone())?;
        let (tenants, files) = Default::default();
        Ok(Self {
            name,
            lines,
            format,
            options: *options,
            unparsed,
            tenants,
            files,
            run: None,
        })
    }

    /// The names of the tenants seen so far, in the order of their ids.
    pub fn tenants(&self) -> &[String] {
        &self.tenants.names
    }

    /// How many writes and trims have been passed over so far.
    pub fn skipped_writes(&self) -> u64 {
        match self.format {
            Format::Iolog { writes, .. } => writes,
            _ => 0,
        }
    }

    /// The first read of the next line that has any, and how many it has.
    fn next_run(&mut self) -> Result<Option<(Access, u64)>> {
        while std::mem::take(&mut self.unparsed) || self.lines.advance()? {
            if let Some(run) = self.parse_line().with_context(|| self.lines.place())? {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    fn parse_line(&mut self) -> Result<Option<(Access, u64)>> {
        let run = self.format.parse(self.lines.line(), &self.options)?;
        let Some(run) = run.filter(|run| run.count > 0) else {
            return Ok(None);
        };
        ensure!(
            run.count <= MAX_RUN_BLOCKS,
            "it reads {} blocks, and a line may read {MAX_RUN_BLOCKS}",
            run.count
        );
        ensure!(
            run.first <= BlockKey::BLOCK_LIMIT - run.count,
            "it reads past block {}, the last that a file can have",
            BlockKey::BLOCK_LIMIT - 1
        );
        let tenant = TenantId(
            self.tenants
                .number(&run.tenant, "tenants", TenantId::LIMIT)? as u16,
        );
        let file = FileId(
            self.files
                .number(&run.file, "files", FileId::LIMIT as usize)? as u32,
        );
        let key = BlockKey::new(file, run.first);
        Ok(Some((
            Access {
                tenant,
                key,
                spurious: run.spurious,
            },
            run.count,
        )))
    }
}

impl Iterator for Trace {
    type Item = Result<Access>;

    fn next(&mut self) -> Option<Result<Access>> {
        let (access, left) = match self.run.take() {
            Some(run) => run,
            None => match self.next_run() {
                Ok(run) => run?,
                Err(error) => return Some(Err(error.context(self.name.clone()))),
            },
        };
        if left > 1 {
            let key = BlockKey::new(access.key.file(), access.key.block() + 1);
            self.run = Some((Access { key, ..access }, left - 1));
        }
        Some(Ok(access))
    }
}

/// Reads `bytes` as a trace and counts its block reads, a line at a time. No input may make this
/// panic or hang: it is the entry point for fuzzing.
pub fn count_reads(bytes: &[u8]) -> Result<u64> {
    let mut trace = Trace::new(
        "input".into(),
        Cursor::new(bytes.to_vec()),
        &Options::default(),
    )?;
    let mut reads = 0;
    while let Some((_, count)) = trace.next_run()? {
        reads += count;
    }
    Ok(reads)
}
