//! Memory that a device can reach.

use std::io;
use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

/// Memory that a queue will use again and again, so that the engine can pin and map it once.
///
/// Buffers outside every region work too, at some cost for each request.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub(crate) address: usize,
    pub(crate) len: usize,
}

impl Region {
    /// The `len` bytes at `start`.
    ///
    /// # Safety
    ///
    /// They must stay mapped, writable and backed by the same pages for as long as any queue that
    /// was given the region lives.
    pub unsafe fn new(start: *mut u8, len: usize) -> Self {
        Self {
            address: start as usize,
            len,
        }
    }
}

/// Zeroed, page-aligned bytes.
#[derive(Debug)]
pub struct Buffer(MmapMut);

impl Buffer {
    /// Maps `len` bytes.
    pub fn new(len: usize) -> io::Result<Self> {
        MmapMut::map_anon(len).map(Self)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
