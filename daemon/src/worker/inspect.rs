//! What operators ask of a worker's blocks, a stretch at a time so that reads are not held up.

use std::ops::Range;

use foldhash::{HashMap, HashSet};
use frcache_policy::{BlockKey, FileId, FrameId, PinError, TenantId};

use super::Worker;

/// A bounded part of a shard.
#[derive(Clone, Debug)]
pub(crate) enum Stretch {
    Frames(Range<u32>),
    Blocks(FileId, Range<u64>),
}

/// A file's part of the cache, in blocks.
#[derive(Debug, Default)]
pub(crate) struct FileHoldings {
    pub cached: u64,
    pub shared: u64,
    pub charges: HashMap<TenantId, f64>,
}

impl Worker {
    fn cached_in(&self, stretch: &Stretch) -> Vec<(BlockKey, FrameId)> {
        let cache = self.store.cache();
        match stretch.clone() {
            Stretch::Frames(frames) => frames
                .map(FrameId)
                .filter_map(|frame| Some((cache.key_of(frame)?, frame)))
                .collect(),
            Stretch::Blocks(file, blocks) => {
                let keys = blocks.map(|block| BlockKey::new(file, block));
                keys.filter_map(|key| Some((key, cache.find(key)?)))
                    .collect()
            }
        }
    }

    /// Adds the stretch's blocks to their files' accounts.
    pub fn tally(&self, stretch: &Stretch, files: &mut HashMap<FileId, FileHoldings>) {
        let cache = self.store.cache();
        for (key, frame) in self.cached_in(stretch) {
            let (file, holders) = (
                files.entry(key.file()).or_default(),
                cache.holders(frame).count(),
            );
            file.cached += 1;
            file.shared += u64::from(holders > 1);
            for tenant in cache.holders(frame) {
                *file.charges.entry(tenant).or_default() += 1.0 / holders as f64;
            }
        }
    }

    /// The frames that the tenant holds in the stretch, of these files or of any.
    fn holdings(
        &self,
        tenant: TenantId,
        stretch: &Stretch,
        files: Option<&HashSet<FileId>>,
    ) -> Vec<FrameId> {
        let cached = self.cached_in(stretch).into_iter();
        let wanted =
            cached.filter(|(key, _)| files.is_none_or(|files| files.contains(&key.file())));
        let frames = wanted.map(|(_, frame)| frame);
        frames
            .filter(|&frame| self.store.cache().holds(tenant, frame))
            .collect()
    }

    /// Ends those [holdings](Self::holdings), and counts them.
    pub fn release(
        &mut self,
        tenant: TenantId,
        stretch: &Stretch,
        files: Option<&HashSet<FileId>>,
    ) -> u64 {
        let frames = self.holdings(tenant, stretch, files);
        for &frame in &frames {
            self.store
                .change(|cache, shelf| cache.release(tenant, frame, shelf));
        }
        frames.len() as u64
    }

    /// How many of those [holdings](Self::holdings) are pinned.
    pub fn pinned_in(&self, tenant: TenantId, stretch: &Stretch, files: &HashSet<FileId>) -> u64 {
        let frames = self.holdings(tenant, stretch, Some(files)).into_iter();
        frames
            .filter(|&frame| self.store.cache().is_pinned(tenant, frame))
            .count() as u64
    }

    /// Ends a few of the tenant's holdings, and says whether it has more.
    pub fn release_some(&mut self, tenant: TenantId) -> bool {
        self.store
            .change(|cache, shelf| cache.release_some(tenant, 256, shelf))
    }

    /// Whether the tenant has no block in either tier, and no pin.
    pub fn has_nothing(&self, tenant: TenantId) -> bool {
        let cache = self.store.cache();
        cache.held(tenant) == 0
            && cache.pinned_files(tenant).next().is_none()
            && self.flash_account(tenant).0 == 0
    }

    pub fn pin_all(&mut self, tenant: TenantId, files: &[FileId]) -> Result<(), PinError> {
        self.upkeep_due_ns = 0;
        self.store.change(|cache, _| cache.pin_all(tenant, files))
    }

    pub fn held(&self, tenant: TenantId) -> u64 {
        self.store.cache().held(tenant).into()
    }

    pub fn pin(&mut self, tenant: TenantId, file: FileId, pinned: bool) -> Result<(), PinError> {
        self.upkeep_due_ns = 0;
        self.store.change(|cache, _| {
            if pinned {
                return cache.pin(tenant, file);
            }
            cache.unpin(tenant, file);
            Ok(())
        })
    }

    pub fn pinned(&self, tenant: TenantId) -> u64 {
        self.store.cache().pinned(tenant).into()
    }

    pub fn pinned_files(&self, tenant: TenantId) -> Vec<FileId> {
        self.store.cache().pinned_files(tenant).collect()
    }

    /// Does a little of the background work, and says whether there is more.
    pub fn catch_up(&mut self) -> bool {
        self.store.sweep()
            | self
                .store
                .change(|cache, shelf| cache.maintain(self.now_ns, shelf))
    }
}
