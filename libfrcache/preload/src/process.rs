//! What holds for the whole process: its directories, its client and its identity.

use std::ffi::{OsStr, c_int, c_void};
use std::io::Write;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::{env, process};

use frcache::Client;

use crate::inside::Inside;
use crate::next::replace;
use crate::table;

pub struct Process {
    pub client: Client,
    directories: Vec<PathBuf>,
}

static PROCESS: OnceLock<Process> = OnceLock::new();

/// The process whose descriptors the table describes.
static OWNER: AtomicU32 = AtomicU32::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

/// Reads the environment while it is still as the program was given it.
extern "C" fn start() {
    Inside::run(|_| {
        // This library has a copy of the standard library to itself, so the hook is its own.
        std::panic::set_hook(Box::new(|_| {}));
        register_fork_handlers();
        let paths = env::var_os("FRCACHE_PATHS").unwrap_or_default();
        PROCESS.get_or_init(|| Process {
            client: Client::builder().lazy(true).connect(),
            // The kernel names an open file without symbolic links.
            directories: env::split_paths(&paths)
                .filter(|path| path.is_absolute())
                .map(|path| path.canonicalize().unwrap_or(path))
                .collect(),
        });
        OWNER.store(process::id(), Ordering::Release);
        table::renew(libc::STDOUT_FILENO);
        table::renew(libc::STDERR_FILENO);
    });
}

/// These must be the process's first, so that `fork` locks the allocator last. Another library's
/// handler may wait for a thread that is in a call of ours.
fn register_fork_handlers() {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.swap(true, Ordering::Relaxed) {
        // SAFETY: both only register handlers, and this library is never unloaded. In this order,
        // the thread counts as inside for as long as the allocator is locked.
        unsafe {
            dlmalloc::enable_alloc_after_fork();
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
        }
    }
}

replace! {
    fn [__register_atfork]
    (before: *mut c_void, parent: *mut c_void, child: *mut c_void, owner: *mut c_void)
    -> c_int = |next| {
        register_fork_handlers();
        next(before, parent, child, owner)
    };
}

extern "C" fn before_fork() {
    Inside::begin_fork();
}

extern "C" fn in_parent() {
    Inside::end_fork();
}

extern "C" fn in_child() {
    Inside::end_fork();
    // If a signal handler forked, the call that it interrupted still holds a lock of the table's.
    if !Inside::already() {
        table::unlock_after_fork();
        OWNER.store(process::id(), Ordering::Release);
    }
}

/// The process, if the caller is it.
///
/// The child of a `vfork` has its parent's memory but descriptors of its own, and the child of a
/// bare `clone` has not run the handlers above. Neither may record anything, or use the client's
/// socket. Nor is there a process while libraries that loaded earlier are starting.
pub fn own() -> Option<&'static Process> {
    PROCESS
        .get()
        .filter(|_| OWNER.load(Ordering::Acquire) == process::id())
}

/// False while libraries that loaded earlier are starting.
pub fn has_started() -> bool {
    PROCESS.get().is_some()
}

impl Process {
    /// Whether the file that `fd` is open on lies under one of the directories.
    pub fn caches(&self, fd: RawFd) -> bool {
        if self.directories.is_empty() {
            return false;
        }
        let mut link = [0; 40];
        let _ = write!(&mut link[..], "/proc/thread-self/fd/{fd}");
        // Not on the stack, which in a signal handler may be small.
        let mut name = vec![0_u8; libc::PATH_MAX as usize];
        // SAFETY: `link` ends with a NUL, and `name` is as long as is said.
        let len =
            unsafe { libc::readlink(link.as_ptr().cast(), name.as_mut_ptr().cast(), name.len()) };
        name.truncate(usize::try_from(len).unwrap_or(0));
        let path = Path::new(OsStr::from_bytes(&name));
        // Files there look regular, but are made up anew for each read.
        !path.starts_with("/proc")
            && !path.starts_with("/sys")
            && self.directories.iter().any(|top| path.starts_with(top))
    }
}
