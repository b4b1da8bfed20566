//! Memory that a device can reach.

use std::io;
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Advice, MmapMut};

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

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed bytes that start on a huge page's boundary, which is how SPDK maps memory for a device.
#[derive(Debug)]
pub struct Buffer {
    /// What lies outside `range` is never touched, and so takes no memory.
    mapping: MmapMut,
    range: Range<usize>,
}

impl Buffer {
    /// Maps `len` bytes.
    pub fn new(len: usize) -> io::Result<Self> {
        let mapping = MmapMut::map_anon(len.saturating_add(HUGE_PAGE))?;
        let start = mapping.as_ptr().align_offset(HUGE_PAGE);
        // Small pages work too.
        _ = mapping.advise_range(Advice::HugePage, start, len);
        Ok(Self {
            mapping,
            range: start..start + len,
        })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.mapping[self.range.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.mapping[self.range.clone()]
    }
}
