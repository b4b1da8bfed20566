//! Taking the socket, and giving it up.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use frcache_wire::socket::default_listen_socket;
use nix::unistd::geteuid;

/// The longest path that a `sockaddr_un` holds.
const MAX_PATH: usize = 107;

/// The right to a socket's path. It is a lock that dies with the process, so a killed daemon
/// leaves nothing that blocks the next.
#[derive(Debug)]
pub(crate) struct Claim {
    path: PathBuf,
    _lock: File,
}

impl Claim {
    /// Claims `path`, and clears away a dead daemon's socket.
    pub fn take(path: &Path) -> Result<Self> {
        let shown = path.display();
        ensure!(
            path.as_os_str().len() <= MAX_PATH,
            "the socket's path {shown} is over {MAX_PATH} bytes long; choose a shorter one with --socket"
        );
        if path == default_listen_socket()
            && let Some(directory) = path.parent()
        {
            make_directory(directory)
                .with_context(|| format!("cannot use the directory {}", directory.display()))?;
        }
        let found = path.symlink_metadata().ok();
        ensure!(
            found
                .as_ref()
                .is_none_or(|found| found.file_type().is_socket()),
            "{shown} exists and is not a socket; choose another path with --socket"
        );
        let mut lock_path = OsString::from(path);
        lock_path.push(".lock");
        let lock = (File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600))
        .custom_flags(libc::O_NOFOLLOW)
        .open(lock_path)
        .with_context(|| format!("cannot create the socket {shown}"))?;
        if lock.try_lock().is_err() || UnixStream::connect(path).is_ok() {
            bail!(
                "the socket {shown} is in use; stop what listens there, or choose another with --socket"
            );
        }
        match fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(error).with_context(|| format!("cannot remove the old socket {shown}"))
            }
            _ => Ok(Self {
                path: path.to_owned(),
                _lock: lock,
            }),
        }
    }

    /// Starts to listen. Anyone who can reach the directory may connect.
    pub fn listen(&self) -> Result<UnixListener> {
        let context = || format!("cannot listen on {}", self.path.display());
        let listener = UnixListener::bind(&self.path).with_context(context)?;
        fs::set_permissions(&self.path, Permissions::from_mode(0o666)).with_context(context)?;
        Ok(listener)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // The lock and lease files stay: the next daemon and any writer still need them.
        let _ = fs::remove_file(&self.path);
    }
}

/// Root's directory is open to all; a user's is private.
fn make_directory(directory: &Path) -> Result<()> {
    let mode = if geteuid().is_root() { 0o755 } else { 0o700 };
    match DirBuilder::new().mode(mode).create(directory) {
        Ok(()) => fs::set_permissions(directory, Permissions::from_mode(mode))?,
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let owner = directory.symlink_metadata()?.uid();
            ensure!(
                geteuid().is_root() || owner == geteuid().as_raw(),
                "it belongs to another user"
            );
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}
