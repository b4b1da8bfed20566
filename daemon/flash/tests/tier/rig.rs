//! A tier of one shard, and the few things that the daemon does with it.

use std::ops::Range;

use frcache_engine::Device;
use frcache_engine::memory::Disk;
use frcache_flash::{Catalog, Claims, Error, Read, Tier, Volume};
use frcache_operator::FlashCounters;
use frcache_policy::{BlockKey, FileId, TenantId};

pub const BLOCK: usize = 4096;
pub const MIB: usize = 1 << 20;
pub const SECOND: u64 = 1_000_000_000;
pub const ANN: TenantId = TenantId(0);
pub const BOB: TenantId = TenantId(1);

pub fn key(file: u32, block: u64) -> BlockKey {
    BlockKey::new(FileId(file), block)
}

/// Bytes that no other block or version has. The stored image depends on them.
pub fn content(key: BlockKey, version: u64) -> Vec<u8> {
    let seed = key.0 ^ version.rotate_left(20);
    let mut bytes = [seed.to_le_bytes(), (!seed).to_le_bytes()].concat();
    bytes.extend(version.to_le_bytes());
    bytes.extend(b"frcache\n");
    bytes.repeat(BLOCK / 32)
}

/// Both tenants, and these files.
pub fn catalog(files: &[u32]) -> Catalog {
    Catalog {
        note: b"a note".to_vec(),
        tenants: vec![(ANN, "ann".into()), (BOB, "bob".into())],
        files: files
            .iter()
            .map(|&file| (FileId(file), file.to_le_bytes().to_vec()))
            .collect(),
    }
}

pub struct Rig {
    pub volume: Volume,
    pub tier: Tier,
    pub found: Catalog,
    pub now: u64,
}

impl Rig {
    pub fn new(mib: usize) -> (Disk, Self) {
        let disk = Disk::new(mib * MIB, 512, 1);
        let rig = Self::open(&disk);
        (disk, rig)
    }

    pub fn open(disk: &Disk) -> Self {
        Self::start(disk.open(), false, u64::MAX).unwrap()
    }

    pub fn start(device: Device, format: bool, budget: u64) -> Result<Self, Error> {
        let mut volume = Volume::open(device, BLOCK as u32, 1, format)?;
        let found = volume.catalog().cloned().unwrap_or_default();
        let mut tier = volume.tiers(budget, &Claims::all(&found))?.remove(0);
        tier.set_weight(ANN, 1.0);
        Ok(Self {
            volume,
            tier,
            found,
            now: SECOND,
        })
    }

    pub fn counters(&self) -> FlashCounters {
        self.tier.status().counters
    }

    pub fn poll(&mut self) {
        self.now += 10_000;
        self.tier.poll(self.now);
    }

    pub fn offer(&mut self, tenant: TenantId, key: BlockKey, bytes: &[u8]) {
        self.tier.offer(tenant, key, bytes, false, self.now);
        self.poll();
    }

    /// Offers version 0 of each block, and waits until they are written.
    pub fn fill(&mut self, tenant: TenantId, file: u32, blocks: Range<u64>) {
        for block in blocks {
            self.offer(tenant, key(file, block), &content(key(file, block), 0));
        }
        self.drain();
    }

    pub fn drain(&mut self) {
        self.tier.drain();
        while !self.tier.is_drained() {
            self.poll();
        }
    }

    /// Polls at each deadline until there is none.
    pub fn idle(&mut self) {
        while let Some(deadline) = self.tier.deadline_ns() {
            self.now = self.now.max(deadline);
            self.poll();
        }
    }

    pub fn get(&mut self, key: BlockKey) -> Option<Vec<u8>> {
        match self.tier.read(key, 0) {
            Read::Ready(bytes) => Some(bytes.to_vec()),
            Read::Started => self.wait(),
            Read::Absent => None,
            Read::Busy => panic!("nothing else is being read"),
        }
    }

    pub fn wait(&mut self) -> Option<Vec<u8>> {
        loop {
            self.poll();
            if let Some(fetched) = self.tier.fetched() {
                return fetched.bytes.map(<[u8]>::to_vec);
            }
        }
    }

    /// Reads the blocks, checks that each hit is version 0, and counts the hits.
    pub fn hits(&mut self, file: u32, blocks: Range<u64>) -> u64 {
        let hit = |block| {
            let bytes = self.get(key(file, block))?;
            assert!(
                bytes == content(key(file, block), 0),
                "block {block} is wrong"
            );
            Some(1)
        };
        blocks.filter_map(hit).sum()
    }

    /// Reads as a daemon with no DRAM would: each block is offered again at once.
    pub fn pass(&mut self, tenant: TenantId, file: u32, blocks: Range<u64>) -> u64 {
        let read = |block| {
            let hit = self.hits(file, block..block + 1);
            self.offer(tenant, key(file, block), &content(key(file, block), 0));
            hit
        };
        blocks.map(read).sum()
    }

    pub fn checkpoint(&mut self, catalog: &Catalog) -> Result<u64, Error> {
        self.tier.begin_checkpoint(self.volume.drafts().remove(0));
        loop {
            self.poll();
            if let Some(draft) = self.tier.finished_checkpoint() {
                return self.volume.commit(vec![draft], catalog);
            }
        }
    }
}
