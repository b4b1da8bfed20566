//! Reads, writes and invalidations on a sound device.

use frcache_engine::memory::Disk;
use frcache_flash::{Claims, Read, Volume};
use frcache_policy::{FileId, TenantId};

use crate::rig::*;

#[test]
fn blocks_are_written_in_large_batches_and_read_back() {
    let (disk, mut rig) = Rig::new(16);
    let before = disk.counts();
    rig.fill(ANN, 1, 0..2048);
    assert_eq!(disk.counts().writes - before.writes, 2048 / 64);
    assert_eq!(rig.hits(1, 0..2049), 2048);
    assert_eq!(rig.tier.holder(key(1, 5)), Some(ANN));
    assert_eq!(rig.tier.charge(ANN), 2048);
}

#[test]
fn batches_stay_large_while_many_tenants_take_turns() {
    let (_, mut rig) = Rig::new(64);
    for block in 0..6400 {
        let tenant = TenantId((block % 100) as u16);
        rig.offer(tenant, key(1, block), &content(key(1, block), 0));
    }
    let counters = rig.counters();
    assert!(counters.written_bytes / counters.writes >= 16 * BLOCK as u64);
    assert_eq!(rig.hits(1, 0..6400), 6400);
}

#[test]
fn a_short_block_keeps_its_length_whatever_it_ends_in() {
    let (_, mut rig) = Rig::new(4);
    let lengths = [0, 1, 511, 4095, 4096];
    let blocks = lengths.map(|len| [0, 0x80, 0xff].map(|byte| vec![byte; len]));
    for (block, bytes) in (0..).zip(blocks.as_flattened()) {
        rig.offer(ANN, key(1, block), bytes);
        assert_eq!(rig.get(key(1, block)).as_ref(), Some(bytes));
    }
    rig.drain();
    for (block, bytes) in (0..).zip(blocks.as_flattened()) {
        assert_eq!(rig.get(key(1, block)).as_ref(), Some(bytes));
    }
}

#[test]
fn every_block_size_works_on_every_shard_with_large_sectors() {
    for size in [4096, 16384, 65536, 1 << 20] {
        let disk = Disk::new(16 * MIB, 4096, 0);
        let mut volume = Volume::open(disk.open(), size as u32, 3, false).unwrap();
        let mut tiers = volume.tiers(u64::MAX, &Claims::default()).unwrap();
        for (shard, tier) in (0..).zip(&mut tiers) {
            for block in 0..tier.capacity() {
                tier.offer(ANN, key(1, block), &vec![shard; size], false, 0);
                tier.poll(0);
            }
            tier.poll(0);
        }
        for (shard, tier) in (0..).zip(&mut tiers) {
            for block in 0..tier.capacity() {
                assert_eq!(tier.read(key(1, block), 0), Read::Started);
                tier.poll(0);
                assert!(tier.fetched().unwrap().bytes.unwrap() == vec![shard; size]);
            }
        }
    }
}

#[test]
fn a_lone_block_is_written_after_half_a_second_and_then_the_tier_sleeps() {
    let (_, mut rig) = Rig::new(4);
    assert_eq!(rig.tier.deadline_ns(), None);
    let offered = rig.now;
    rig.offer(ANN, key(1, 0), b"alone");
    assert_eq!(rig.tier.deadline_ns(), Some(offered + SECOND / 2));
    rig.idle();
    assert_eq!(rig.counters().writes, 1);
}

#[test]
fn neighbours_share_a_read_and_a_full_queue_says_so() {
    let (disk, mut rig) = Rig::new(16);
    rig.fill(ANN, 1, 0..2048);
    let before = disk.counts().reads;
    let started = (0..2048)
        .take_while(|&block| rig.tier.read(key(1, block), block) == Read::Started)
        .count() as u64;
    assert_eq!(rig.tier.read(key(1, 2047), 0), Read::Busy);
    assert!(!rig.tier.can_read());
    rig.poll();
    for block in 0..started {
        let fetched = rig.tier.fetched().unwrap();
        assert_eq!(fetched.token, block);
        assert!(fetched.bytes.unwrap() == content(key(1, block), 0));
    }
    assert!(rig.tier.fetched().is_none() && rig.tier.can_read());
    assert_eq!((disk.counts().reads - before) * 8, started);
}

#[test]
fn a_block_invalidated_at_any_point_of_its_write_does_not_come_back() {
    for polls in 0..4 {
        let (_, mut rig) = Rig::new(4);
        rig.tier.offer(ANN, key(1, 0), b"old", false, 0);
        rig.tier.drain();
        (0..polls).for_each(|_| rig.poll());
        rig.tier.invalidate(key(1, 0));
        rig.idle();
        assert_eq!(rig.get(key(1, 0)), None);
        assert_eq!(rig.tier.charge(ANN), 0);
    }
}

#[test]
fn a_block_replaced_while_it_is_being_read_is_a_miss_and_the_new_one_stays() {
    let (_, mut rig) = Rig::new(4);
    rig.fill(ANN, 1, 0..1);
    assert_eq!(rig.tier.read(key(1, 0), 0), Read::Started);
    rig.tier.invalidate(key(1, 0));
    rig.offer(ANN, key(1, 0), b"new");
    rig.drain();
    assert_eq!(rig.wait(), None);
    assert_eq!(rig.get(key(1, 0)).unwrap(), b"new");
    assert_eq!(rig.counters().bad_blocks, 0);
}

#[test]
fn a_retired_file_is_gone_at_once_and_its_room_follows() {
    let (_, mut rig) = Rig::new(32);
    rig.fill(ANN, 1, 0..5000);
    rig.fill(ANN, 2, 0..100);
    rig.tier.retire(FileId(1));
    assert_eq!(rig.hits(1, 0..5000), 0);
    rig.offer(ANN, key(1, 6000), b"late");
    rig.idle();
    assert_eq!(rig.tier.charge(ANN), 100);
    assert_eq!((rig.hits(1, 0..6001), rig.hits(2, 0..100)), (0, 100));
}

#[test]
fn a_ten_gib_tier_takes_at_most_32_bytes_for_each_block_with_its_buffers() {
    let memory = |mib: usize| {
        let disk = Disk::new(mib * MIB, 512, 0);
        let mut volume = Volume::open(disk.open(), BLOCK as u32, 1, true).unwrap();
        let status = volume.tiers(1, &Claims::default()).unwrap()[0].status();
        (
            status.memory_bytes as f64,
            status.bytes as f64 / BLOCK as f64,
        )
    };
    let (small, large) = (memory(4), memory(64));
    let each = (large.0 - small.0) / (large.1 - small.1);
    let blocks = (10 << 18) as f64;
    assert!((24.0..25.0).contains(&each), "{each}");
    assert!(each + small.0 / blocks <= 32.0);
}
