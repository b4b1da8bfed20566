//! Real cgroups, below the test's own.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

static MADE: AtomicU32 = AtomicU32::new(0);

/// A cgroup of the v2 hierarchy, removed when dropped. Its processes and children must go first.
#[derive(Debug)]
pub struct Cgroup {
    directory: PathBuf,
    name: String,
}

impl Cgroup {
    /// Makes one, or [skips](crate::skip) the test.
    pub fn new() -> Option<Self> {
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = own
            .lines()
            .find_map(|line| line.strip_prefix("0::"))
            .map(|path| path.trim_end_matches('/'));
        let root = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"]
            .into_iter()
            .find(|root| Path::new(root).join("cgroup.controllers").exists());
        let made = root.zip(own).and_then(|(root, own)| {
            let name = format!(
                "{own}/frcache-test-{}-{}",
                std::process::id(),
                MADE.fetch_add(1, Ordering::Relaxed)
            );
            let directory = PathBuf::from(format!("{root}{name}"));
            fs::create_dir(&directory)
                .ok()
                .map(|()| Self { directory, name })
        });
        if made.is_none() {
            crate::skip("it cannot make a cgroup");
        }
        made
    }

    /// Makes a cgroup below this one.
    pub fn child(&self, name: &str) -> Self {
        fs::create_dir(self.directory.join(name)).unwrap();
        Self {
            directory: self.directory.join(name),
            name: format!("{}/{name}", self.name),
        }
    }

    /// Its path in the hierarchy, as a configuration names it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its directory.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Moves the calling process in, which should be a [`Forked`](crate::Forked) child.
    pub fn enter(&self) {
        fs::write(self.directory.join("cgroup.procs"), "0").unwrap();
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A process that has been reaped can take a moment to leave.
        for _ in 0..500 {
            if fs::remove_dir(&self.directory).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}
