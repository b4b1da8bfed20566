//! A file behind NBD and FUSE, whose every read is late.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use frcache_tests::{Scratch, eventually, need_root, skip};
use nix::mount::{MntFlags, umount2};

pub struct SlowOrigin {
    server: Child,
    mount: PathBuf,
}

impl SlowOrigin {
    /// Serves `file` with a delay of 2 ms, or skips the test.
    pub fn new(scratch: &Scratch, file: &Path) -> Option<Self> {
        let installed = |program| Command::new(program).arg("--version").output().is_ok();
        if !installed("nbdfuse") || !installed("nbdkit") || !Path::new("/dev/fuse").exists() {
            skip("it needs nbdfuse, nbdkit and FUSE");
            return None;
        }
        need_root().then_some(())?;
        let mount = scratch.join("slow");
        std::fs::create_dir(&mount).unwrap();
        let server = Command::new("nbdfuse")
            .arg(mount.join("file"))
            .args([
                "--command",
                "nbdkit",
                "-s",
                "--exit-with-parent",
                "--filter=delay",
                "file",
            ])
            .arg(file)
            .arg("rdelay=2ms")
            .spawn()
            .unwrap();
        let origin = Self { server, mount };
        eventually("nbdfuse has mounted", || origin.path().exists());
        Some(origin)
    }

    pub fn path(&self) -> PathBuf {
        self.mount.join("file")
    }
}

impl Drop for SlowOrigin {
    fn drop(&mut self) {
        // Any of these fails only if nbdfuse has ended already.
        let _ = umount2(&self.mount, MntFlags::MNT_DETACH);
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
