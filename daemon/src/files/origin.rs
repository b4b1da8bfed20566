//! The descriptor through which the daemon reads a user's file.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::Sender;
use frcache_engine::may_block;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use crate::quota::Ticket;

thread_local! {
    static CLOSER: OnceCell<Sender<OwnedFd>> = const { OnceCell::new() };
}

/// Makes this thread send the origins that it drops to `closer`, since a close can block.
pub(crate) fn close_elsewhere_from_now_on(closer: Sender<OwnedFd>) {
    CLOSER.with(|cell| drop(cell.set(closer)));
}

/// An open file to fill blocks from.
#[derive(Debug)]
pub(crate) struct Origin {
    /// Taken only when dropped.
    fd: Option<OwnedFd>,
    /// The daemon's own open file description, as opposed to the client's.
    own: bool,
    direct: AtomicBool,
    may_block: bool,
    _ticket: Ticket,
}

impl Origin {
    /// Opens the file behind `link` anew, so that `O_DIRECT` is the daemon's alone and none of the
    /// client's locks lives on here.
    pub fn reopen(link: &Path) -> io::Result<OwnedFd> {
        // Without `O_NONBLOCK` the open would wait for another program's lease.
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
            .open(link)?;
        Ok(file.into())
    }

    /// Reads through a descriptor from [`Origin::reopen`], around the page cache if it can.
    pub fn own(fd: OwnedFd, ticket: Ticket) -> Self {
        let set = |flags| fcntl(&fd, FcntlArg::F_SETFL(flags)).is_ok();
        let direct = [
            OFlag::O_DIRECT | OFlag::O_NOATIME,
            OFlag::O_DIRECT,
            OFlag::empty(),
        ]
        .into_iter()
        .find(|&flags| set(flags));
        let direct = direct.is_some_and(|flags| flags.contains(OFlag::O_DIRECT));
        Self {
            may_block: may_block(&fd),
            fd: Some(fd),
            own: true,
            direct: AtomicBool::new(direct),
            _ticket: ticket,
        }
    }

    /// Reads through a client's descriptor as it is. It must go when that client closes the file.
    pub fn borrowed(fd: OwnedFd, ticket: Ticket) -> Self {
        Self {
            may_block: may_block(&fd),
            fd: Some(fd),
            own: false,
            direct: AtomicBool::new(false),
            _ticket: ticket,
        }
    }

    pub fn is_own(&self) -> bool {
        self.own
    }

    /// Whether a read that is asked not to wait may do so anyway.
    pub fn may_block(&self) -> bool {
        self.may_block
    }

    /// Whether reads go around the page cache.
    pub fn is_direct(&self) -> bool {
        self.direct.load(Ordering::Relaxed)
    }

    /// Goes through the page cache from now on, for a device whose sectors are larger than a block.
    /// Says whether that is a change.
    pub fn give_up_direct(&self) -> bool {
        self.direct.swap(false, Ordering::Relaxed)
            && fcntl(self, FcntlArg::F_SETFL(OFlag::empty())).is_ok()
    }
}

impl AsFd for Origin {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd
            .as_ref()
            .expect("an origin has its descriptor until it is dropped")
            .as_fd()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        // Where there is no closer, the descriptor closes right here.
        let _ = CLOSER.try_with(|closer| {
            closer
                .get()
                .zip(self.fd.take())
                .map(|(closer, fd)| closer.send(fd))
        });
    }
}
