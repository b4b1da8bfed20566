//! Pins, forgotten files, and what each replacement policy keeps.

use frcache_policy::Replacement::{Lfu, LfuF, Life, Lru, S3Fifo, Slru};
use frcache_policy::*;

use crate::{A, B, key, scan, simulator};

fn cached(sim: &Simulator, file: u32, blocks: u64) -> usize {
    (0..blocks)
        .filter(|&block| sim.cache().find(key(file, block)).is_some())
        .count()
}

#[test]
fn a_pinned_file_survives_any_scan_until_it_is_unpinned() {
    for sharing in Sharing::ALL {
        for replacement in Replacement::ALL {
            let mut sim = simulator(200, sharing, replacement, &[1.0, 1.0]);
            scan(&mut sim, A, 0, 0..20);
            sim.pin(A, FileId(0)).unwrap();
            scan(&mut sim, A, 0, 20..40);
            for _ in 0..10 {
                scan(&mut sim, A, 1, 0..300);
                scan(&mut sim, B, 2, 0..3000);
            }
            assert_eq!(
                (cached(&sim, 0, 40), sim.cache().pinned(A)),
                (40, 40),
                "{sharing}, {replacement}"
            );
            assert!(sim.unpin(A, FileId(0)) && !sim.unpin(A, FileId(0)));
            scan(&mut sim, A, 1, 0..300);
            assert_eq!(sim.cache().pinned(A), 0, "{sharing}, {replacement}");
        }
    }
}

#[test]
fn pins_take_nothing_from_another_tenants_share() {
    let mut sim = simulator(200, Sharing::FairRide, Lru, &[1.0]);
    sim.pin(A, FileId(0)).unwrap();
    scan(&mut sim, A, 0, 0..500);
    assert_eq!(sim.cache().pinned(A), 200);
    sim.set_tenant(B, TenantOptions::default());
    scan(&mut sim, B, 1, 0..100);
    scan(&mut sim, A, 0, 0..500);
    assert_eq!(scan(&mut sim, B, 1, 0..100), 0.0);
    assert_eq!(sim.cache().pinned(A), 100);
}

#[test]
fn there_is_a_limit_to_the_files_that_a_tenant_pins() {
    let mut sim = simulator(10, Sharing::FairRide, Lru, &[1.0]);
    (0..4096).for_each(|file| sim.pin(A, FileId(file)).unwrap());
    assert_eq!(sim.pin(A, FileId(7)), Ok(()));
    assert_eq!(sim.pin(A, FileId(4096)), Err(PinError::TooMany));
    assert_eq!(sim.pin(B, FileId(0)), Err(PinError::NoTenant));
}

#[test]
fn pins_take_effect_a_few_at_a_time_and_end_with_their_file() {
    let mut cache = Cache::new(10_000, 10_001, Sharing::FairRide, Knobs::default());
    cache.set_tenant(A, TenantOptions::default(), &mut ());
    (0..10_000).for_each(|n| assert!(cache.admit(A, key(n % 2, n.into()), FrameId(n), &mut ())));
    cache.pin(A, FileId(1)).unwrap();
    assert!(cache.maintain(0, &mut ()) && (1..500).contains(&cache.pinned(A)));
    while cache.maintain(0, &mut ()) {}
    assert_eq!(cache.pinned(A), 5000);

    cache.forget_file(FileId(0));
    assert!(
        !cache.maintain(0, &mut ()),
        "a file with no pins leaves no work"
    );
    cache.forget_file(FileId(1));
    while cache.maintain(0, &mut ()) {}
    assert_eq!((cache.pinned(A), cache.pinned_files(A).count()), (0, 0));
}

