//! Random histories, with every byte and the accounts checked against a model.

use std::collections::HashMap;

use frcache_engine::memory::{Disk, Faults};
use frcache_flash::{Catalog, Read};
use frcache_policy::{BlockKey, FileId, TenantId};

use crate::rig::*;

const FILES: u32 = 4;
const BLOCKS: u64 = 300;
const TENANTS: [TenantId; 2] = [ANN, BOB];

/// Plays the daemon. A file's record is the number of writes to it.
struct World {
    rng: fastrand::Rng,
    disk: Disk,
    rig: Rig,
    versions: HashMap<BlockKey, u64>,
    writes: [u64; FILES as usize],
    reading: HashMap<u64, BlockKey>,
    checkpointing: Option<Catalog>,
    hits: u64,
    restored: u64,
}

impl World {
    fn new(seed: u64) -> Self {
        let disk = Disk::new(3 * MIB, 512, seed);
        let mut rig = Rig::open(&disk);
        rig.volume.flush().unwrap();
        Self {
            rng: fastrand::Rng::with_seed(seed),
            disk,
            rig,
            versions: HashMap::new(),
            writes: [0; FILES as usize],
            reading: HashMap::new(),
            checkpointing: None,
            hits: 0,
            restored: 0,
        }
    }

    fn current(&self, key: BlockKey) -> Vec<u8> {
        let mut bytes = content(key, self.versions.get(&key).copied().unwrap_or(0));
        bytes.truncate(if key.block() == BLOCKS - 1 {
            100
        } else {
            BLOCK
        });
        bytes
    }

    fn check(&mut self, key: BlockKey, bytes: &[u8]) {
        assert!(bytes == self.current(key), "{key:?} is stale or wrong");
        self.hits += 1;
    }

    fn step(&mut self, token: u64) {
        let key = key(self.rng.u32(..FILES), self.rng.u64(..BLOCKS));
        let tenant = TENANTS[self.rng.usize(..2)];
        match self.rng.u32(..1000) {
            0..350 => {
                let bytes = self.current(key);
                self.rig
                    .tier
                    .offer(tenant, key, &bytes, self.rng.bool(), self.rig.now);
            }
            350..600 => self.read(key, token),
            // File 0 is never written, and file 1 seldom, so that restarts find them unchanged.
            600..700 if key.file().0 > 1 || key.file().0 == 1 && self.rng.u8(..) == 0 => {
                self.rig.tier.invalidate(key);
                *self.versions.entry(key).or_default() += 1;
                self.writes[key.file().0 as usize] += 1;
            }
            700..704 if self.checkpointing.is_none() => {
                let mut catalog = catalog(&[]);
                let record = |file: u32| self.writes[file as usize].to_le_bytes().to_vec();
                catalog.files = (0..FILES)
                    .map(|file| (FileId(file), record(file)))
                    .collect();
                self.checkpointing = Some(catalog);
                self.rig
                    .tier
                    .begin_checkpoint(self.rig.volume.drafts().remove(0));
            }
            704 if self.rng.bool() => self.crash(),
            705..710 => self.rig.tier.set_weight(tenant, self.rng.u8(..4).into()),
            710..720 => self.rig.now += SECOND / 3,
            _ => self.poll(),
        }
    }

    fn read(&mut self, key: BlockKey, token: u64) {
        match self.rig.tier.read(key, token) {
            Read::Ready(bytes) => {
                let bytes = bytes.to_vec();
                self.check(key, &bytes);
            }
            Read::Started => _ = self.reading.insert(token, key),
            Read::Busy | Read::Absent => {}
        }
    }

    fn poll(&mut self) {
        self.rig.poll();
        while let Some(fetched) = self.rig.tier.fetched() {
            let key = self
                .reading
                .remove(&fetched.token)
                .expect("a read ends once");
            if let Some(bytes) = fetched.bytes.map(<[u8]>::to_vec) {
                self.check(key, &bytes);
            }
        }
        if let Some(draft) = self.rig.tier.finished_checkpoint() {
            // It may fail, and then the one before stands.
            _ = self
                .rig
                .volume
                .commit(vec![draft], &self.checkpointing.take().unwrap());
        }
    }

    fn crash(&mut self) {
        if self.rng.bool() {
            self.disk.cut_power();
        }
        self.disk.set_faults(Faults::default());
        self.rig = Rig::open(&self.disk);
        for (file, record) in self.rig.found.files.clone() {
            if record != self.writes[file.0 as usize].to_le_bytes() {
                self.rig.tier.retire(file);
            }
        }
        self.rig.idle();
        self.restored += self.rig.tier.status().used_bytes;
        (self.reading, self.checkpointing) = Default::default();
        self.misbehave();
    }

    fn misbehave(&mut self) {
        let chance = self.rng.f64() / 20.0;
        self.disk.set_faults(Faults {
            read_error: chance,
            write_error: chance,
            short_read: chance,
            corrupt_read: chance,
            max_delay_polls: self.rng.u32(..12),
            ..Faults::default()
        });
    }

    fn check_accounts(&self) {
        let keys = (0..FILES).flat_map(|file| (0..BLOCKS).map(move |block| key(file, block)));
        let holders: Vec<_> = keys.filter_map(|key| self.rig.tier.holder(key)).collect();
        for tenant in TENANTS {
            let held = holders.iter().filter(|&&holder| holder == tenant).count();
            assert_eq!(self.rig.tier.charge(tenant), held as u64);
        }
        assert_eq!(
            self.rig.tier.status().used_bytes,
            (holders.len() * BLOCK) as u64
        );
    }
}

#[test]
fn no_history_of_writes_faults_and_crashes_gives_a_wrong_byte_or_loses_a_read() {
    let (mut hits, mut restored) = (0, 0);
    for seed in 0..24 {
        println!("seed {seed}");
        let mut world = World::new(seed);
        world.misbehave();
        for step in 0..20_000 {
            world.step(step);
            if step % 500 == 0 {
                world.check_accounts();
            }
        }
        (0..1000).for_each(|_| world.poll());
        assert!(world.reading.is_empty());
        hits += world.hits;
        restored += world.restored / BLOCK as u64;
    }
    assert!(
        hits > 12_000 && restored > 2400,
        "too tame: {hits} hits, {restored} restored"
    );
}
