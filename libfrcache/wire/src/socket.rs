//! Where the daemon listens.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// Root's daemon, which serves every user.
pub const SYSTEM_SOCKET: &str = "/run/frcache/frcache.sock";

fn user() -> u32 {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// The value of `FRCACHE_SOCKET`, unless that is empty.
pub fn from_environment() -> Option<PathBuf> {
    env::var_os("FRCACHE_SOCKET")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

/// Where this user's daemon listens unless it is told otherwise.
pub fn default_listen_socket() -> PathBuf {
    if user() == 0 {
        return SYSTEM_SOCKET.into();
    }
    // `su` keeps the variable of the user before.
    let runtime = env::var_os("XDG_RUNTIME_DIR")
        .map(PathBuf::from)
        .filter(|path| {
            path.is_absolute() && path.metadata().is_ok_and(|found| found.uid() == user())
        });
    match runtime {
        Some(runtime) => runtime.join("frcache/frcache.sock"),
        None => format!("/tmp/frcache-{}/frcache.sock", user()).into(),
    }
}

/// `own` if this user made a socket there, else the system's. A client hands the daemon its open
/// files, so a socket that someone else planted in `/tmp` must not count.
pub fn own_or_system(own: &std::path::Path) -> &std::path::Path {
    if own
        .symlink_metadata()
        .is_ok_and(|found| found.uid() == user())
    {
        own
    } else {
        SYSTEM_SOCKET.as_ref()
    }
}

/// Where a client looks: `FRCACHE_SOCKET`, else the user's own daemon, else the system's.
pub fn default_socket() -> PathBuf {
    from_environment().unwrap_or_else(|| own_or_system(&default_listen_socket()).to_owned())
}
