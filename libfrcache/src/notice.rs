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
pub(crate) fn give(socket: &Path, file: &File) {
    let deadline_ns = clock::coarse_ns() + RECHECK_NS;
    let needed = || {
        let readers = lease::file_expiry(socket)
            .map_or_else(|error| !is_shut_out(&error), |expiry| expiry.is_some());
        readers && clock::coarse_ns() <= deadline_ns
    };
    while needed() {
        let hello = Hello::new(Role::Notice, "").encode();
        match sys::connect(socket)
            .and_then(OwnFd::new)
            .and_then(|socket| exchange(&socket, &hello, &[file.as_fd()], needed))
        {
            Ok((Answer::Done, _)) => return,
            Err(error) if is_shut_out(&error) || error.raw_os_error() == Some(libc::EBADF) => {
                return;
            }
            _ => std::thread::sleep(PAUSE),
        }
    }
}

fn is_shut_out(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::PermissionDenied | ErrorKind::InvalidFilename | ErrorKind::InvalidInput
    )
}
