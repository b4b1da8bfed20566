//! Who keeps what when the tier is full, and the write budget.

use frcache_engine::memory::Disk;

use crate::rig::*;

const SEGMENT: u64 = 64;

#[test]
fn a_scan_does_not_flush_blocks_that_were_read_twice() {
    for reused in [false, true] {
        let (_, mut rig) = Rig::new(16);
        let hot = rig.tier.capacity() * 3 / 4;
        assert_eq!(rig.pass(ANN, 1, 0..hot), 0);
        assert_eq!(rig.pass(ANN, 1, 0..hot), hot);
        for block in 0..5 * rig.tier.capacity() {
            rig.tier.offer(ANN, key(2, block), b"scan", reused, rig.now);
            rig.poll();
        }
        assert_eq!(rig.hits(1, 0..hot), hot);
    }
}

#[test]
fn hot_blocks_scattered_among_cold_ones_survive_a_scan() {
    let (_, mut rig) = Rig::new(16);
    let capacity = rig.tier.capacity();
    rig.fill(ANN, 1, 0..capacity);
    let hot = (capacity / 2..capacity).step_by(10);
    for block in hot.clone() {
        assert_eq!(rig.pass(ANN, 1, block..block + 1), 1);
    }
    rig.pass(ANN, 2, 0..3 * capacity);
    for block in hot {
        assert_eq!(rig.hits(1, block..block + 1), 1);
    }
}

#[test]
fn a_new_working_set_displaces_one_that_is_no_longer_read() {
    let (_, mut rig) = Rig::new(16);
    let capacity = rig.tier.capacity();
    rig.pass(ANN, 1, 0..capacity);
    rig.pass(ANN, 1, 0..capacity);
    let new = capacity / 2;
    let passes = [(); 3].map(|()| rig.pass(ANN, 2, 0..new));
    assert!(passes[2] > new * 8 / 10, "{passes:?}");
    assert!(rig.counters().refused_scan >= new - 10);
}

#[test]
fn a_tenant_wins_its_weighted_share_from_a_hot_neighbour_and_no_more() {
    let (_, mut rig) = Rig::new(16);
    let capacity = rig.tier.capacity();
    rig.tier.set_weight(BOB, 3.0);
    rig.pass(ANN, 1, 0..capacity);
    assert_eq!(
        rig.pass(ANN, 1, 0..capacity),
        capacity,
        "what Bob leaves is Ann's to use"
    );
    for _ in 0..3 {
        rig.pass(BOB, 2, 0..capacity * 5 / 4);
    }
    assert_eq!(rig.tier.share(ANN), capacity / 4);
    assert!(rig.tier.charge(ANN).abs_diff(capacity / 4) <= SEGMENT);
    assert!(rig.tier.charge(BOB).abs_diff(capacity * 3 / 4) <= 3 * SEGMENT);
}

#[test]
fn a_target_overrides_a_weight() {
    let (_, mut rig) = Rig::new(16);
    let capacity = rig.tier.capacity();
    rig.tier.set_weight(BOB, 100.0);
    rig.tier.set_target(ANN, Some(capacity - 512));
    rig.tier.set_target(BOB, Some(512));
    rig.fill(ANN, 1, 0..capacity);
    rig.fill(BOB, 2, 0..capacity);
    assert_eq!(rig.tier.charge(ANN), capacity - 512);
}

#[test]
fn a_flood_is_held_to_the_budget_and_leaves_a_neighbour_its_part() {
    let disk = Disk::new(64 * MIB, 512, 0);
    let mut rig = Rig::start(disk.open(), false, MIB as u64).unwrap();
    rig.tier.set_weight(BOB, 1.0);
    // For 20 s Ann offers 8 MiB a second, and Bob 0.4 MiB.
    for block in 0..40_000 {
        rig.now += SECOND / 2000 - 10_000;
        if block % 20 == 0 {
            rig.tier.offer(BOB, key(2, block), b"quiet", false, rig.now);
        }
        rig.offer(ANN, key(1, block), b"flood");
    }
    rig.drain();
    let written = disk.counts().written_bytes as usize;
    assert!((20 * MIB..=22 * MIB).contains(&written), "{written}");
    assert_eq!(rig.tier.charge(BOB), 2000);
    assert_eq!(rig.counters().refused_budget, 40_000 - rig.tier.charge(ANN));
}

#[test]
fn a_flood_that_outruns_the_device_leaves_a_neighbour_room_to_stage() {
    let (_, mut rig) = Rig::new(64);
    rig.tier.set_weight(BOB, 1.0);
    for block in 0..5000 {
        rig.tier.offer(ANN, key(1, block), b"flood", false, 0);
    }
    for block in 0..100 {
        rig.tier.offer(BOB, key(2, block), b"quiet", false, 0);
    }
    assert_eq!(rig.counters().refused_busy, 5000 - rig.tier.charge(ANN));
    assert_eq!((rig.tier.charge(ANN), rig.tier.charge(BOB)), (1536, 100));
}

#[test]
fn a_tenant_that_takes_over_an_id_starts_with_no_charge_and_gets_the_room_left_behind() {
    let (_, mut rig) = Rig::new(16);
    let capacity = rig.tier.capacity();
    rig.pass(ANN, 1, 0..capacity - 10);
    rig.tier.remove_tenant(ANN);
    rig.tier.set_weight(ANN, 1.0);
    assert_eq!(
        (rig.tier.charge(ANN), rig.tier.holder(key(1, 0))),
        (0, None)
    );
    assert_eq!(rig.hits(1, 0..capacity), capacity - 10);
    rig.fill(ANN, 2, 0..capacity / 2);
    assert_eq!(rig.hits(2, 0..capacity / 2), capacity / 2);
}
