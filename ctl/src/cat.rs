//! `cat`: files to standard output, through the cache.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use frcache::Client;

use crate::context::Context;
use crate::exit::{Reported, warn};

pub const CHUNK_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Read as this tenant, if you are an operator [default: $FRCACHE_TENANT, else your cgroup's]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// The files, or block devices
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// Which side failed. A file that cannot be read does not stop the next one.
enum Fault {
    Input(io::Error),
    Output(io::Error),
}

pub fn run(context: &Context, args: &Args) -> Result<()> {
    let client = context.client(args.tenant.as_deref());
    if !client.is_connected() {
        let why = client.last_error().unwrap_or_default();
        warn(format!("reading without the cache: {why}"));
    }
    // Standard output's own buffer would look for a line break in every chunk.
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut outcome = Ok(());
    for path in &args.files {
        match copy(&client, path, &mut output) {
            Ok(()) => {}
            Err(Fault::Output(error)) => return Err(error).context("cannot write the output"),
            Err(Fault::Input(error)) => {
                warn(format!("cannot read {}: {error}", path.display()));
                outcome = Err(Reported.into());
            }
        }
    }
    outcome
}

fn copy(client: &Client, path: &Path, output: &mut File) -> Result<(), Fault> {
    let mut input = File::open(path).map_err(Fault::Input)?;
    let from = input.metadata().map_err(Fault::Input)?;
    let to = output.metadata().map_err(Fault::Output)?;
    if from.is_file() && from.len() > 0 && (from.dev(), from.ino()) == (to.dev(), to.ino()) {
        return Err(Fault::Input(io::Error::other("it is also the output")));
    }
    if from.is_file() || from.file_type().is_block_device() {
        let file = client.adopt(input);
        pump(|chunk, offset| file.read_at(chunk, offset), output)
    } else {
        pump(|chunk, _| input.read(chunk), output)
    }
}

fn pump(
    mut read: impl FnMut(&mut [u8], u64) -> io::Result<usize>,
    output: &mut File,
) -> Result<(), Fault> {
    let (mut chunk, mut offset) = (vec![0; CHUNK_BYTES], 0);
    loop {
        match read(&mut chunk, offset).map_err(Fault::Input)? {
            0 => return Ok(()),
            len => {
                output.write_all(&chunk[..len]).map_err(Fault::Output)?;
                offset += len as u64;
            }
        }
    }
}
