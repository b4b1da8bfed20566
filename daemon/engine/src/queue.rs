//! What a worker sees of a device.

use std::os::fd::BorrowedFd;

use crate::Fault;

/// How many requests a queue holds at once.
pub const DEPTH: usize = 128;

/// The longest read or write. The engine splits what the device cannot take whole.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Fills the buffer from the device.
    Read,
    /// Stores the buffer on the device.
    Write,
    /// Makes durable every write that had completed, on any queue, when it was submitted.
    Flush,
}

/// One read, write or flush.
///
/// The offset, the length and the buffer's address are multiples of the sector size, the length is
/// from one sector to [`MAX_REQUEST_BYTES`], and the range lies within the device. A request that
/// breaks these rules completes with [`Fault::Invalid`].
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub(crate) token: u64,
    pub(crate) op: Op,
    pub(crate) offset: u64,
    pub(crate) address: usize,
    pub(crate) len: usize,
}

impl Request {
    /// Reads `len` bytes at `offset` into `buffer`.
    pub fn read(token: u64, offset: u64, buffer: *mut u8, len: usize) -> Self {
        Self {
            token,
            op: Op::Read,
            offset,
            address: buffer as usize,
            len,
        }
    }

    /// Writes `len` bytes from `buffer` at `offset`.
    pub fn write(token: u64, offset: u64, buffer: *const u8, len: usize) -> Self {
        Self {
            token,
            op: Op::Write,
            offset,
            address: buffer as usize,
            len,
        }
    }

    /// See [`Op::Flush`].
    pub fn flush(token: u64) -> Self {
        Self {
            token,
            op: Op::Flush,
            offset: 0,
            address: 0,
            len: 0,
        }
    }
}

/// The end of a request. Its buffer is the caller's again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Completion {
    /// The request's token.
    pub token: u64,
    /// `Ok` only if every byte moved. After a fault, a read's buffer or a write's range on the
    /// device holds anything.
    pub result: Result<(), Fault>,
}

/// The queue already holds [`DEPTH`] requests. Poll it, and try again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the flash queue is full")]
pub struct Full;

/// How a worker learns that [`Queue::poll`] has something for it.
#[derive(Clone, Copy, Debug)]
pub enum Wake<'a> {
    /// Once `poll` has returned, the worker may sleep until this descriptor is readable. It is the
    /// same for the queue's whole life. Only wait on it: never read it.
    Readable(BorrowedFd<'a>),
    /// Nothing signals a completion: keep polling while any request is in flight.
    Poll,
}

/// One thread's way to a device. It allocates nothing for a request and, but for the fallback on
/// helper threads, takes no lock.
///
/// Requests complete in any order, each exactly once. Dropping a queue waits until the device has
/// let go of every buffer.
pub trait Queue {
    /// Takes a request, which may wait for the next [`kick`](Self::kick) or [`poll`](Self::poll).
    ///
    /// # Safety
    ///
    /// The buffer must stay valid until the request completes or the queue is dropped. Until then
    /// nothing else may write to it, nor rely on what a read's buffer holds.
    unsafe fn submit(&mut self, request: Request) -> Result<(), Full>;

    /// Hands what was submitted to the device. Costs nothing if there is nothing.
    fn kick(&mut self);

    /// Kicks, then appends to `done` the requests that have ended, at most [`DEPTH`] of them.
    /// An idle queue makes no system call, nor does a busy one that has a descriptor to wake by.
    fn poll(&mut self, done: &mut Vec<Completion>);

    /// How many requests `poll` has yet to return.
    fn in_flight(&self) -> usize;

    /// How to wait for a completion.
    fn wake(&self) -> Wake<'_>;

    /// How this queue works, for the status: registered buffers, polling, bounce buffers.
    fn description(&self) -> &str;
}
