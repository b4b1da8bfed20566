//! What serves hits again after a stop or a kill, and what must not.

use std::fs::{self, FileTimes};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use frcache_tests::{LoopDevice, Mount, artefact, random_bytes};

use super::*;

#[test]
fn after_a_clean_stop_flash_and_dram_serve_hits_charged_to_the_same_tenants() {
    let mut rig = Rig::start(&["--workers", "2"]);
    let (large, large_bytes) = rig.scratch.random_file("large", DATA);
    let (small, small_bytes) = rig.scratch.random_file("small", 10 * BLOCK);
    drop(rig.daemon.client("idle"));
    rig.pass("orders", &large, &large_bytes);
    rig.pass("reports", &small, &small_bytes);
    assert_eq!(rig.daemon.tenant("reports").flash_charged_bytes, 0);

    for _ in 0..2 {
        rig.stop_and_start();
        let charges = ["orders", "reports"].map(|name| rig.daemon.tenant(name).flash_charged_bytes);
        assert_eq!(charges, [DATA as u64, 10 * BLOCK as u64]);
    }
    assert_eq!(rig.pass("orders", &large, &large_bytes).flash_hits, BLOCKS);
    assert_eq!(rig.pass("reports", &small, &small_bytes).flash_hits, 10);
}

#[test]
fn after_a_kill_unchanged_files_serve_hits_and_so_does_one_written_through_frcache() {
    let mut rig = Rig::start(&[]);
    let (path, mut bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    let file = rig
        .daemon
        .client("db")
        .adopt(File::options().write(true).open(&path).unwrap());
    file.write_at(b"new", 10).unwrap();
    bytes[10..13].copy_from_slice(b"new");
    let (other, other_bytes) = rig.scratch.random_file("pushes it out of DRAM", MIB);
    rig.pass("db", &other, &other_bytes);
    rig.await_checkpoint();

    rig.daemon.restart();
    let counts = rig.pass("db", &path, &bytes);
    assert_eq!(
        (counts.flash_hits, counts.misses),
        (BLOCKS - 1, 1),
        "all but the block written"
    );
}

#[test]
fn a_file_changed_while_the_daemon_was_down_never_reads_stale() {
    let changes: [fn(&Path, &[u8]); 4] = [
        |path, new| fs::write(path, new).unwrap(),
        |path, new| {
            let modified = fs::metadata(path).unwrap().modified().unwrap();
            let file = File::options().write(true).open(path).unwrap();
            file.write_all_at(new, 0).unwrap();
            file.set_times(FileTimes::new().set_modified(modified))
                .unwrap();
        },
        |path, new| {
            fs::remove_file(path).unwrap();
            fs::write(path, new).unwrap();
        },
        |path, new| {
            fs::write(path.with_extension("new"), new).unwrap();
            fs::rename(path.with_extension("new"), path).unwrap();
        },
    ];
    let mut rig = Rig::start(&[]);
    let files = ["a", "b", "c", "d", "same"].map(|name| rig.scratch.random_file(name, 20 * BLOCK));
    for (path, bytes) in &files {
        rig.pass("db", path, bytes);
    }
    assert!(rig.daemon.stop().success());
    let new = random_bytes(0, 20 * BLOCK);
    for (change, (path, _)) in changes.iter().zip(&files) {
        change(path, &new);
    }

    rig.daemon.restart();
    for (path, _) in &files[..4] {
        assert_eq!(rig.pass("db", path, &new).flash_hits, 0);
    }
    assert_eq!(rig.pass("db", &files[4].0, &files[4].1).flash_hits, 20);
}

#[test]
fn a_block_device_is_not_restored_since_nothing_shows_that_it_was_written() {
    let mut rig = Rig::start(&[]);
    let (path, bytes) = rig.scratch.random_file("disk", 2 * MIB);
    let Some(disk) = LoopDevice::new(&path) else {
        return;
    };
    rig.pass("db", disk.path(), &bytes);
    assert!(rig.pass("db", disk.path(), &bytes).flash_hits > 0);
    rig.stop_and_start();
    assert_eq!(rig.flash().restored_bytes, 0);
}

#[test]
fn a_file_of_an_image_is_not_restored_since_another_image_can_have_its_timestamps() {
    let mut rig = Rig::start(&[]);
    let (path, bytes) = rig.scratch.random_file("data", 2 * MIB);
    let image = rig.scratch.join("image");
    let mut pack = Command::new("mksquashfs");
    pack.args([&path, &image]).args(["-all-time", "0"]);
    assert!(pack.output().unwrap().status.success());
    let Some(disk) = LoopDevice::new(&image) else {
        return;
    };
    let Some(mount) = Mount::squashfs(&rig.scratch, disk.path()) else {
        return;
    };
    let path = mount.path().join("data");
    rig.pass("db", &path, &bytes);
    assert!(rig.pass("db", &path, &bytes).flash_hits > 0);
    rig.stop_and_start();
    assert_eq!(rig.flash().restored_bytes, 0);
}

#[test]
fn a_write_after_the_last_checkpoint_is_not_undone_by_a_kill() {
    let mut rig = Rig::start(&[]);
    let (path, mut bytes) = rig.scratch.random_file("data", 20 * BLOCK);
    rig.pass("db", &path, &bytes);
    rig.daemon
        .arguments
        .extend(["--set".into(), "flash.checkpoint_interval=1h".into()]);
    rig.stop_and_start();

    let file = rig
        .daemon
        .client("db")
        .adopt(File::options().write(true).open(&path).unwrap());
    file.write_at(&[7; BLOCK], 0).unwrap();
    bytes[..BLOCK].fill(7);
    rig.daemon.restart();
    assert_eq!(rig.flash().restored_bytes, 20 * BLOCK as u64);
    assert_eq!(rig.pass("db", &path, &bytes).flash_hits, 0);
}

#[test]
fn many_files_that_are_only_on_flash_are_remembered() {
    let mut rig = Rig::start(&["--dram", "64K", "--flash-size", "64M"]);
    let files: Vec<_> = (0..1200)
        .map(|number| rig.scratch.random_file(&number.to_string(), 100))
        .collect();
    let read_all = |rig: &Rig| {
        let client = rig.daemon.client("db");
        files
            .iter()
            .for_each(|(path, bytes)| check(&client.open(path).unwrap(), bytes, 0..100));
    };
    read_all(&rig);
    rig.settle();
    rig.stop_and_start();
    read_all(&rig);
    assert_eq!(rig.daemon.status().total.flash_hits, 1200);
}

#[test]
fn another_shape_or_a_format_starts_empty() {
    for flags in [
        &["--workers", "2"][..],
        &["--block-size", "8K"],
        &["--flash-format"],
    ] {
        let mut rig = Rig::start(&[]);
        let (path, bytes) = rig.scratch.random_file("data", MIB / 2);
        rig.pass("db", &path, &bytes);
        rig.daemon.arguments.extend(flags.iter().map(Into::into));
        rig.stop_and_start();
        assert_eq!(
            (
                rig.flash().restored_bytes,
                rig.pass("db", &path, &bytes).flash_hits
            ),
            (0, 0)
        );
    }
}

#[test]
fn a_daemon_killed_while_it_makes_or_formats_its_cache_starts_again_unaided() {
    let scratch = Scratch::new();
    let cache = scratch.join("cache");
    for step in 0..16 {
        let mut daemon = Command::new(artefact("frcached"));
        daemon
            .arg("--socket")
            .arg(scratch.join("socket"))
            .arg("--flash")
            .arg(&cache);
        daemon.args(["--dram", "1M", "--flash-size", "16M", "--flash-format"]);
        let mut child = daemon.stderr(Stdio::null()).spawn().unwrap();
        thread::sleep(Duration::from_micros(400 * step));
        child.kill().unwrap();
        child.wait().unwrap();

        let status = start_on(&cache, &[]).status();
        assert_eq!(status.flash.unwrap().state, FlashStatus::IN_SERVICE);
        if step % 2 == 0 {
            fs::remove_file(&cache).unwrap();
        }
    }
}

#[test]
fn kills_and_stops_amid_reads_writes_and_checkpoints_give_no_wrong_byte() {
    let mut rig = Rig::start(&["--dram", "256K"]);
    let (fixed_path, fixed) = rig.scratch.random_file("fixed", DATA);
    let (changing_path, mut changing) = rig.scratch.random_file("changing", MIB);
    let client = rig.daemon.client("db");
    let done = AtomicBool::new(false);

    let restored = thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let fixed_file = client.open(&fixed_path).unwrap();
            let file = client.adopt(
                File::options()
                    .read(true)
                    .write(true)
                    .open(&changing_path)
                    .unwrap(),
            );
            let mut rng = fastrand::Rng::with_seed(0);
            while !done.load(Ordering::Relaxed) {
                let at = rng.usize(..DATA - 20_000);
                check(&fixed_file, &fixed, at..at + 20_000);
                let at = rng.usize(..MIB - 20_000);
                check(&file, &changing, at..at + 20_000);
                if rng.u16(..300) == 0 {
                    rng.fill(&mut changing[at..at + 20_000]);
                    file.write_at(&changing[at..at + 20_000], at as u64)
                        .unwrap();
                }
            }
        });
        let disturb = |round: u64| {
            eventually("the client is back", || {
                reader.is_finished() || rig.daemon.status().total.reads > 500
            });
            thread::sleep(Duration::from_millis(round * 23));
            if round % 4 == 3 {
                assert!(rig.daemon.stop().success());
            }
            rig.daemon.restart();
            rig.flash().restored_bytes
        };
        let restored = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            (0..10).map(disturb).sum::<u64>()
        }));
        done.store(true, Ordering::Relaxed);
        restored.unwrap()
    });
    assert!(restored > DATA as u64);
}
