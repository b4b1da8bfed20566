//! Checkpoints, and what comes back from them.

use frcache_engine::memory::{Disk, Faults};
use frcache_flash::{Claims, Error, Start, Volume, fuzz};
use frcache_policy::{FileId, TenantId};

use crate::rig::*;

#[test]
fn a_checkpoint_restores_blocks_holders_and_the_catalog() {
    let (disk, mut rig) = Rig::new(16);
    rig.fill(ANN, 1, 0..1000);
    rig.fill(BOB, 2, 0..500);
    rig.fill(BOB, 3, 0..500);
    rig.checkpoint(&catalog(&[1, 2])).unwrap();

    let mut rig = Rig::open(&disk);
    assert_eq!(
        (rig.volume.start(), &rig.found),
        (Start::Warm, &catalog(&[1, 2]))
    );
    assert_eq!((rig.tier.charge(ANN), rig.tier.charge(BOB)), (1000, 500));
    assert_eq!(
        [1, 2, 3].map(|file| rig.hits(file, 0..1000)),
        [1000, 500, 0]
    );
}

#[test]
fn the_daemon_may_renumber_tenants_and_leave_files_behind() {
    let (disk, mut rig) = Rig::new(4);
    rig.fill(ANN, 1, 0..10);
    rig.fill(ANN, 2, 0..20);
    rig.fill(BOB, 1, 10..50);
    rig.checkpoint(&catalog(&[1, 2])).unwrap();

    let mut claims = Claims::default();
    claims.file(FileId(1));
    claims.tenant(ANN, TenantId(9));
    let mut volume = Volume::open(disk.open(), 4096, 1, false).unwrap();
    let tier = volume.tiers(1, &claims).unwrap().remove(0);
    assert_eq!(tier.holder(key(1, 0)), Some(TenantId(9)));
    assert_eq!(tier.status().restored_bytes, 10 * 4096);
}

#[test]
fn an_id_that_a_later_run_gives_to_another_file_finds_none_of_the_old_blocks() {
    let (disk, mut rig) = Rig::new(4);
    for block in 0..50 {
        rig.fill(ANN, 1, block..block + 1);
        rig.fill(ANN, 2, block..block + 1);
    }
    for _ in 0..2 {
        rig.checkpoint(&catalog(&[1])).unwrap();
    }
    for _ in 0..3 {
        let mut rig = Rig::open(&disk);
        assert_eq!((rig.hits(1, 0..50), rig.hits(2, 0..50)), (50, 0));
        rig.checkpoint(&catalog(&[1, 2])).unwrap();
    }
}

#[test]
fn a_checkpoint_writes_only_the_pages_that_changed() {
    let (disk, mut rig) = Rig::new(16);
    rig.fill(ANN, 1, 0..3200);
    let pages = |rig: &mut Rig| rig.checkpoint(&catalog(&[1])).unwrap() / 4096 - 2;
    assert_eq!([(); 3].map(|()| pages(&mut rig)), [50, 50, 0]);
    rig.tier.invalidate(key(1, 77));
    for expected in [1, 1, 0] {
        assert_eq!(pages(&mut rig), expected);
        assert_eq!(Rig::open(&disk).tier.charge(ANN), 3199);
    }
}

#[test]
fn a_failed_checkpoint_leaves_the_last_standing_and_the_next_makes_it_good() {
    let (disk, mut rig) = Rig::new(4);
    rig.fill(ANN, 1, 0..100);
    rig.checkpoint(&catalog(&[1])).unwrap();
    rig.fill(ANN, 1, 100..200);
    disk.set_faults(Faults {
        write_error: 1.0,
        ..Faults::default()
    });
    assert!(matches!(
        rig.checkpoint(&catalog(&[1])),
        Err(Error::Incomplete)
    ));
    disk.set_faults(Faults::default());
    assert_eq!(Rig::open(&disk).hits(1, 0..200), 100);
    rig.checkpoint(&catalog(&[1])).unwrap();
    assert_eq!(Rig::open(&disk).hits(1, 0..200), 200);
}

#[test]
fn blocks_overwritten_after_the_checkpoint_are_misses_and_no_fault_of_the_device() {
    let (disk, mut rig) = Rig::new(16);
    let capacity = rig.tier.capacity();
    rig.fill(ANN, 1, 0..capacity);
    rig.checkpoint(&catalog(&[1])).unwrap();
    rig.fill(ANN, 2, 0..2048);

    let mut rig = Rig::open(&disk);
    assert_eq!(rig.hits(1, 0..capacity), capacity - 2048);
    assert!(rig.tier.in_service());
}

#[test]
fn what_was_hot_before_a_restart_outlasts_a_scan_after_it() {
    let (disk, mut rig) = Rig::new(8);
    rig.fill(ANN, 1, 0..1024);
    rig.hits(1, 0..512);
    rig.checkpoint(&catalog(&[1])).unwrap();

    let mut rig = Rig::open(&disk);
    rig.fill(ANN, 2, 0..5000);
    assert_eq!((rig.hits(1, 0..512), rig.hits(1, 512..1024)), (512, 0));
}

