//! All that a worker asks of the machine: the time, reads from origins, and sleep.
//!
//! Behind this interface a worker is a state machine, which a test can run on a simulated host.

mod bells;
mod threads;
mod uring;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

pub(crate) use bells::Bells;

use crate::files::Origin;

/// The most reads that a worker has in flight.
pub(crate) const MAX_READS: usize = 1024;

/// Something that has happened.
#[derive(Debug)]
pub(crate) enum Event {
    /// The read with this token has ended, with so many bytes.
    Read(usize, io::Result<usize>),
    /// The descriptor that is watched under this number has become readable anew.
    Bell(u64),
}

/// A worker's machine.
pub(crate) trait Host {
    /// The monotonic time.
    fn now_ns(&self) -> u64;

    /// Queues a read at `offset` into `parts`, under a token below [`MAX_READS`].
    ///
    /// # Safety
    ///
    /// `parts`, and the memory that it names, must stay valid and otherwise unused until the
    /// read's [`Event::Read`].
    unsafe fn read(
        &mut self,
        token: usize,
        origin: &Arc<Origin>,
        offset: u64,
        parts: &[libc::iovec],
    );

    /// Starts the queued reads and collects what has happened, if anything.
    fn poll(&mut self, events: &mut Vec<Event>);

    /// Sleeps until there may be something to poll, for at most `timeout_ns`.
    fn sleep(&mut self, timeout_ns: Option<u64>);

    /// Reports `fd` as [`Event::Bell`] each time that it becomes readable anew. It is never read.
    fn watch(&mut self, fd: BorrowedFd<'_>, number: u64) -> io::Result<()>;

    /// Ends a watch.
    fn unwatch(&mut self, fd: BorrowedFd<'_>);

    /// How origins are read, for the status.
    fn name(&self) -> &'static str;
}

/// The real machine, for the calling thread alone: with io_uring if that is wanted and to be had.
pub(crate) fn open(io_uring: bool) -> io::Result<Box<dyn Host>> {
    if io_uring {
        match uring::Uring::new(Bells::new()?) {
            Ok(host) => return Ok(Box::new(host)),
            Err(error) => {
                tracing::warn!("io_uring is not available ({error}): threads will read the origins")
            }
        }
    }
    Ok(Box::new(threads::Threads::new(Bells::new()?)?))
}
