//! Devices that fail, lie, fill up, vanish and hang.

use frcache_engine::memory::Faults;
use frcache_flash::{Error, Read};

use crate::rig::*;

fn assert_out_of_service(rig: &mut Rig, cause: &str) {
    let status = rig.tier.status();
    assert_eq!((&*status.state, status.used_bytes), ("out-of-service", 0));
    assert!(status.fault.as_ref().unwrap().contains(cause), "{status:?}");
    assert_eq!(rig.pass(ANN, 1, 0..2000), 0);
    assert!(matches!(
        rig.checkpoint(&catalog(&[1])),
        Err(Error::Incomplete)
    ));
    assert_eq!(rig.counters().admitted, status.counters.admitted);
}

#[test]
fn a_damaged_block_is_a_miss_once_and_its_neighbours_are_served() {
    let (disk, mut rig) = Rig::new(4);
    rig.fill(ANN, 1, 0..100);
    disk.with_bytes(|bytes| {
        let wanted = content(key(1, 7), 0);
        bytes
            .chunks_mut(BLOCK)
            .find(|block| *block == wanted)
            .unwrap()[4000] ^= 1;
    });
    assert_eq!((rig.hits(1, 0..100), rig.hits(1, 0..100)), (99, 99));
    assert_eq!((rig.counters().bad_blocks, rig.tier.charge(ANN)), (1, 99));
}

#[test]
fn a_write_that_the_device_loses_does_not_bring_the_old_version_back() {
    let (disk, mut rig) = Rig::new(4);
    rig.fill(ANN, 1, 0..1);
    let old = disk.with_bytes(|bytes| bytes.to_vec());
    rig.tier.invalidate(key(1, 0));
    rig.offer(ANN, key(1, 0), &content(key(1, 0), 1));
    rig.drain();
    disk.with_bytes(|bytes| bytes.copy_from_slice(&old));
    assert_eq!(rig.get(key(1, 0)), None);
    assert_eq!(rig.counters().bad_blocks, 1);
}

#[test]
fn occasional_errors_are_retried_or_missed_and_the_device_stays() {
    let (disk, mut rig) = Rig::new(16);
    disk.set_faults(Faults {
        read_error: 0.1,
        write_error: 0.1,
        ..Faults::default()
    });
    rig.fill(ANN, 1, 0..3000);
    assert!(rig.counters().write_errors > 0);
    assert_eq!(rig.tier.charge(ANN), 3000);
    let hits = rig.hits(1, 0..3000);
    assert_eq!(hits + rig.counters().read_errors, 3000);
    assert!(rig.tier.in_service() && hits < 3000);
}

#[test]
fn a_device_that_only_reads_is_given_up_after_sixteen_failed_writes() {
    let (disk, mut rig) = Rig::new(16);
    rig.fill(ANN, 1, 0..100);
    disk.set_faults(Faults {
        write_error: 1.0,
        ..Faults::default()
    });
    for block in 100..2000 {
        rig.pass(ANN, 1, block..block + 1);
        rig.hits(1, 0..1);
    }
    assert_out_of_service(&mut rig, "writes fail");
    assert_eq!(rig.counters().write_errors, 16);
    assert_eq!(rig.tier.deadline_ns(), None);
}

#[test]
fn a_device_that_fails_lies_or_vanishes_is_given_up_after_bounded_tries() {
    let sound = Faults::default();
    for (faults, cause, tries) in [
        (
            Faults {
                read_error: 1.0,
                ..sound
            },
            "reads fail",
            64,
        ),
        (
            Faults {
                corrupt_read: 1.0,
                ..sound
            },
            "does not return",
            1024,
        ),
        (
            Faults {
                gone: true,
                ..sound
            },
            "gone",
            1,
        ),
    ] {
        let (disk, mut rig) = Rig::new(16);
        rig.fill(ANN, 1, 0..2000);
        disk.set_faults(faults);
        assert_eq!(rig.hits(1, 0..2000), 0);
        assert_out_of_service(&mut rig, cause);
        assert_eq!(
            rig.counters().read_errors + rig.counters().bad_blocks,
            tries
        );
    }
}

#[test]
fn a_read_that_hangs_is_a_miss_after_ten_seconds() {
    let (disk, mut rig) = Rig::new(4);
    rig.fill(ANN, 1, 0..10);
    disk.set_faults(Faults {
        max_delay_polls: u32::MAX,
        ..Faults::default()
    });
    assert_eq!(rig.tier.read(key(1, 0), 0), Read::Started);

    // The daemon itself is stopped for an hour, which says nothing about the device.
    rig.now += 3600 * SECOND;
    let resumed = rig.now;
    while rig.tier.fetched().is_none() {
        rig.poll();
        rig.now += SECOND / 100;
    }
    assert_eq!((rig.now - resumed) / SECOND, 10);
    assert_out_of_service(&mut rig, "stopped answering");
}
