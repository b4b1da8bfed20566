//! Tells a trace's format from its first lines, and reads a line in that format.

use std::num::NonZeroU64;

use anyhow::{Context, Result, bail, ensure};

use super::fields::{self, DELIMITERS, number, words};
use super::lines::{Lines, quoted};
use super::{Options, Run, csv, swim};

/// How many lines of title may stand above a header.
const MAX_TITLE_LINES: usize = 10;

pub enum Format {
    /// One block number a line.
    Lirs,
    /// First block, block count, and two more numbers.
    Arc,
    Csv(csv::Layout),
    Swim {
        jobs: u64,
    },
    /// fio's iolog, whose version 3 starts each line with a time.
    Iolog {
        timed: bool,
        writes: u64,
    },
}

impl Format {
    /// Reads up to the first line that tells the format. True if that line is data, not a header.
    pub fn detect(lines: &mut Lines) -> Result<(Self, bool)> {
        ensure!(lines.advance()?, "it has no reads");
        if let Some(format) = Self::from_data(lines.line()) {
            return Ok((format, true));
        }
        let as_job = swim::parse(lines.line())
            .err()
            .filter(|_| lines.line().matches('\t').count() >= 6);
        let unknown = format!(
            "{}: {} starts no known format: CSV with the header tenant,file,block, \
             a fio iolog, or an ARC, LIRS or SWIM trace{}",
            lines.place(),
            quoted(lines.line()),
            as_job.map_or(String::new(), |why| format!(" (as a SWIM job, {why})"))
        );
        for _ in 0..=MAX_TITLE_LINES {
            if let Some(format) = Self::from_header(lines.line()).with_context(|| lines.place())? {
                return Ok((format, false));
            }
            if !may_be_title(lines.line()) || !lines.advance()? {
                break;
            }
        }
        bail!(unknown)
    }

    fn from_data(line: &str) -> Option<Self> {
        match words(line)
            .map(|word| number("", word))
            .collect::<Result<Vec<_>>>()
            .as_deref()
        {
            Ok([_]) => Some(Self::Lirs),
            Ok([_, _, _, _]) => Some(Self::Arc),
            _ => swim::parse(line).is_ok().then_some(Self::Swim { jobs: 0 }),
        }
    }

    fn from_header(line: &str) -> Result<Option<Self>> {
        let lower = line.to_ascii_lowercase();
        match words(&lower).collect::<Vec<_>>()[..] {
            ["fio", "version", version, "iolog"] => {
                ensure!(
                    matches!(version, "2" | "3"),
                    "only versions 2 and 3 of fio's iolog can be read"
                );
                Ok(Some(Self::Iolog {
                    timed: version == "3",
                    writes: 0,
                }))
            }
            _ => Ok(csv::Layout::from_header(line)?.map(Self::Csv)),
        }
    }

    /// Reads a line, which may hold no read.
    pub fn parse<'a>(&mut self, line: &'a str, options: &Options) -> Result<Option<Run<'a>>> {
        let block_bytes = |default| options.block_bytes.map_or(default, NonZeroU64::get);
        match self {
            Self::Lirs => {
                let [block] = exactly(line, "one block number")?;
                Ok(Some(Run::of_blocks(number("block", block)?, 1)))
            }
            Self::Arc => {
                let [first, count, _, _] = exactly(line, "a block, a count and two more numbers")?;
                Ok(Some(Run::of_blocks(
                    number("block", first)?,
                    number("count", count)?,
                )))
            }
            Self::Csv(layout) => layout.parse(line),
            Self::Swim { jobs } => {
                let job = swim::parse(line)?;
                let tenant = format!("user{}", *jobs % u64::from(options.swim_tenants.max(1)) + 1);
                *jobs += 1;
                let run =
                    Run::of_blocks(0, job.input_bytes.div_ceil(block_bytes(swim::BLOCK_BYTES)));
                Ok(Some(Run {
                    tenant: tenant.into(),
                    file: job.input_path.into(),
                    ..run
                }))
            }
            Self::Iolog { timed, writes } => {
                iolog(line, *timed, block_bytes(crate::BLOCK_BYTES), writes)
            }
        }
    }
}

/// Whether `line` could not be a row of a table, so that skipping it loses no read.
fn may_be_title(line: &str) -> bool {
    let is_row = |delimiter| {
        let fields: Vec<_> = fields::split(line, delimiter).flatten().collect();
        fields.len() >= 3 && fields.iter().any(|field| number("", field).is_ok())
    };
    !DELIMITERS
        .into_iter()
        .filter(|&delimiter| delimiter != ' ')
        .any(is_row)
}

fn exactly<'a, const N: usize>(line: &'a str, expected: &str) -> Result<[&'a str; N]> {
    let mut words = words(line);
    let found = std::array::from_fn(|_| words.next().unwrap_or(""));
    ensure!(
        !found[N - 1].is_empty() && words.next().is_none(),
        "expected {expected}, as on the first line, not {}",
        quoted(line)
    );
    Ok(found)
}

fn iolog<'a>(
    line: &'a str,
    timed: bool,
    block_bytes: u64,
    writes: &mut u64,
) -> Result<Option<Run<'a>>> {
    let mut words = line.split_whitespace();
    let mut next = || words.next().unwrap_or("");
    if timed {
        number("time", next())?;
    }
    let (file, action) = (next(), next());
    let is = |names: &[&str]| names.iter().any(|name| action.eq_ignore_ascii_case(name));
    if is(&[
        "add",
        "open",
        "close",
        "wait",
        "sync",
        "datasync",
        "sync_file_range",
    ]) {
        return Ok(None);
    }
    ensure!(
        is(&["read", "write", "trim"]),
        "{} is not an action of fio's iolog",
        quoted(action)
    );
    let (offset, length) = (number("offset", next())?, number("length", next())?);
    let stray = next();
    ensure!(
        stray.is_empty() || stray.starts_with('#'),
        "{} follows the length",
        quoted(stray)
    );
    if !is(&["read"]) {
        *writes += 1;
        return Ok(None);
    }
    let end = offset
        .checked_add(length)
        .context("the read ends past the largest offset")?;
    let first = offset / block_bytes;
    let count = if length == 0 {
        0
    } else {
        end.div_ceil(block_bytes) - first
    };
    Ok(Some(Run {
        file: file.into(),
        ..Run::of_blocks(first, count)
    }))
}