#[test]
fn saving_takes_every_block_whatever_the_budget() {
    let disk = Disk::new(32 * MIB, 512, 0);
    let mut rig = Rig::start(disk.open(), false, 1).unwrap();
    for key in (0..6000).map(|block| key(1, block)) {
        while !rig.tier.save(ANN, key, &content(key, 0), rig.now) {
            rig.poll();
        }
    }
    rig.drain();
    rig.checkpoint(&catalog(&[1])).unwrap();
    assert_eq!(Rig::open(&disk).hits(1, 0..6000), 6000);
}

#[test]
fn a_catalog_too_large_for_its_room_keeps_the_first_files() {
    let (disk, mut rig) = Rig::new(4);
    let files: Vec<u32> = (0..5000).collect();
    rig.checkpoint(&catalog(&files)).unwrap();
    let found = Rig::open(&disk).found;
    assert_eq!(found, catalog(&files[..(16384 - 14 - 2 * 11) / 12]));
}

/// Formats over an earlier cache, and then writes, rewrites and checkpoints. File 1's record is its
/// version, and the earlier cache has other bytes under the same ids.
fn eventful_run(disk: &Disk) -> Result<(), Error> {
    let mut rig = Rig::start(disk.open(), true, u64::MAX)?;
    for version in 1..4u8 {
        for key in (0..150).map(|block| key(1, block)) {
            rig.tier.invalidate(key);
            rig.offer(ANN, key, &content(key, version.into()));
        }
        rig.drain();
        let mut catalog = catalog(&[]);
        catalog.files.push((FileId(1), vec![version]));
        rig.checkpoint(&catalog)?;
    }
    rig.volume.flush()
}

#[test]
fn a_power_cut_at_each_step_of_formatting_writing_and_checkpointing_leaves_no_wrong_block() {
    let mut versions_seen = [false; 4];
    for seed in 0..8 {
        for step in 0.. {
            let disk = Disk::new(2 * MIB, 512, seed * 1000 + step);
            let mut rig = Rig::open(&disk);
            rig.fill(ANN, 1, 0..150);
            let mut earlier = catalog(&[]);
            earlier.files.push((FileId(1), vec![0]));
            rig.checkpoint(&earlier).unwrap();
            rig.checkpoint(&earlier).unwrap();
            rig.volume.flush().unwrap();

            disk.cut_power_after(step);
            let finished = eventful_run(&disk).is_ok();
            disk.cut_power();

            let mut rig = Rig::open(&disk);
            let version = rig.found.files.first().map(|(_, record)| record[0]);
            let mut hits = 0;
            for key in (0..150).map(|block| key(1, block)) {
                if let Some(bytes) = rig.get(key) {
                    assert!(
                        bytes == content(key, version.unwrap().into()),
                        "step {step}"
                    );
                    versions_seen[usize::from(version.unwrap())] = true;
                    hits += 1;
                }
            }
            assert!(step < 2 || version != Some(0), "the format was flushed");
            if finished {
                assert_eq!((version, hits), (Some(3), 150));
                break;
            }
        }
    }
    assert_eq!(versions_seen, [true; 4]);
}

#[test]
fn random_damage_anywhere_costs_blocks_but_gives_no_wrong_one() {
    let (disk, mut rig) = Rig::new(2);
    rig.fill(ANN, 1, 0..300);
    rig.checkpoint(&catalog(&[1])).unwrap();
    rig.checkpoint(&catalog(&[1])).unwrap();
    let image = disk.with_bytes(|bytes| bytes.to_vec());

    let mut partial = 0;
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        disk.with_bytes(|bytes| {
            bytes.copy_from_slice(&image);
            for _ in 0..rng.usize(1..40) {
                let end = if rng.bool() {
                    100_000
                } else {
                    bytes.len() - 5000
                };
                let (at, len) = (rng.usize(16..end), rng.usize(1..5000));
                match rng.u8(..3) {
                    0 => bytes[at] ^= 1 << rng.u8(..8),
                    1 => bytes[at..at + len].fill(0),
                    _ => bytes.copy_within(at..at + len, rng.usize(1..400) * BLOCK),
                }
            }
        });
        partial += u32::from((1..300).contains(&Rig::open(&disk).hits(1, 0..300)));
    }
    assert!(partial > 50, "{partial}");
}

#[test]
fn recovery_survives_checkpoints_that_are_nonsense_with_valid_checksums() {
    let mut input = vec![17];
    input.extend([1, 0, 1, 0, 5, 0, 0, 0, b't', 2, 0, 0, 0, 0, 0, 0, 0]);
    for segment in 0..7 {
        input.extend([segment, 0, 0, 0, 5, 0, 1 + segment % 2, 0]);
        for block in 0..4 {
            input.extend(key(0, u64::from(segment) * 3 + block).0.to_le_bytes());
            input.extend(u64::MAX.to_le_bytes());
        }
    }
    assert_eq!(fuzz::recover(&input), 22);
    for seed in 0..200 {
        let (mut rng, mut input) = (fastrand::Rng::with_seed(seed), input.clone());
        for _ in 0..rng.usize(1..12) {
            let at = rng.usize(..input.len());
            input[at] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
        }
        input.truncate(rng.usize(..3 * input.len()));
        assert!(fuzz::recover(&input) <= 28);
    }
}
