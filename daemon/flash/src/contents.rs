//! What one shard holds: the index and the accounts, kept in step.

use foldhash::HashSet;
use frcache_policy::{BlockKey, FileId};

use crate::checksum::Instance;
use crate::index::{Content, Index};
use crate::layout::Layout;
use crate::space::Space;

/// Ends a short block. Only zeros follow it, so the index needs no room for lengths.
const END_MARK: u8 = 0x80;

pub(crate) struct Contents {
    pub layout: Layout,
    pub instance: Instance,
    pub shard: u32,
    pub index: Index,
    pub space: Space,
    /// The files that have had a block here and are not retired.
    pub files: HashSet<FileId>,
}

impl Contents {
    pub fn offset(&self, slot: u32) -> u64 {
        self.layout.slot_offset(self.shard, slot)
    }

    /// Empties a slot, and says whether it was in use.
    pub fn remove(&mut self, slot: u32) -> bool {
        let removed = self.index.remove(slot);
        if removed {
            self.space.add_blocks(self.layout.segment_of(slot), -1);
        }
        removed
    }

    pub fn forget(&mut self, key: BlockKey) {
        if let Some(slot) = self.index.find(key) {
            self.remove(slot);
        }
    }

    /// Empties a segment, and returns how many blocks it had.
    pub fn evict(&mut self, segment: u32) -> u64 {
        self.layout
            .slots_of(segment)
            .map(|slot| u64::from(self.remove(slot)))
            .sum()
    }

    /// Lays a block out in `stored`, as its slot will hold it.
    pub fn encode(&self, key: BlockKey, bytes: &[u8], stored: &mut [u8]) -> Content {
        let (head, padding) = stored.split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        let short = !padding.is_empty();
        if short {
            padding.fill(0);
            padding[0] = END_MARK;
        }
        Content::stored(self.instance.block_sum(key, stored), short)
    }

    /// The block in `stored`, if it is the one that the index describes.
    pub fn decode<'a>(
        &self,
        key: BlockKey,
        content: Content,
        stored: &'a [u8],
    ) -> Option<&'a [u8]> {
        if Content::stored(self.instance.block_sum(key, stored), content.is_short()) != content {
            return None;
        }
        if !content.is_short() {
            return Some(stored);
        }
        let end = stored.iter().rposition(|&byte| byte != 0)?;
        (stored[end] == END_MARK).then(|| &stored[..end])
    }
}
