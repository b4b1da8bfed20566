//! Safe, blocking I/O for formatting, loading and checkpointing.

use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};

use crate::{Buffer, Completion, Device, Error, Fault, MAX_REQUEST_BYTES, Queue, Request, Wake};

/// A queue that does one thing at a time. Offsets and lengths are whole sectors, but a slice may be
/// of any length and at any address.
pub struct Blocking {
    /// Before `buffer`, which it may use until it is dropped.
    queue: Box<dyn Queue + Send>,
    buffer: Buffer,
    done: Vec<Completion>,
}

impl Blocking {
    /// Takes a queue of its own.
    pub fn new(device: &Device) -> Result<Self, Error> {
        let buffer = Buffer::new(MAX_REQUEST_BYTES).map_err(|error| device.error(error))?;
        Ok(Self {
            queue: device.queue(&[])?,
            buffer,
            done: Vec::new(),
        })
    }

    /// Fills `bytes` from `offset`.
    pub fn read(&mut self, mut offset: u64, bytes: &mut [u8]) -> Result<(), Fault> {
        for chunk in bytes.chunks_mut(MAX_REQUEST_BYTES) {
            let request = Request::read(0, offset, self.buffer.as_mut_ptr(), chunk.len());
            self.run(request)?;
            chunk.copy_from_slice(&self.buffer[..chunk.len()]);
            offset += chunk.len() as u64;
        }
        Ok(())
    }

    /// Stores `bytes` at `offset`.
    pub fn write(&mut self, mut offset: u64, bytes: &[u8]) -> Result<(), Fault> {
        for chunk in bytes.chunks(MAX_REQUEST_BYTES) {
            self.buffer[..chunk.len()].copy_from_slice(chunk);
            self.run(Request::write(0, offset, self.buffer.as_ptr(), chunk.len()))?;
            offset += chunk.len() as u64;
        }
        Ok(())
    }

    /// Makes every completed write durable.
    pub fn flush(&mut self) -> Result<(), Fault> {
        self.run(Request::flush(0))
    }

    fn run(&mut self, request: Request) -> Result<(), Fault> {
        // SAFETY: the request is within `self.buffer`, which nothing touches until it completes.
        unsafe { self.queue.submit(request) }.expect("an idle queue has room");
        for attempt in 0_u64.. {
            self.queue.poll(&mut self.done);
            if !self.done.is_empty() {
                break;
            }
            match self.queue.wake() {
                // Whatever ends the wait, polling again is right.
                Wake::Readable(fd) => _ = poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], 100_u8),
                Wake::Poll if attempt < 64 => thread::yield_now(),
                Wake::Poll => thread::sleep(Duration::from_micros(50)),
            }
        }
        self.done.remove(0).result
    }
}
