//! The contenders, by name.

use std::fmt;

use clap::ValueEnum;

/// A way to read a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Peer {
    /// frcache's direct hits
    Direct,
    /// frcache's hits by the ring
    Ring,
    /// pread from the page cache, warmed by random reads
    Pread,
    /// pread from the page cache, of a file just written
    PreadFresh,
    /// mmap and memcpy from the page cache, warmed by random reads
    Mmap,
    /// io_uring from the page cache, warmed by random reads
    Uring,
    /// foyer in this process, in a build with `--features foyer`
    Foyer,
    /// A bare copy from huge pages: the limit
    Copy,
    /// frcache's misses
    Miss,
    /// pread with O_DIRECT
    ODirect,
    /// io_uring with O_DIRECT
    UringODirect,
}

/// Where a peer keeps its copy of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Store {
    /// The daemon's DRAM.
    Daemon,
    /// The page cache, in small folios.
    RandomPages,
    /// The page cache, as a write left it.
    FreshPages,
    /// foyer's heap.
    Foyer,
    /// Our own huge pages.
    HugePages,
    /// Nowhere but the device.
    Device,
}

impl Peer {
    /// Where it reads from.
    pub fn store(self) -> Store {
        match self {
            Self::Direct | Self::Ring => Store::Daemon,
            Self::Pread | Self::Mmap | Self::Uring => Store::RandomPages,
            Self::PreadFresh => Store::FreshPages,
            Self::Foyer => Store::Foyer,
            Self::Copy => Store::HugePages,
            Self::Miss | Self::ODirect | Self::UringODirect => Store::Device,
        }
    }

    /// Whether it can have several reads in flight.
    pub fn has_depth(self) -> bool {
        matches!(
            self,
            Self::Direct | Self::Ring | Self::Uring | Self::Miss | Self::UringODirect
        )
    }

    /// Why it cannot run, given whether the scratch folder has `O_DIRECT`.
    pub fn obstacle(self, direct_io: bool) -> Option<&'static str> {
        match self {
            Self::Foyer if !cfg!(feature = "foyer") => {
                Some("it needs a build with `--features foyer`")
            }
            Self::Uring | Self::UringODirect if !super::uring::is_available() => {
                Some("io_uring is not allowed here")
            }
            _ if self.store() == Store::Device && !direct_io => {
                Some("the scratch folder has no O_DIRECT; name another with --scratch")
            }
            _ => None,
        }
    }

    /// This peer on one thread, with `depth` reads in flight.
    pub fn at_depth(self, depth: usize) -> Entry {
        Entry {
            peer: self,
            threads: 1,
            depth,
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value()
            .map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

/// A peer, and how hard it is driven.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Entry {
    /// Who reads.
    pub peer: Peer,
    /// On how many threads.
    pub threads: usize,
    /// With how many reads in flight on each.
    pub depth: usize,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.peer)?;
        if self.depth > 1 {
            write!(f, ", {} in flight", self.depth)?;
        }
        if self.threads > 1 {
            write!(f, ", {} threads", self.threads)?;
        }
        Ok(())
    }
}
