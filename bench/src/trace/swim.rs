//! SWIM's workloads: a line for each MapReduce job, which reads its input file from the start.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::fields::{self, DELIMITERS, number};
use super::lines::Lines;

/// The size of a block, unless another is asked for: HDFS's, since the jobs read petabytes.
pub const BLOCK_BYTES: u64 = 128 << 20;

/// One job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job {
    /// When it was submitted.
    pub submit_second: u64,
    /// How much of its file it reads, which may be nothing.
    pub input_bytes: u64,
    /// The file that it reads.
    pub input_path: String,
}

/// Reads all the jobs of the workload at `path`.
pub fn jobs(path: &Path) -> Result<Vec<Job>> {
    let read = || {
        let mut lines = Lines::new(Box::new(std::fs::File::open(path)?))?;
        let mut jobs = Vec::new();
        while lines.advance()? {
            jobs.push(parse(lines.line()).with_context(|| lines.place())?);
        }
        ensure!(!jobs.is_empty(), "it has no jobs");
        Ok(jobs)
    };
    read().with_context(|| path.display().to_string())
}

pub(super) fn parse(line: &str) -> Result<Job> {
    let split = |delimiter| {
        let fields: Vec<Cow<str>> = fields::split(line, delimiter)
            .take(7)
            .map_while(Result::ok)
            .collect();
        <[Cow<str>; 7]>::try_from(fields).ok()
    };
    let [_job, submit, gap, input, shuffle, output, path] = (std::iter::once('\t')
        .chain(DELIMITERS)
        .find_map(split))
    .context(
        "a job has 7 fields: name, second, gap, input, shuffle and output bytes, and input path",
    )?;
    for (what, text) in [
        ("gap", gap),
        ("shuffle size", shuffle),
        ("output size", output),
    ] {
        number(what, &text)?;
    }
    ensure!(!path.is_empty(), "the input path is missing");
    Ok(Job {
        submit_second: number("submit second", &submit)?,
        input_bytes: number("input size", &input)?,
        input_path: path.into_owned(),
    })
}
