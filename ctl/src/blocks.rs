//! `warm`, `pin`, `unpin` and `evict`.
//!
//! The daemon opens nothing by name, so each file is opened here and its descriptor is passed.

use std::collections::HashSet;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use frcache::Client;
use frcache_operator::{Action, Affected, Operator, Request, format_size};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use walkdir::WalkDir;

use crate::cat::CHUNK_BYTES;
use crate::context::Context;
use crate::exit::{Failure, NO_DAEMON, Reported, warn};
use crate::figures::plural;

#[derive(clap::Args)]
pub struct WarmArgs {
    /// Charge the blocks to this tenant [default: $FRCACHE_TENANT, else your cgroup's]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Files, block devices, or directories to take whole
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Args {
    /// Act for this tenant only; with no PATH, on all that it holds
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Files, block devices, or directories to take whole
    #[arg(required_unless_present = "tenant", value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// What a command covered.
#[derive(Default, Serialize)]
struct Outcome {
    files: usize,
    /// The size of the files.
    bytes: u64,
    /// The blocks that are now cached or pinned, or that were unpinned or evicted.
    affected_bytes: u64,
    /// How many paths could not be read.
    failed: usize,
}

/// A command at work on some files.
struct Job {
    operator: Operator,
    tenant: Option<String>,
    /// Each with its size.
    files: Vec<(PathBuf, u64)>,
    outcome: Outcome,
}

pub fn warm(context: &Context, WarmArgs { tenant, paths }: WarmArgs) -> Result<()> {
    let mut job = Job::new(context, tenant.or_else(ambient_tenant), &paths)?;
    job.read_in(context)?;
    job.apply(Action::Count)?;
    job.finish(context, |files, size, cached| {
        format!("read {size} in {files}, of which {cached} is now in DRAM")
    })
}

pub fn act(context: &Context, action: Action, args: &Args) -> Result<()> {
    let verb = match action {
        Action::Count => "counted",
        Action::Pin => "pinned",
        Action::Unpin => "unpinned",
        Action::Evict => "evicted",
    };
    if let (Some(tenant), []) = (args.tenant.clone(), &args.paths[..]) {
        let spinner = ProgressBar::new_spinner().with_message("going through the cache");
        spinner.enable_steady_tick(Duration::from_millis(100));
        let affected = context.call(&Request::Holdings { action, tenant });
        spinner.finish_and_clear();
        let Affected { bytes } = affected?;
        let outcome = Outcome {
            affected_bytes: bytes,
            ..Outcome::default()
        };
        return context.report(&outcome, |_| format!("{verb} {}\n", format_size(bytes)));
    }
    let mut job = Job::new(context, args.tenant.clone(), &args.paths)?;
    if action == Action::Pin {
        job.tenant = job.tenant.or_else(ambient_tenant);
        // Connected, the tenant exists and has a share. Pinned first, its blocks stay as they come.
        let _client = context.client(job.tenant.as_deref());
        job.apply(Action::Pin)?;
        job.read_in(context)?;
        // Pinning again changes nothing, and counts what has come.
        job.apply(Action::Pin)?;
    } else {
        job.apply(action)?;
    }
    job.finish(context, |files, size, affected| {
        format!("{verb} {affected} of {size} in {files}")
    })
}

/// The tenant that the client library would name.
fn ambient_tenant() -> Option<String> {
    let name = std::env::var("FRCACHE_TENANT").ok();
    name.filter(|name| !name.is_empty())
}

impl Job {
    fn new(context: &Context, tenant: Option<String>, paths: &[PathBuf]) -> Result<Self> {
        let mut job = Self {
            operator: context.operator()?,
            tenant,
            files: Vec::new(),
            outcome: Outcome::default(),
        };
        let mut seen = HashSet::new();
        for entry in paths
            .iter()
            .flat_map(|path| WalkDir::new(path).sort_by_file_name())
        {
            let sized = entry
                .map_err(explain)
                .and_then(|entry| size_of(entry, &mut seen));
            match sized {
                Ok(file) => job.files.extend(file),
                Err(error) => job.outcome.fail(&error),
            }
        }
        if job.files.is_empty() && job.outcome.failed > 0 {
            return Err(Reported.into());
        }
        // Whoever may not, or has mistyped the tenant, hears of it before a read brings that tenant into being.
        let tenant = job
            .tenant
            .clone()
            .filter(|_| job.tenant != ambient_tenant());
        let action = Action::Count;
        job.operator
            .call::<Affected>(&Request::Files { action, tenant })?;
        Ok(job)
    }

    fn apply(&mut self, action: Action) -> Result<()> {
        let progress = progress(self.files.len() as u64, "{pos}/{len} files");
        let tenant = self.tenant.clone();
        let request = Request::Files { action, tenant };
        self.outcome.affected_bytes = 0;
        for (done, group) in (0..)
            .step_by(Request::MAX_FILES)
            .zip(self.files.chunks(Request::MAX_FILES))
        {
            // A file that has gone since the walk has no blocks left to act on.
            let files: Vec<File> = group
                .iter()
                .flat_map(|(path, _)| File::open(path))
                .collect();
            let descriptors: Vec<_> = files.iter().map(File::as_fd).collect();
            let affected: Affected = match self.operator.call_with(&request, &descriptors) {
                Err(error) if done > 0 => {
                    let all = self.files.len();
                    return Err(error)
                        .context(format!("only the first {done} of {all} files are done"));
                }
                affected => affected?,
            };
            self.outcome.affected_bytes += affected.bytes;
            progress.inc(group.len() as u64);
        }
        Ok(())
    }

    fn read_in(&mut self, context: &Context) -> Result<()> {
        let client = context.client(self.tenant.as_deref());
        let total = self.files.iter().map(|(_, bytes)| bytes).sum();
        let progress = progress(total, "{bytes}/{total_bytes}, {bytes_per_sec}, {eta} left");
        let mut chunk = vec![0; CHUNK_BYTES];
        for (path, bytes) in &self.files {
            if !client.is_connected() {
                let why = client.last_error().unwrap_or_default();
                bail!(Failure(
                    NO_DAEMON,
                    format!("cannot read through the cache: {why}")
                ));
            }
            if let Err(error) = read_through(&client, path, *bytes, &mut chunk, &progress) {
                progress.suspend(|| self.outcome.fail(&error));
            }
        }
        Ok(())
    }

    fn finish(
        mut self,
        context: &Context,
        say: impl Fn(String, String, String) -> String,
    ) -> Result<()> {
        self.outcome.files = self.files.len();
        self.outcome.bytes = self.files.iter().map(|(_, bytes)| bytes).sum();
        context.report(&self.outcome, |done| {
            let (size, affected) = (format_size(done.bytes), format_size(done.affected_bytes));
            say(plural(done.files, "file"), size, affected) + "\n"
        })?;
        match self.outcome.failed {
            0 => Ok(()),
            _ => Err(Reported.into()),
        }
    }
}

impl Outcome {
    fn fail(&mut self, error: &anyhow::Error) {
        warn(error);
        self.failed += 1;
    }
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

fn explain(error: walkdir::Error) -> anyhow::Error {
    match error.path().zip(error.io_error()) {
        Some((path, cause)) => anyhow::anyhow!("{}: {cause}", cannot_read(path)),
        None => error.into(),
    }
}

/// A cacheable file that has not been seen yet, with its size. Only links named by the user are followed.
fn size_of(
    entry: walkdir::DirEntry,
    seen: &mut HashSet<(u64, u64)>,
) -> Result<Option<(PathBuf, u64)>> {
    let named = entry.depth() == 0;
    if !named && !entry.file_type().is_file() {
        return Ok(None);
    }
    let path = entry.into_path();
    let found = path.metadata().with_context(|| cannot_read(&path))?;
    if found.is_dir() || !seen.insert((found.dev(), found.ino())) {
        return Ok(None);
    }
    if !found.is_file() && !found.file_type().is_block_device() {
        bail!(
            "{} is neither a regular file nor a block device",
            path.display()
        );
    }
    let end = File::open(&path).and_then(|mut file| file.seek(SeekFrom::End(0)));
    let bytes = end.with_context(|| cannot_read(&path))?;
    Ok(Some((path, bytes)))
}

/// Stops at `bytes`, so that a file that keeps growing does not hold the command up.
fn read_through(
    client: &Client,
    path: &Path,
    bytes: u64,
    chunk: &mut [u8],
    progress: &ProgressBar,
) -> Result<()> {
    let file = client.open(path).with_context(|| cannot_read(path))?;
    let mut offset = 0;
    while offset < bytes {
        match file
            .read_at(chunk, offset)
            .with_context(|| cannot_read(path))? as u64
        {
            0 => break,
            len => {
                offset += len;
                progress.inc(len);
            }
        }
    }
    Ok(())
}

/// Shows on a terminal only, and clears itself when dropped.
fn progress(total: u64, figures: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{wide_bar}} {figures}"));
    ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