#[test]
fn a_scan_flushes_lru_and_none_of_the_others_even_with_read_ahead() {
    for (replacement, kept) in [(Lru, 0), (Lfu, 50), (Slru, 50), (S3Fifo, 50)] {
        let mut cache = Cache::new(100, 2000, Sharing::FairRide, Knobs::default());
        cache.set_tenant(
            A,
            TenantOptions {
                replacement,
                ..TenantOptions::default()
            },
            &mut (),
        );
        for n in 0..1000 {
            cache.admit_unread(A, key(0, n.into()), FrameId(n), &mut ());
            cache.touch(A, &vec![FrameId(n); if n < 50 { 4 } else { 1 }]);
        }
        assert_eq!(
            (0..50).filter(|&n| cache.holds(A, FrameId(n))).count(),
            kept,
            "{replacement}"
        );
    }
}

#[test]
fn read_ahead_that_outruns_the_small_queue_of_s3_fifo_does_not_flush_the_main_one() {
    let mut cache = Cache::new(100, 5000, Sharing::FairRide, Knobs::default());
    let options = TenantOptions {
        replacement: S3Fifo,
        ..TenantOptions::default()
    };
    cache.set_tenant(A, options, &mut ());
    for n in 0..20 {
        cache.admit(A, key(0, n.into()), FrameId(n), &mut ());
        cache.touch(A, &[FrameId(n); 3]);
    }
    for n in 0..2000 {
        cache.admit_unread(A, key(1, u64::from(n) + 32), FrameId(100 + 2 * n), &mut ());
        match cache.find(key(1, n.into())) {
            Some(frame) => cache.touch(A, &[frame]),
            None => _ = cache.admit(A, key(1, n.into()), FrameId(101 + 2 * n), &mut ()),
        }
    }
    assert!((0..20).all(|n| cache.holds(A, FrameId(n))));
}

#[test]
fn lfu_forgets_what_was_once_popular() {
    let mut sim = simulator(100, Sharing::FairRide, Lfu, &[1.0]);
    (0..2000).for_each(|_| _ = scan(&mut sim, A, 0, 0..100));
    (0..10).for_each(|_| _ = scan(&mut sim, A, 1, 0..100));
    assert_eq!(cached(&sim, 0, 100), 100);
    (0..190).for_each(|_| _ = scan(&mut sim, A, 1, 0..100));
    assert_eq!(cached(&sim, 1, 100), 100);
}

#[test]
fn life_breaks_the_largest_file_and_lfu_f_the_least_read_and_each_keeps_to_it() {
    for (replacement, kept) in [(Life, [30, 30, 20]), (LfuF, [50, 10, 20])] {
        let mut sim = simulator(100, Sharing::FairRide, replacement, &[1.0]);
        for (file, blocks, times) in [(0, 50, 3), (1, 30, 2), (2, 20, 4), (3, 10, 5), (4, 10, 5)] {
            sim.set_file_blocks(FileId(file), blocks);
            (0..times).for_each(|_| _ = scan(&mut sim, A, file, 0..blocks));
        }
        assert_eq!(
            [0, 1, 2].map(|file| cached(&sim, file, 50)),
            kept,
            "{replacement}"
        );

        // A file that could never be whole takes only from the one that is already broken.
        sim.set_file_blocks(FileId(5), 500);
        scan(&mut sim, A, 5, 0..500);
        assert_eq!(
            [2, 3, 4].map(|file| cached(&sim, file, 50)),
            [20, 10, 10],
            "{replacement}"
        );
    }
}

#[test]
fn a_change_of_replacement_keeps_every_block() {
    let mut sim = simulator(100, Sharing::FairRide, Lru, &[1.0]);
    scan(&mut sim, A, 0, 0..100);
    for replacement in Replacement::ALL.into_iter().rev() {
        sim.set_tenant(
            A,
            TenantOptions {
                replacement,
                ..TenantOptions::default()
            },
        );
        assert_eq!(scan(&mut sim, A, 0, 0..60), 0.0);
    }
    scan(&mut sim, A, 1, 0..40);
    assert_eq!(
        (cached(&sim, 0, 60), cached(&sim, 0, 100)),
        (60, 60),
        "what was not read since goes first"
    );
}
