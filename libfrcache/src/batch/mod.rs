//! Many reads at once.

mod engine;
mod signal;

use std::borrow::Borrow;
use std::os::fd::{AsFd, BorrowedFd};
use std::{fmt, io};

use crate::client::Client;
use crate::file::File;
use engine::Engine;
use signal::Signal;

/// The most reads that a [`Batch`] has at once.
pub const MAX_DEPTH: usize = 128;

/// A read that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion<B> {
    /// The tag that it was submitted with.
    pub tag: u64,
    /// Its buffer.
    pub buf: B,
    /// What [`File::read_at`] would have returned.
    pub result: io::Result<usize>,
}

/// The batch has as many reads as its depth. Here is the buffer back.
pub struct Full<B>(pub B);

impl<B> fmt::Debug for Full<B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Full")
    }
}

impl<B> fmt::Display for Full<B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the batch is full; reap a completion first")
    }
}

impl<B> std::error::Error for Full<B> {}

/// Reads that are submitted together and complete in any order. From [`Client::batch`].
///
/// `F` is how a read holds its file, such as `&File` or `Arc<File>`, and `B` is its buffer.
///
/// ```
/// # fn main() -> std::io::Result<()> {
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("table");
/// # std::fs::write(&path, [7; 10_000])?;
/// # let client = frcache::Client::builder().socket(directory.path().join("socket")).connect();
/// let file = client.open(&path)?;
/// let mut batch = client.batch(8)?;
/// for page in 0..3 {
///     batch.submit(&file, vec![0; 4096], page * 4096, page).expect("there is room for eight");
/// }
/// let mut bytes = 0;
/// while let Some(completion) = batch.wait() {
///     bytes += completion.result?;
/// }
/// assert_eq!(bytes, 10_000);
/// # Ok(()) }
/// ```
///
/// Buffers are only touched within the batch's calls, so it can be dropped at any time. A read
/// that the cache cannot serve is made with `pread` within those calls, and so can block them.
pub struct Batch<F, B> {
    engine: Engine<F, B>,
    depth: usize,
}

impl<F: Borrow<File>, B: AsMut<[u8]>> Batch<F, B> {
    pub(crate) fn new(client: Client, depth: usize) -> io::Result<Self> {
        if !(1..=MAX_DEPTH).contains(&depth) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("a batch's depth is from 1 to {MAX_DEPTH}, not {depth}"),
            ));
        }
        Ok(Self {
            engine: Engine::new(client, depth),
            depth,
        })
    }

    /// Queues a read that fills `buf` from `offset` on.
    #[inline]
    pub fn submit(&mut self, file: F, buf: B, offset: u64, tag: u64) -> Result<(), Full<B>> {
        if self.in_flight() == self.depth {
            return Err(Full(buf));
        }
        self.engine.queue(file, buf, offset, tag);
        Ok(())
    }

    /// Starts the queued reads. [`Batch::poll`] and [`Batch::wait`] do so before they return `None`.
    pub fn flush(&mut self) {
        self.engine.start();
    }

    /// Takes a read that has ended, without waiting for the daemon.
    #[inline]
    pub fn poll(&mut self) -> Option<Completion<B>> {
        self.engine.next().or_else(|| self.engine.rest())
    }

    /// Takes a read that has ended, waiting for one if need be. `None` if there are no reads.
    #[inline]
    pub fn wait(&mut self) -> Option<Completion<B>> {
        while self.in_flight() > 0 {
            match self.engine.next() {
                None => self.engine.wait(),
                completion => return completion,
            }
        }
        None
    }

    /// How many reads have been submitted and not yet taken.
    #[inline]
    pub fn in_flight(&self) -> usize {
        self.engine.len()
    }

    /// A descriptor that is readable when [`Batch::poll`] may have something, also when the daemon
    /// has died. Poll until `None` before waiting on it again. A forked child must ask for it anew.
    pub fn descriptor(&mut self) -> io::Result<BorrowedFd<'_>> {
        self.engine.signal().map(Signal::as_fd)
    }
}

impl<F, B> fmt::Debug for Batch<F, B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Batch")
            .field("depth", &self.depth)
            .finish_non_exhaustive()
    }
}
