//! `run`: becomes another program, with the preload library in it.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, ensure};

use crate::context::Context;
use crate::exit::{CANNOT_EXECUTE, Failure, NO_SUCH_COMMAND, warn};

const LIBRARY: &str = "libfrcache_preload.so";

#[derive(clap::Args)]
pub struct Args {
    /// Cache the regular files below this directory; repeat for more [default: the current one]
    #[arg(long, value_name = "DIR")]
    path: Vec<PathBuf>,
    /// Read as this tenant, if you are an operator [default: $FRCACHE_TENANT, else your cgroup's]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Where libfrcache_preload.so is [default: beside frcachectl, or in ../lib]
    #[arg(
        long,
        value_name = "FILE",
        env = "FRCACHE_PRELOAD",
        hide_env_values = true
    )]
    library: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// Returns only if the program cannot be started. It keeps this process's id, signals and descriptors.
pub fn exec(context: &Context, args: &Args) -> Result<()> {
    let program = Path::new(&args.command[0]);
    let mut command = Command::new(program);
    command.args(&args.command[1..]);
    command.env("FRCACHE_PATHS", directories(&args.path)?);
    // The program may change its directory before it first reads.
    command.env("FRCACHE_SOCKET", path::absolute(&context.socket)?);
    command.envs(args.tenant.iter().map(|name| ("FRCACHE_TENANT", name)));
    preload(&mut command, &library(args.library.as_deref())?)?;

    let client = context.client(args.tenant.as_deref());
    if !client.is_connected() {
        let why = client.last_error().unwrap_or_default();
        warn(format!(
            "reads go to the kernel until the daemon answers: {why}"
        ));
    }
    drop(client);

    let error = command.exec();
    let status = match error.kind() {
        ErrorKind::NotFound => NO_SUCH_COMMAND,
        _ => CANNOT_EXECUTE,
    };
    Err(Failure(status, format!("cannot run {}: {error}", program.display())).into())
}

fn directories(given: &[PathBuf]) -> Result<OsString> {
    let current = [PathBuf::from(".")];
    let mut resolved = Vec::new();
    for directory in if given.is_empty() { &current } else { given } {
        let cannot = || format!("cannot cache {}", directory.display());
        let real = directory.canonicalize().with_context(cannot)?;
        ensure!(real.is_dir(), "{}: it is not a directory", cannot());
        ensure!(
            !holds(&real, b':'),
            "cannot cache {}: FRCACHE_PATHS cannot hold a colon; give a parent directory",
            real.display()
        );
        resolved.push(real);
    }
    Ok(env::join_paths(resolved)?)
}

/// Finds the library in a build directory, or under the prefix that this program was installed in.
pub fn library(given: Option<&Path>) -> Result<PathBuf> {
    if let Some(path) = given {
        let real = path.canonicalize();
        let real = real.with_context(|| format!("cannot preload {}", path.display()))?;
        ensure!(
            real.is_file(),
            "cannot preload {}: it is not a file",
            path.display()
        );
        return Ok(real);
    }
    let program = env::current_exe().context("cannot tell where frcachectl is")?;
    let bin = program.parent().unwrap_or(&program);
    let multiarch = format!("../lib/{}-linux-gnu", env::consts::ARCH);
    let places = [".", &multiarch, "../lib", "../lib64"];
    let found = places
        .iter()
        .find_map(|place| bin.join(place).join(LIBRARY).canonicalize().ok());
    found.with_context(|| {
        format!(
            "{LIBRARY} is missing, as after `cargo install`, which installs no libraries; \
             build it with `cargo build --release`, then copy it into {} or name it with --library",
            bin.display()
        )
    })
}

fn preload(command: &mut Command, library: &Path) -> Result<()> {
    let shown = library.display();
    ensure!(
        !holds(library, b':'),
        "cannot preload {shown}: move it to a path with no colon"
    );
    let mut entry = library.as_os_str();
    // LD_PRELOAD splits at spaces too, but the search path does not.
    if holds(library, b' ')
        && let Some((directory, name)) = library.parent().zip(library.file_name())
    {
        append(command, "LD_LIBRARY_PATH", directory.as_os_str());
        entry = name;
    }
    append(command, "LD_PRELOAD", entry);
    Ok(())
}

/// Adds an entry to a list in the environment, once.
fn append(command: &mut Command, variable: &str, entry: &OsStr) {
    let mut list = env::var_os(variable).unwrap_or_default();
    if !env::split_paths(&list).any(|present| present == entry) {
        if !list.is_empty() {
            list.push(":");
        }
        list.push(entry);
        command.env(variable, list);
    }
}

fn holds(path: &Path, byte: u8) -> bool {
    path.as_os_str().as_bytes().contains(&byte)
}
