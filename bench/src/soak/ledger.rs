//! What the processes of a soak know of each other, in a file that they all map.
//!
//! A writer notes a change here before it calls the library and again after. A reader looks before
//! and after its read, and so knows every version that it could rightly have seen.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result};
use memmap2::MmapRaw;

use super::data::{CELLS, TABLES};
use super::{CLIENTS, WRITERS};

/// A number that a writer raises. The truth lies from `finished` to `started`.
#[repr(C)]
pub struct Bounds {
    pub started: AtomicU64,
    pub finished: AtomicU64,
}

/// A file that grows by appends, and is sometimes emptied.
#[repr(C)]
pub struct Log {
    /// Odd while the file is being emptied.
    pub round: AtomicU64,
    pub bytes: Bounds,
}

/// What the clients in one seat have done, the dead ones included.
#[repr(C)]
pub struct Tally {
    pub steps: AtomicU64,
    pub writes: AtomicU64,
    pub checked_bytes: AtomicU64,
    pub direct: AtomicU64,
    pub ring: AtomicU64,
    pub kernel: AtomicU64,
}

#[repr(C)]
pub struct Books {
    /// Not 0 once the clients are to end.
    pub closing: AtomicU64,
    pub tallies: [Tally; CLIENTS],
    pub logs: [Log; WRITERS],
    /// The version of each cell.
    pub tables: [[Bounds; CELLS]; TABLES],
}

pub struct Ledger(MmapRaw);

impl Ledger {
    /// Maps the folder's ledger, which is made if there is none.
    pub fn open(folder: &Path) -> Result<Self> {
        let map = || {
            let file = (File::options().read(true).write(true))
                .create(true)
                .truncate(false)
                .open(folder.join("ledger"))?;
            file.set_len(size_of::<Books>() as u64)?;
            MmapRaw::map_raw(&file)
        };
        map().map(Self).context("cannot map the ledger")
    }
}

impl std::ops::Deref for Ledger {
    type Target = Books;

    fn deref(&self) -> &Books {
        // SAFETY: the mapping is page-aligned and as long as `Books`, which is all atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }
}
