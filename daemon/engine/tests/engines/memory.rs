//! The simulated disk, whose faults the tier's tests rely on.

use std::collections::BTreeSet;

use frcache_engine::memory::{Disk, Faults};
use frcache_engine::{Blocking, Fault, Request};

use crate::conformance::{self, fetch, store};
use crate::rig::{BLOCK, MIB, Worker, noise};

#[test]
fn the_simulated_disk_conforms_however_late_it_answers() {
    for (sector_bytes, max_delay_polls) in [(512, 0), (4096, 9)] {
        let disk = Disk::new(8 * MIB, sector_bytes, 1);
        disk.set_faults(Faults {
            max_delay_polls,
            ..Faults::default()
        });
        conformance::run(|| disk.open());
        let fault = conformance::a_vanished_device_gives_errors(disk.open(), || disk.cut_power());
        assert_eq!(fault, Fault::Gone);
    }
}

/// The token, the result and whether the bytes were right, for 64 reads in the order of completion.
fn history(seed: u64, faults: Faults) -> Vec<(u64, Result<(), Fault>, bool)> {
    const LEN: usize = 4 * BLOCK;
    let disk = Disk::new(MIB, 4096, seed);
    let bytes = noise(1, MIB);
    store(&disk.open(), 0, &bytes);
    disk.set_faults(faults);
    let mut worker = Worker::new(&disk.open());
    (0..64).for_each(|index| worker.read(index as u64, (index * LEN) as u64, index * LEN, LEN));
    let mut history = Vec::new();
    while worker.queue.in_flight() > 0 {
        for done in worker.wait().to_vec() {
            let at = done.token as usize * LEN;
            history.push((
                done.token,
                done.result,
                worker.frames()[at..at + LEN] == bytes[at..at + LEN],
            ));
        }
    }
    history
}

#[test]
fn a_seed_replays_its_errors_corruption_and_order() {
    let faults = Faults {
        read_error: 0.2,
        corrupt_read: 0.2,
        max_delay_polls: 9,
        ..Faults::default()
    };
    let first = history(1, faults);
    assert_eq!(first, history(1, faults));
    assert_ne!(first, history(2, faults));
    assert!(!first.is_sorted_by_key(|&(token, ..)| token));
    for kind in [
        (Ok(()), true),
        (Ok(()), false),
        (Err(Fault::Os(libc::EIO)), false),
    ] {
        assert!(
            first
                .iter()
                .any(|&(_, result, right)| (result, right) == kind),
            "{kind:?}"
        );
    }
}

#[test]
fn a_short_read_is_finished_or_reported_and_never_passed_as_whole() {
    let history = history(
        1,
        Faults {
            short_read: 0.5,
            ..Faults::default()
        },
    );
    let whole = history
        .iter()
        .filter(|(_, result, _)| result.is_ok())
        .count();
    // Half were never short, so the rest of these were resumed.
    assert!((40..64).contains(&whole), "{whole}");
    assert!(
        history
            .iter()
            .all(|&(_, result, right)| result == Err(Fault::Short) || result.is_ok() && right)
    );
}

#[test]
fn a_power_cut_keeps_what_was_flushed_and_may_tear_the_rest() {
    let mut fates = BTreeSet::new();
    for seed in 0..30 {
        let disk = Disk::new(MIB, 512, seed);
        let mut io = Blocking::new(&disk.open()).unwrap();
        disk.cut_power_after(3);
        io.write(0, &[1; 2 * BLOCK]).unwrap();
        io.flush().unwrap();
        io.write(BLOCK as u64, &[2; BLOCK]).unwrap();
        assert_eq!(io.flush(), Err(Fault::Gone));
        assert_eq!(io.read(0, &mut [0; BLOCK]), Err(Fault::Gone));

        let bytes = fetch(&disk.open(), 0, 2 * BLOCK);
        assert_eq!(bytes[..BLOCK], [1; BLOCK]);
        assert!(
            bytes
                .chunks(512)
                .all(|sector| sector == [1; 512] || sector == [2; 512])
        );
        fates.insert((bytes[BLOCK..].contains(&1), bytes[BLOCK..].contains(&2)));
    }
    assert_eq!(fates.len(), 3, "kept, lost and torn");
}

#[test]
fn a_flush_does_not_cover_a_write_still_in_flight() {
    let lost = |seed| {
        let disk = Disk::new(MIB, 4096, seed);
        let mut worker = Worker::new(&disk.open());
        worker.frames()[..BLOCK].fill(1);
        worker.write(0, 0, 0, BLOCK);
        worker.submit(Request::flush(1));
        worker.settle();
        disk.cut_power();
        disk.with_bytes(|bytes| bytes[0] == 0)
    };
    assert!((0..20).any(lost));
}

#[test]
fn writes_and_flushes_fail_on_demand() {
    let disk = Disk::new(MIB, 512, 1);
    let mut io = Blocking::new(&disk.open()).unwrap();
    disk.set_faults(Faults {
        write_error: 1.0,
        flush_error: 1.0,
        ..Faults::default()
    });
    assert_eq!(
        [io.write(0, &[1; BLOCK]), io.flush()],
        [Err(Fault::Os(libc::EIO)); 2]
    );
    disk.set_faults(Faults {
        gone: true,
        ..Faults::default()
    });
    assert_eq!(io.flush(), Err(Fault::Gone));
    assert_eq!(
        (
            disk.counts().writes,
            disk.counts().written_bytes,
            disk.counts().flushes
        ),
        (1, 4096, 1)
    );
}
