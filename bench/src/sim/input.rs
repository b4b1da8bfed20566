//! The reads that `sim` and `replay` play: a trace, or a generated workload.

use std::fs::File;
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::trace::{self, Trace};
use crate::workload::{Access, Workload, generate};

/// How many reads are handed over at a time.
const CHUNK: usize = 1 << 14;

/// The flags that say what to play.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// A trace, gzipped or not: CSV, fio iolog, ARC, LIRS or SWIM. `-` is the standard input
    #[arg(long, value_name = "FILE", required_unless_present = "workload", conflicts_with_all = ["workload", "reads"])]
    pub trace: Option<PathBuf>,

    /// The size of a block in a trace that counts bytes [default: 4K for fio, 128M for SWIM]
    #[arg(long, value_name = "SIZE", value_parser = block_size, conflicts_with = "workload")]
    block_size: Option<NonZeroU64>,

    /// Deal a SWIM trace's jobs to this many tenants, in turn
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024), conflicts_with = "workload")]
    swim_tenants: u16,

    #[command(flatten)]
    pub generated: generate::Args,
}

fn block_size(text: &str) -> Result<NonZeroU64> {
    NonZeroU64::new(frcache_operator::parse_size(text)?).context("a block cannot be empty")
}

enum Source {
    Trace(Box<Trace>),
    Generated {
        workload: Workload,
        names: Vec<String>,
        reads: u64,
        left: u64,
    },
}

/// Some reads, with all that another thread needs to play them.
pub struct Chunk {
    pub reads: Vec<Access>,
    /// See [`Input::tenants`].
    pub tenants: Vec<String>,
    /// See [`Input::founding_tenants`].
    pub founding_tenants: usize,
}

/// Reads in chunks, with a progress bar on a terminal.
pub struct Input {
    source: Source,
    chunk: Vec<Access>,
    progress: ProgressBar,
    any_reads: bool,
}

impl Args {
    /// Starts at the first read. The progress bar is labelled `doing`.
    pub fn open(&self, doing: &'static str) -> Result<Input> {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta:>4}")?;
        let progress = ProgressBar::no_length()
            .with_style(style)
            .with_message(doing)
            .with_finish(ProgressFinish::AndClear);
        let options = trace::Options {
            block_bytes: self.block_size,
            swim_tenants: self.swim_tenants,
        };
        let source = match &self.trace {
            Some(path) => {
                let name = if path == "-" {
                    "the standard input".into()
                } else {
                    path.display().to_string()
                };
                let file = open(path).with_context(|| format!("cannot open {name}"))?;
                progress.set_length(file.metadata()?.len());
                Source::Trace(Box::new(Trace::new(
                    name,
                    progress.wrap_read(file),
                    &options,
                )?))
            }
            None => {
                let (workload, reads) = (self.generated.workload()?, self.generated.reads);
                progress.set_length(reads);
                Source::Generated {
                    names: workload.names(),
                    workload,
                    reads,
                    left: reads,
                }
            }
        };
        Ok(Input {
            source,
            chunk: Vec::with_capacity(CHUNK),
            progress,
            any_reads: false,
        })
    }
}

fn open(path: &Path) -> std::io::Result<File> {
    match path == "-" {
        true => Ok(std::io::stdin().as_fd().try_clone_to_owned()?.into()),
        false => File::open(path),
    }
}

impl Input {
    /// Moves to the next chunk. False at the end.
    pub fn advance(&mut self) -> Result<bool> {
        self.chunk.clear();
        match &mut self.source {
            Source::Trace(trace) => {
                for access in trace.take(CHUNK) {
                    self.chunk.push(access?);
                }
            }
            Source::Generated {
                workload,
                reads,
                left,
                ..
            } => {
                while self.chunk.len() < CHUNK && (*left > 0 || workload.is_cheating()) {
                    let access = workload.draw();
                    *left -= u64::from(!access.spurious);
                    self.chunk.push(access);
                }
                self.progress.set_position(*reads - *left);
            }
        }
        self.any_reads |= !self.chunk.is_empty();
        ensure!(self.any_reads, "the trace has no reads");
        if self.chunk.is_empty() {
            self.progress.finish_and_clear();
        }
        Ok(!self.chunk.is_empty())
    }

    /// The current chunk.
    pub fn chunk(&self) -> &[Access] {
        &self.chunk
    }

    /// Takes the current chunk away.
    pub fn take_chunk(&mut self) -> Chunk {
        Chunk {
            reads: std::mem::replace(&mut self.chunk, Vec::with_capacity(CHUNK)),
            tenants: self.tenants().to_vec(),
            founding_tenants: self.founding_tenants(),
        }
    }

    /// The names of the tenants up to the end of this chunk, in the order of their ids.
    pub fn tenants(&self) -> &[String] {
        match &self.source {
            Source::Trace(trace) => trace.tenants(),
            Source::Generated { names, .. } => names,
        }
    }

    /// How many tenants are there from the start. A trace's each arrive with their first read.
    pub fn founding_tenants(&self) -> usize {
        match &self.source {
            Source::Trace(_) => 0,
            Source::Generated { names, .. } => names.len(),
        }
    }

    /// Tells the user of anything in the trace that was not played.
    pub fn report_omissions(&self) {
        if let Source::Trace(trace) = &self.source
            && trace.skipped_writes() > 0
        {
            let writes = crate::table::count(trace.skipped_writes());
            eprintln!("frcache-bench: only reads are played; writes and trims left out: {writes}");
        }
    }
}
