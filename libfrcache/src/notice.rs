//! After a change that could not be announced: making sure that nobody reads the old bytes.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use frcache_wire::clock;
use frcache_wire::lease::{self, RECHECK_NS};
use frcache_wire::message::{Answer, Hello, Role};

use crate::descriptors::OwnFd;
use crate::file::File;
use crate::session::exchange;
use crate::sys;

const PAUSE: Duration = Duration::from_millis(4);

/// For how long a writer tries and stamps before it starts to wait for the readers' next looks.
const STAMPING_NS: u64 = 100_000_000;

/// Returns when a daemon has dropped the file's blocks, or when no lease is live, so that whoever
/// reads next looks at the file first. Failing both, it waits until every reader has looked anyway.
///
/// A process that may not reach the daemon at all is one that makes its changes around frcache.
pub(crate) fn give(socket: &Path, file: &File, started_ns: u64) {
    let had_readers = |since_ns| {
        lease::file_expiry_after(socket, since_ns)
            .map_or_else(|error| !is_shut_out(&error), |expiry| expiry.is_some())
    };
    let mut since_ns = started_ns;
    for patience_ns in [STAMPING_NS, RECHECK_NS] {
        let deadline_ns = clock::coarse_ns() + patience_ns;
        let in_time = || clock::coarse_ns() <= deadline_ns;
        let needed = || in_time() && had_readers(clock::coarse_ns());
        loop {
            if !had_readers(since_ns) {
                return;
            }
            // Another's announced write may have passed this change off as its own, so that a look
            // or a checkpoint finds nothing new. A stamp shows, unless that happens to it too.
            since_ns = clock::coarse_ns();
            // SAFETY: a null pointer stands for the present time.
            unsafe { libc::futimens(file.fd, std::ptr::null()) };
            if needed() && deliver(socket, file, needed) {
                return;
            }
            if !in_time() {
                break;
            }
        }
    }
}

/// Tries to tell the daemon, for as long as that is `needed`. Says whether the matter is closed.
fn deliver(socket: &Path, file: &File, needed: impl Fn() -> bool + Copy) -> bool {
    let hello = Hello::new(Role::Notice, "").encode();
    match sys::connect(socket)
        .and_then(OwnFd::new)
        .and_then(|socket| exchange(&socket, &hello, &[file.as_fd()], needed))
    {
        Ok((Answer::Done, _)) => true,
        Err(error) if is_shut_out(&error) || error.raw_os_error() == Some(libc::EBADF) => true,
        _ => {
            std::thread::sleep(PAUSE);
            false
        }
    }
}

fn is_shut_out(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::PermissionDenied | ErrorKind::InvalidFilename | ErrorKind::InvalidInput
    )
}
