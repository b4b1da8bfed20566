//! A batch's descriptor for event loops.
//!
//! It is an epoll set, so that it stays the same across reconnections. In it are the lane's
//! socket, which the worker writes to, and a timer, which stands in when the worker cannot.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr;

use frcache_wire::clock;

use crate::descriptors::OwnFd;
use crate::sys::{check, owned};

pub(super) struct Signal {
    epoll: OwnedFd,
    timer: OwnedFd,
    /// Whether the timer has been set to expire at once.
    raised: bool,
}

impl Signal {
    pub fn new() -> io::Result<Self> {
        // SAFETY: both descriptors are new.
        let (epoll, timer) = unsafe {
            (
                owned(libc::epoll_create1(libc::EPOLL_CLOEXEC))?,
                owned(libc::timerfd_create(
                    libc::CLOCK_MONOTONIC,
                    libc::TFD_CLOEXEC,
                ))?,
            )
        };
        let signal = Self {
            epoll,
            timer,
            raised: false,
        };
        signal.add(signal.timer.as_raw_fd())?;
        Ok(signal)
    }

    /// Watches a lane's socket until that is closed.
    pub fn watch(&self, socket: &OwnFd) -> io::Result<()> {
        self.add(socket.get().as_raw_fd())
    }

    fn add(&self, fd: RawFd) -> io::Result<()> {
        let mut event = libc::epoll_event {
            events: libc::EPOLLIN as u32,
            u64: 0,
        };
        // SAFETY: the event is live.
        check(unsafe {
            libc::epoll_ctl(self.epoll.as_raw_fd(), libc::EPOLL_CTL_ADD, fd, &mut event)
        })
        .map(drop)
    }

    /// Makes the descriptor readable.
    pub fn raise(&mut self) {
        if !self.raised {
            self.lower(Some(1));
            self.raised = true;
        }
    }

    /// Makes the timer unreadable, for good or for so many nanoseconds.
    pub fn lower(&mut self, for_ns: Option<u64>) {
        let setting = libc::itimerspec {
            it_interval: clock::timespec(0),
            it_value: clock::timespec(for_ns.unwrap_or(0)),
        };
        // SAFETY: the setting is live. It is valid, so the call cannot fail.
        unsafe { libc::timerfd_settime(self.timer.as_raw_fd(), 0, &setting, ptr::null_mut()) };
        self.raised = false;
    }
}

impl AsFd for Signal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

/// Empties a lane's socket, and says whether the daemon still has the other end.
pub(super) fn drain(socket: &OwnFd) -> bool {
    let mut bytes = [0_u8; 256];
    // SAFETY: the kernel writes at most the buffer's length.
    unsafe {
        libc::recv(
            socket.get().as_raw_fd(),
            bytes.as_mut_ptr().cast(),
            bytes.len(),
            libc::MSG_DONTWAIT,
        ) != 0
    }
}
