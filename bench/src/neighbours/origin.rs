//! A slow origin: a file served by nbdkit with a delay, and mounted with nbdfuse.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::cleanup::{self, Guard};
use crate::databases::program::{self, Running};

pub struct Origin {
    file: PathBuf,
    // Unmounted before the server is ended.
    _mount: Guard,
    _server: Running,
}

impl Origin {
    /// Serves `source`, read-only, in the folder `point`.
    pub fn mount(point: &Path, source: &Path, delay_ms: u32) -> Result<Self> {
        fs::create_dir_all(point)?;
        let file = point.join("file");
        let mut nbdfuse = Command::new("nbdfuse");
        nbdfuse.arg("--readonly").arg(&file);
        nbdfuse.args([
            "--command",
            "nbdkit",
            "-s",
            "--exit-with-parent",
            "--filter=delay",
            "file",
        ]);
        nbdfuse.arg(source).arg(format!("rdelay={delay_ms}ms"));
        let server = program::start(&mut nbdfuse).context("install libnbd-bin and nbdkit")?;
        let point = point.to_owned();
        let mount = cleanup::defer(move || {
            if nix::mount::umount2(&point, nix::mount::MntFlags::MNT_DETACH).is_err() {
                let _ = Command::new("fusermount3").arg("-uz").arg(&point).output();
            }
        });
        let deadline = Instant::now() + Duration::from_secs(30);
        while !file.exists() {
            if server.child().try_wait()?.is_some() {
                server.finish()?;
                bail!("nbdfuse ended without mounting {}", file.display());
            }
            ensure!(Instant::now() < deadline, "nbdfuse did not mount in 30 s");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(Self {
            file,
            _mount: mount,
            _server: server,
        })
    }

    /// The slow copy of the source.
    pub fn file(&self) -> &Path {
        &self.file
    }
}
