//! A daemon and a folder to run programs in.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use frcache_tests::{Daemon, Scratch, eventually};

pub struct Stage {
    pub daemon: Daemon,
    folder: Scratch,
    preload: OnceLock<PathBuf>,
}

/// A file of the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// What a command that must succeed prints.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let ended = command.output();
    let ended = ended.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [&ended.stdout, &ended.stderr].map(|text| String::from_utf8_lossy(text));
    let status = ended.status;
    assert!(status.success(), "{command:?}: {status}\n{stdout}{stderr}");
    stdout.into_owned()
}

impl Stage {
    pub fn new(dram: &str) -> Self {
        Self {
            daemon: Daemon::start(&["--dram", dram]),
            folder: Scratch::new(),
            preload: OnceLock::new(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// A command in the folder, which would find the daemon.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path());
        command.env("FRCACHE_SOCKET", self.daemon.socket());
        command
    }

    /// The same with the preload library, caching the folder.
    pub fn preloaded(&self, program: impl AsRef<OsStr>) -> Command {
        let copy = || self.folder.public_copy("libfrcache_preload.so");
        let mut command = self.command(program);
        command.env("LD_PRELOAD", self.preload.get_or_init(copy));
        command.env("FRCACHE_PATHS", self.folder.path());
        command
    }

    /// Builds a C program of the checkout.
    pub fn compile(&self, path: &str, flags: Vec<String>) -> PathBuf {
        let program = self.path("program");
        let mut cc = self.command("cc");
        cc.args(["-O1", "-Wall", "-Wextra", "-o"]).arg(&program);
        output(cc.arg(source(path)).args(flags));
        program
    }

    /// The hits of all tenants since the daemon started.
    pub fn hits(&self) -> u64 {
        let tenants = self.daemon.status().tenants;
        tenants.iter().map(|tenant| tenant.counts.hits).sum()
    }

    /// Does `work` until one go at it gets `least` hits. It may take more than one, since clients
    /// pass by a daemon that a busy machine has kept waiting.
    #[track_caller]
    pub fn expect_hits(&self, least: u64, what: &str, mut work: impl FnMut()) {
        eventually(&format!("{what} gets {least} hits"), || {
            let before = self.hits();
            work();
            self.hits() - before >= least
        });
    }
}
