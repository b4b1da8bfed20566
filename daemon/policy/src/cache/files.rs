//! What is said of whole files: their sizes, pins, and the end of their ids.

use super::Cache;
use crate::index::Set;
use crate::nodes::Node;
use crate::{FileId, FrameId, TenantId};

/// How many files one tenant can pin.
const MOST_PINS: usize = 4096;

/// Why a file was not pinned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PinError {
    /// The tenant was never set.
    #[error("there is no such tenant")]
    NoTenant,
    /// It would have more pins than a tenant can.
    #[error("a tenant can pin at most {MOST_PINS} files: unpin some first")]
    TooMany,
}

impl Cache {
    /// Says how many of a file's blocks belong to this shard, for LIFE and LFU-F. Without it they
    /// take a file to end at the last block that they have seen.
    pub fn set_file_blocks(&mut self, file: FileId, blocks: u64) {
        self.blocks.nodes.file_blocks.insert(file, blocks);
    }

    /// Keeps the blocks of `file` that `t` holds, now or later, until its pins fill its share.
    /// Nothing is read in.
    pub fn pin(&mut self, t: TenantId, file: FileId) -> Result<(), PinError> {
        let files = &mut self
            .tenants
            .get_mut(t)
            .ok_or(PinError::NoTenant)?
            .holdings
            .pinned_files;
        if files.len() >= MOST_PINS && !files.contains(&file) {
            return Err(PinError::TooMany);
        }
        if files.insert(file) {
            self.request_sweep();
        }
        Ok(())
    }

    /// As [`pin`](Self::pin), for all of `files` or none.
    pub fn pin_all(&mut self, t: TenantId, files: &[FileId]) -> Result<(), PinError> {
        let all: Set<FileId> = self.pinned_files(t).chain(files.iter().copied()).collect();
        if all.len() > MOST_PINS {
            return Err(PinError::TooMany);
        }
        files.iter().try_for_each(|&file| self.pin(t, file))
    }

    /// Whether `t` holds the frame and has it pinned.
    pub fn is_pinned(&self, t: TenantId, frame: FrameId) -> bool {
        let holding = self.blocks.holding(t, frame);
        holding.is_some_and(|id| self.blocks.nodes[id].has(Node::PINNED))
    }

    /// Undoes [`pin`](Self::pin), and returns whether there was anything to undo.
    pub fn unpin(&mut self, t: TenantId, file: FileId) -> bool {
        let was = self
            .tenants
            .get_mut(t)
            .is_some_and(|tenant| tenant.holdings.pinned_files.remove(&file));
        if was {
            self.request_sweep();
        }
        was
    }

    /// The files that `t` has pinned, in no order.
    pub fn pinned_files(&self, t: TenantId) -> impl Iterator<Item = FileId> {
        self.tenants
            .get(t)
            .into_iter()
            .flat_map(|tenant| tenant.holdings.pinned_files.iter().copied())
    }

    /// How many of the tenant's holdings are pinned, once [`maintain`](Self::maintain) is done.
    pub fn pinned(&self, t: TenantId) -> u32 {
        self.tenants
            .get(t)
            .map_or(0, |tenant| tenant.holdings.pinned())
    }

    /// Forgets the pins and the size of a file whose id is retired. Its blocks are the caller's to
    /// [`remove`](Self::remove).
    pub fn forget_file(&mut self, file: FileId) {
        self.blocks.nodes.file_blocks.remove(&file);
        let mut was_pinned = false;
        for (_, tenant) in self.tenants.iter_mut() {
            was_pinned |= tenant.holdings.pinned_files.remove(&file);
        }
        if was_pinned {
            self.request_sweep();
        }
    }
}
