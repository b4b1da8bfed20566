//! The descriptors that wake a worker.
//!
//! They are edge-triggered and never read. A client shares its doorbell's open file description
//! and could make a read of it block.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::Event;

/// An epoll set.
#[derive(Debug)]
pub(crate) struct Bells(Epoll);

impl Bells {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    pub(super) fn watch(&self, fd: BorrowedFd<'_>, number: u64) -> io::Result<()> {
        Ok(self.0.add(
            fd,
            EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, number),
        )?)
    }

    pub(super) fn unwatch(&self, fd: BorrowedFd<'_>) {
        // It fails only for a descriptor that is not watched.
        let _ = self.0.delete(fd);
    }

    /// Collects some of the bells that have rung. The set stays readable if there are more.
    pub(super) fn collect(&self, events: &mut Vec<Event>) {
        let mut rung = [EpollEvent::empty(); 64];
        let count = self.0.wait(&mut rung, 0_u8).unwrap_or(0);
        events.extend(rung[..count].iter().map(|bell| Event::Bell(bell.data())));
    }
}

impl AsFd for Bells {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
