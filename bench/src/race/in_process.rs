//! Contenders that keep the data in this process: a bare copy from huge pages, and foyer.

use std::io;

use anyhow::Result;
use memmap2::{Advice, MmapMut};

use crate::measure::machine::kib_fields;
use crate::scratch::DataFile;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// `MADV_COLLAPSE`, which the libc crate has for glibc only.
const MADV_COLLAPSE: libc::c_int = 25;

/// Reads as `pread` would from memory that has the whole file.
#[inline]
pub fn copy(from: &[u8], buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    buffer.copy_from_slice(&from[offset as usize..][..buffer.len()]);
    Ok(buffer.len())
}

/// The data in anonymous huge pages, with no index: the limit for any cache that copies.
pub struct HugeCopy {
    map: MmapMut,
    start: usize,
    /// The part of the data that the kernel did put in huge pages.
    pub huge_fraction: f64,
}

impl HugeCopy {
    pub fn new(data: &DataFile) -> Result<Self> {
        let huge_bytes = || kib_fields("/proc/self/smaps_rollup", &["AnonHugePages"]).unwrap_or(0);
        let (before, len) = (
            huge_bytes(),
            (data.bytes() as usize).next_multiple_of(HUGE_PAGE_BYTES),
        );
        let mut map = MmapMut::map_anon(len + HUGE_PAGE_BYTES)?;
        // Both kinds of advice may be refused; `huge_fraction` tells what came of them.
        let _ = map.advise(Advice::HugePage);
        let start = map.as_ptr().align_offset(HUGE_PAGE_BYTES);
        let pages = &mut map[start..start + len];
        data.content().fill(0, pages);
        // SAFETY: the range lies within the mapping, and collapsing it changes none of its bytes.
        unsafe { libc::madvise(pages.as_mut_ptr().cast(), len, MADV_COLLAPSE) };
        let huge_fraction = huge_bytes().saturating_sub(before) as f64 / len as f64;
        Ok(Self {
            map,
            start,
            huge_fraction,
        })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.map[self.start..]
    }
}

/// foyer's memory cache with its default settings, an entry for each block.
#[cfg(feature = "foyer")]
pub struct Foyer(foyer::Cache<u64, Box<[u8]>>);

#[cfg(feature = "foyer")]
impl Foyer {
    const BLOCK: usize = crate::BLOCK_BYTES as usize;

    pub fn new(data: &DataFile) -> Self {
        // Twice the room, so that no shard evicts however unevenly the keys fall.
        let cache = foyer::CacheBuilder::new(2 * data.blocks() as usize).build();
        for block in 0..data.blocks() {
            let mut bytes = vec![0; Self::BLOCK].into_boxed_slice();
            data.content().fill(block * crate::BLOCK_BYTES, &mut bytes);
            cache.insert(block, bytes);
        }
        Self(cache)
    }

    #[inline]
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        for (part, block) in buffer
            .chunks_mut(Self::BLOCK)
            .zip(offset / crate::BLOCK_BYTES..)
        {
            let entry = self
                .0
                .get(&block)
                .ok_or_else(|| io::Error::other("foyer has evicted the block"))?;
            part.copy_from_slice(entry.value());
        }
        Ok(buffer.len())
    }
}
