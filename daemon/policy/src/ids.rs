//! The names of tenants, files, blocks and frames.

/// A tenant's place in the daemon's table, below [`TenantId::LIMIT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TenantId(pub u16);

impl TenantId {
    /// How many tenants there can be at once.
    pub const LIMIT: usize = 1024;

    /// The id as an index into a table of tenants.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// One block of DRAM, numbered from zero within its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u32);

impl FrameId {
    /// The id as an index into a table of frames.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One version of a file's contents, below [`FileId::LIMIT`].
///
/// A file that changes around frcache gets a new id, which strands all its old blocks at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u32);

impl FileId {
    /// How many ids there are.
    pub const LIMIT: u32 = 1 << (64 - BlockKey::BLOCK_BITS);
}

/// A block of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockKey(pub u64);

impl BlockKey {
    const BLOCK_BITS: u32 = 36;

    /// How many blocks of one file can be named.
    pub const BLOCK_LIMIT: u64 = 1 << Self::BLOCK_BITS;

    /// Names block number `block` of `file`.
    pub fn new(file: FileId, block: u64) -> Self {
        debug_assert!(file.0 < FileId::LIMIT && block < Self::BLOCK_LIMIT);
        Self(u64::from(file.0) << Self::BLOCK_BITS | block)
    }

    /// The file that the block belongs to.
    pub fn file(self) -> FileId {
        FileId((self.0 >> Self::BLOCK_BITS) as u32)
    }

    /// The block's number within its file.
    pub fn block(self) -> u64 {
        self.0 & (Self::BLOCK_LIMIT - 1)
    }
}
