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

/// Returns when a daemon has dropped the file's blocks, or when no lease is live, so that whoever
/// reads next looks at the file first. Failing both, it waits until every reader has looked anyway.
///
/// A process that may not reach the daemon at all is one that makes its changes around frcache.
pub(crate) fn give(socket: &Path, file: &File, started_ns: u64) {
    let deadline_ns = clock::coarse_ns() + RECHECK_NS;
    let needed = |since_ns| {
        let readers = lease::file_expiry_after(socket, since_ns)
            .map_or_else(|error| !is_shut_out(&error), |expiry| expiry.is_some());
        readers && clock::coarse_ns() <= deadline_ns
    };
    let mut since_ns = started_ns;
    while needed(since_ns) && !deliver(socket, file, || needed(clock::coarse_ns())) {
        // While the lease was live another's announced write may have passed this change off as
        // its own, and a look would find nothing new. A stamp made during the lapse does show.
        since_ns = clock::coarse_ns();
        // SAFETY: a null pointer stands for the present time.
        unsafe { libc::futimens(file.fd, std::ptr::null()) };
    }
}

/// Tries to tell the daemon while that is `needed`, and says whether the matter is closed.
fn deliver(socket: &Path, file: &File, needed: impl Fn() -> bool + Copy) -> bool {
    while needed() {
        let hello = Hello::new(Role::Notice, "").encode();
        match sys::connect(socket)
            .and_then(OwnFd::new)
            .and_then(|socket| exchange(&socket, &hello, &[file.as_fd()], needed))
        {
            Ok((Answer::Done, _)) => return true,
            Err(error) if is_shut_out(&error) || error.raw_os_error() == Some(libc::EBADF) => {
                return true;
            }
            _ => std::thread::sleep(PAUSE),
        }
    }
    false
}

fn is_shut_out(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::PermissionDenied | ErrorKind::InvalidFilename | ErrorKind::InvalidInput
    )
}
