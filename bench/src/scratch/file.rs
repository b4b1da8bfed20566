//! A scratch file of known contents, and its place in the page cache.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::Content;
use crate::BLOCK_BYTES;

const WRITE_BYTES: u64 = 1 << 20;

/// Enough readers to keep a device busy with single blocks.
const WARMING_THREADS: usize = 16;

/// A file whose every byte is known. It is removed when this is dropped.
#[derive(Debug)]
pub struct DataFile {
    path: PathBuf,
    bytes: u64,
    content: Content,
}

impl DataFile {
    pub(super) fn create(path: PathBuf, bytes: u64, content: Content) -> Result<Self> {
        let data = Self {
            path,
            bytes,
            content,
        };
        data.write()
            .with_context(|| format!("cannot write {}", data.path.display()))?;
        Ok(data)
    }

    fn write(&self) -> std::io::Result<()> {
        let file = File::create(&self.path)?;
        let mut chunk = vec![0; self.bytes.min(WRITE_BYTES) as usize];
        for offset in (0..self.bytes).step_by(WRITE_BYTES as usize) {
            let chunk = &mut chunk[..(self.bytes - offset).min(WRITE_BYTES) as usize];
            self.content.fill(offset, chunk);
            file.write_all_at(chunk, offset)?;
        }
        // Writeback would otherwise run beside a measurement. A small file has too little to matter.
        if self.bytes >= WRITE_BYTES {
            file.sync_data()
        } else {
            Ok(())
        }
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The file's size.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many whole blocks it has.
    pub fn blocks(&self) -> u64 {
        self.bytes / BLOCK_BYTES
    }

    /// What it contains.
    pub fn content(&self) -> Content {
        self.content
    }

    /// Checks every byte of `buf`, which was read from `offset`.
    pub fn check(&self, offset: u64, buf: &[u8]) -> Result<()> {
        (self.content.check(offset, buf)).with_context(|| self.path.display().to_string())
    }

    /// Opens it for reading through the page cache.
    pub fn open(&self) -> Result<File> {
        File::open(&self.path).with_context(|| format!("cannot open {}", self.path.display()))
    }

    /// Opens it for reading with `O_DIRECT`.
    pub fn open_direct(&self) -> Result<File> {
        (File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(&self.path))
        .with_context(|| format!("cannot open {} with O_DIRECT", self.path.display()))
    }

    /// Takes its pages out of the page cache.
    pub fn drop_pages(&self) -> Result<()> {
        let file = self.open()?;
        file.sync_data()?;
        Ok(posix_fadvise(
            &file,
            0,
            0,
            PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        )?)
    }

    /// Drops its pages, and brings each back by a read of its own, in random order.
    ///
    /// That leaves small folios, as a database's reads do. A file just written has large ones.
    pub fn warm_by_random_reads(&self) -> Result<()> {
        self.drop_pages()?;
        let file = self.open()?;
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?;
        let offsets = self.shuffled_offsets();
        let read = |offsets: &[u64]| {
            let mut block = [0; BLOCK_BYTES as usize];
            offsets.iter().try_for_each(|&offset| {
                file.read_exact_at(&mut block, offset)?;
                self.check(offset, &block)
            })
        };
        let parts = offsets.chunks(offsets.len().div_ceil(WARMING_THREADS).max(1));
        crate::measure::in_parallel(parts, read).map(drop)
    }

    /// The offset of every block, in a random order that is the same each time.
    pub fn shuffled_offsets(&self) -> Vec<u64> {
        let mut offsets: Vec<u64> = (0..self.blocks())
            .map(|block| block * BLOCK_BYTES)
            .collect();
        fastrand::Rng::with_seed(self.bytes).shuffle(&mut offsets);
        offsets
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}
