//! Directories and files for one test.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// The same bytes for the same seed.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A directory on disk that every user can enter, removed when dropped.
#[derive(Debug)]
pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

impl Scratch {
    /// Makes it in /var/tmp, since /tmp is often in memory.
    pub fn new() -> Self {
        let directory = TempDir::with_prefix_in("frcache-test-", "/var/tmp").unwrap();
        fs::set_permissions(directory.path(), Permissions::from_mode(0o755)).unwrap();
        Self(directory)
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// A path in the directory.
    pub fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// Writes a file that every user can read.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
        path
    }

    /// Writes a file of random bytes, which differ from name to name, and returns them too.
    pub fn random_file(&self, name: &str, len: usize) -> (PathBuf, Vec<u8>) {
        let bytes = random_bytes(
            name.bytes().fold(0, |seed, byte| {
                frcache_wire::fingerprint::mix(seed, byte.into())
            }),
            len,
        );
        (self.write(name, &bytes), bytes)
    }

    /// Copies an [artefact](crate::artefact) here, for a user who cannot enter the checkout.
    pub fn public_copy(&self, name: &str) -> PathBuf {
        // By another process, or a child that this one forks meanwhile would keep the copy busy.
        let copied = std::process::Command::new("install")
            .arg(crate::artefact(name))
            .arg(self.path())
            .status();
        assert!(copied.unwrap().success());
        self.join(name)
    }
}
