//! Cache files that are damaged, full, foreign or taken.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::Command;

use frcache_tests::{LoopDevice, Mount, artefact, random_bytes};
use nix::mount::{MsFlags, mount};

use super::slow_origin::SlowOrigin;
use super::*;

/// Scribbles on the first `len` bytes of the cache, but for the magic.
fn damage(cache: &File, len: u64, rng: &mut fastrand::Rng) {
    for _ in 0..20 {
        let noise = random_bytes(rng.u64(..), [1, 100, 9000][rng.usize(..3)]);
        cache.write_all_at(&noise, rng.u64(16..len)).unwrap();
    }
    cache.sync_data().unwrap();
}

/// What a daemon that must not start says.
fn refusal(scratch: &Scratch, cache: &Path) -> String {
    let mut daemon = Command::new("timeout");
    daemon
        .arg("30")
        .arg(artefact("frcached"))
        .arg("--socket")
        .arg(scratch.join("socket"));
    let output = daemon
        .args(["--dram", "1M", "--flash-size", "16M", "--flash"])
        .arg(cache)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn damage_under_a_running_daemon_turns_hits_into_misses_and_the_next_pass_mends_it() {
    let rig = Rig::start(&[]);
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    rig.settle();
    damage(
        &rig.cache_file(),
        3 * MIB as u64,
        &mut fastrand::Rng::with_seed(0),
    );

    let counts = rig.pass("db", &path, &bytes);
    let flash = rig.flash();
    assert!(flash.counters.bad_blocks > 10 && flash.state == FlashStatus::IN_SERVICE);
    assert_eq!(
        (counts.misses, counts.reads),
        (flash.counters.bad_blocks, BLOCKS)
    );
    assert_eq!(rig.pass("db", &path, &bytes).flash_hits, BLOCKS);
}

#[test]
fn random_damage_and_truncation_give_no_wrong_byte_whether_the_daemon_is_up_or_down() {
    let mut rig = Rig::start(&[]);
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    let mut rng = fastrand::Rng::with_seed(0);
    let mut served = Counts::default();
    for round in 0..12 {
        rig.pass("db", &path, &bytes);
        assert!(rig.daemon.stop().success());
        let up = round % 2 == 0;
        if up {
            rig.daemon.restart();
        }
        match round % 3 {
            0 => rig
                .cache_file()
                .set_len(rng.u64(4096..DATA as u64))
                .unwrap(),
            1 => damage(&rig.cache_file(), 700_000, &mut rng),
            _ => damage(&rig.cache_file(), 6 * MIB as u64, &mut rng),
        }
        if !up {
            rig.daemon.restart();
        }
        served = served.plus(rig.pass("db", &path, &bytes));
    }
    assert!(
        served.flash_hits > BLOCKS && served.misses > BLOCKS,
        "{served:?}"
    );
}

#[test]
fn a_full_device_is_taken_out_of_service_and_no_client_notices() {
    let scratch = Scratch::new();
    let Some(memory) = Mount::new(&scratch, "tmpfs") else {
        return;
    };
    let cache = memory.path().join("cache");
    let mut rig = Rig {
        daemon: start_on(&cache, &[]),
        cache,
        scratch: Scratch::new(),
    };
    rig.cache_file().set_len(4096).unwrap();
    mount(
        None::<&str>,
        memory.path(),
        None::<&str>,
        MsFlags::MS_REMOUNT,
        Some("size=4k"),
    )
    .unwrap();

    let (path, bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    eventually("flash is given up", || {
        rig.flash().state == FlashStatus::OUT_OF_SERVICE
    });
    assert!(rig.flash().fault.unwrap().contains("No space left"));
    assert_eq!(rig.pass("db", &path, &bytes).misses, BLOCKS);
    assert!(rig.flash().counters.write_errors < 20);
    assert!(rig.daemon.stop().success());
    assert_eq!(rig.daemon.log().matches("is out of service").count(), 1);
}

#[test]
fn a_device_that_vanishes_is_taken_out_of_service_and_no_client_notices() {
    let scratch = Scratch::new();
    let backing = scratch.write("backing", vec![0; 16 * MIB]);
    let Some(server) = SlowOrigin::new(&scratch, &backing) else {
        return;
    };
    let Some(device) = LoopDevice::new(&server.path()) else {
        return;
    };
    let mut rig = Rig {
        daemon: start_on(device.path(), &[]),
        cache: device.path().into(),
        scratch: Scratch::new(),
    };
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    rig.settle();
    drop(server);

    eventually("flash is given up", || {
        assert_eq!(rig.pass("db", &path, &bytes).reads, BLOCKS);
        rig.flash().state == FlashStatus::OUT_OF_SERVICE
    });
    assert!(rig.daemon.stop().success());
}

#[test]
fn a_foreign_file_is_refused_untouched_until_the_daemon_is_told_to_format_it() {
    let scratch = Scratch::new();
    for len in [11, 100_000, 20 * MIB] {
        let (path, bytes) = scratch.random_file("precious", len);
        assert!(refusal(&scratch, &path).contains("--flash-format"));
        assert!(fs::read(&path).unwrap() == bytes);
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o644
        );

        drop(start_on(&path, &["--flash-format"]));
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o600
        );
        drop(start_on(&path, &[]));
    }
}

#[test]
fn a_new_cache_file_is_private_and_a_second_daemon_cannot_have_it() {
    let rig = Rig::start(&[]);
    let metadata = fs::metadata(&rig.cache).unwrap();
    assert_eq!(
        (metadata.permissions().mode() & 0o777, metadata.len()),
        (0o600, 16 * MIB as u64)
    );
    let said = refusal(&rig.scratch, &rig.cache);
    assert!(said.contains("another"), "{said}");
}
