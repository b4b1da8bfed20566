//! What a row runs on: a folder, and a daemon with room for all the data.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use frcache_operator::Counts;

use super::{Args, program};
use crate::daemon::Daemon;
use crate::measure::machine;
use crate::scratch::Scratch;

/// The cache that a turn uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    PageCache,
    Frcache,
}

pub struct Stage {
    pub bytes: u64,
    pub turn: Duration,
    preload: PathBuf,
    // Ended before its folder is removed.
    daemon: Daemon,
    pub scratch: Scratch,
}

/// Longer than frcache waits before it caches a file that has just been changed around it.
pub const SETTLE: Duration = Duration::from_millis(100);

const EVERYONE_DIRECT: &str = "[[tenant]]\nname = 'database'\ncgroup = '/'\ndirect = true\n";

impl Stage {
    pub fn new(args: &Args) -> Result<Self> {
        let dram = args
            .size
            .saturating_add(args.size / 2)
            .saturating_add(64 << 20);
        let lab = args.site.open()?;
        let scratch = &lab.scratch;
        scratch.ensure_room(dram.saturating_mul(2))?;
        machine::ensure_memory(dram.saturating_mul(2))?;

        // PostgreSQL may run as another user, who needs the library, the socket and direct hits.
        fs::set_permissions(scratch.path(), fs::Permissions::from_mode(0o711))?;
        let preload = scratch.path().join("libfrcache_preload.so");
        fs::copy(program::library("libfrcache_preload.so")?, &preload)?;
        let config = scratch.path().join("frcached.toml");
        fs::write(&config, EVERYONE_DIRECT)?;
        let daemon = lab.daemon(dram, &["--config", &config.to_string_lossy()])?;
        Ok(Self {
            bytes: args.size,
            turn: args.seconds,
            preload,
            daemon,
            scratch: lab.scratch,
        })
    }

    /// The length of a turn for a program that counts in seconds.
    pub fn whole_seconds(&self) -> u64 {
        self.turn.as_secs_f64().ceil() as u64
    }

    /// Points `command` at the daemon.
    pub fn connect<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .env("FRCACHE_SOCKET", self.daemon.socket())
            .env_remove("FRCACHE_TENANT")
    }

    /// On frcache's side, runs `command` as `frcachectl run --path folder` does.
    pub fn put_on<'a>(
        &self,
        side: Side,
        folder: &Path,
        command: &'a mut Command,
    ) -> &'a mut Command {
        match side {
            Side::PageCache => command,
            Side::Frcache => (self.connect(command))
                .env("LD_PRELOAD", &self.preload)
                .env("FRCACHE_PATHS", folder),
        }
    }

    /// Brings all that is under `path` into the page cache, and on its side into frcache too.
    pub fn warm(&self, side: Side, path: &Path) -> Result<()> {
        std::thread::sleep(SETTLE);
        let client = (side == Side::Frcache).then(|| self.daemon.connect("", |client| client));
        let client = client.transpose()?;
        let mut buf = vec![0; 1 << 20];
        let mut pending = vec![path.to_owned()];
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                for entry in fs::read_dir(path)? {
                    pending.push(entry?.path());
                }
                continue;
            }
            let mut file = fs::File::open(&path)?;
            file.sync_all()?;
            while file.read(&mut buf)? > 0 {}
            if let Some(client) = &client {
                let file = client.adopt(file);
                for offset in (0..file.size()?).step_by(buf.len()) {
                    file.read_at(&mut buf, offset)?;
                }
            }
        }
        Ok(())
    }

    pub fn counts(&self) -> Result<Counts> {
        Ok(self.daemon.tenant("database")?.counts)
    }
}
