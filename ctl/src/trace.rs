//! `trace`: the daemon's reads as the CSV that the simulator takes.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use frcache_operator::{Request, TraceBatch, plain};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::context::{Context, interrupted};
use crate::exit::warn;
use crate::figures::parse_duration;

const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// Write to this new file [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Overwrite the file if it exists
    #[arg(long)]
    force: bool,
    /// Stop after this long, such as 30s or 5m [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Stop after this many reads
    #[arg(long, value_name = "N")]
    reads: Option<u64>,
}

#[derive(Default, Serialize)]
struct Recorded {
    reads: u64,
    /// Reads that came faster than they could be written.
    dropped: u64,
}

pub fn run(context: &Context, args: &Args) -> Result<()> {
    ensure!(
        !context.json || args.output.is_some(),
        "a trace is CSV; with --output, --json reports what was recorded"
    );
    let stop = interrupted()?;
    let operator = context.operator()?;
    let mut batch: TraceBatch = operator.call(&Request::StartTrace)?;
    let mut output = BufWriter::new(create(args)?);
    let progress = match args.output {
        Some(_) => ProgressBar::no_length().with_style(ProgressStyle::with_template(
            "{human_pos} reads in {elapsed}; Ctrl-C stops",
        )?),
        None => ProgressBar::hidden(),
    };

    let (start, limit) = (Instant::now(), args.reads.unwrap_or(u64::MAX));
    let (mut recorded, mut last) = (Recorded::default(), false);
    writeln!(output, "tenant,file,block")?;
    loop {
        let wanted = usize::try_from(limit - recorded.reads).unwrap_or(usize::MAX);
        batch.reads.truncate(wanted);
        write(&mut output, &batch).context("cannot write the trace")?;
        recorded.reads += batch.reads.len() as u64;
        recorded.dropped += batch.dropped;
        progress.set_position(recorded.reads);
        if last || recorded.reads == limit {
            break;
        }
        if batch.reads.len() < 10_000 {
            std::thread::sleep(POLL);
        }
        last = stop.load(Ordering::Relaxed) || args.duration.is_some_and(|d| start.elapsed() >= d);
        batch = operator.call(&Request::TakeTrace)?;
    }
    progress.finish_and_clear();

    let Recorded { reads, dropped } = recorded;
    if dropped > 0 {
        warn(format!(
            "the trace lacks {dropped} reads, which came faster than they were written"
        ));
    }
    match args.output {
        Some(_) => context.report(&recorded, |_| format!("recorded {reads} reads\n")),
        None => Ok(()),
    }
}

fn create(args: &Args) -> Result<Box<dyn Write>> {
    let Some(path) = &args.output else {
        return Ok(Box::new(io::stdout().lock()));
    };
    let keep = !args.force && path.is_file();
    match File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(keep)
        .open(path)
    {
        Ok(file) => Ok(Box::new(file)),
        Err(_) if keep => bail!("{} exists; give --force to overwrite it", path.display()),
        Err(error) => Err(error).with_context(|| format!("cannot create {}", path.display())),
    }
}

fn write(output: &mut impl Write, batch: &TraceBatch) -> io::Result<()> {
    let fields = |names: &[String]| names.iter().map(|name| field(name)).collect::<Vec<_>>();
    let (tenants, files) = (fields(&batch.tenants), fields(&batch.files));
    for &(tenant, file, block) in &batch.reads {
        let names = tenants.get(tenant).zip(files.get(file));
        let (tenant, file) = names.ok_or_else(|| io::Error::other("a read has no name"))?;
        writeln!(output, "{tenant},{file},{block}")?;
    }
    output.flush()
}

/// A name as one CSV field that no reader takes for a formula or a comment.
fn field(name: &str) -> String {
    let mut text = plain(name);
    if text.starts_with(['=', '+', '-', '@', '#', '\'', ' ']) {
        text.insert(0, '\'');
    }
    if text.contains([',', '"', ';', ' ']) {
        text = format!("\"{}\"", text.replace('"', "\"\""));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_inert_field() {
        let fields = ["/a/b", "a,\"b\"", "=1+1", "#a", "a\nb"].map(field);
        assert_eq!(fields, ["/a/b", r#""a,""b""""#, "'=1+1", "'#a", r"a\u{a}b"]);
    }
}
