//! Reads, writes, shares and delays with flash behind DRAM.

use std::fs;
use std::time::{Duration, Instant};

use frcache_tests::{LoopDevice, Mount, random_bytes};

use super::slow_origin::SlowOrigin;
use super::*;

#[test]
fn data_four_times_the_dram_on_a_slow_origin_is_served_from_flash_on_the_second_pass() {
    let rig = Rig::start(&[]);
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    let Some(origin) = SlowOrigin::new(&rig.scratch, &path) else {
        return;
    };
    assert_eq!(rig.pass("db", &origin.path(), &bytes).misses, BLOCKS);
    rig.settle();

    let second = rig.pass("db", &origin.path(), &bytes);
    assert_eq!((second.flash_hits, second.reads), (BLOCKS, BLOCKS));
    let (flash, tenant) = (rig.flash(), rig.daemon.tenant("db"));
    assert_eq!(
        (flash.used_bytes, tenant.flash_charged_bytes),
        (DATA as u64, DATA as u64)
    );
    assert!(flash.counters.writes <= BLOCKS / 32, "{flash:?}");
    assert!(flash.bandwidth > 0 && tenant.latency.flash_hit.p50_ns > 0);
}

#[test]
fn every_engine_block_size_and_number_of_workers_gives_the_right_bytes_from_flash() {
    for (flags, block) in [
        (
            &["--flash-engine", "sync", "--set", "io_uring=false"][..],
            BLOCK,
        ),
        (&["--workers", "3"], BLOCK),
        (&["--block-size", "32K", "--workers", "2"], 32 << 10),
    ] {
        let mut rig = Rig::start(flags);
        let (path, bytes) = rig.scratch.random_file("data", DATA + 1234);
        rig.pass("db", &path, &bytes);
        rig.stop_and_start();
        let counts = rig.pass_by(&rig.daemon.client("db"), &path, &bytes, 50_001);
        assert_eq!(
            (counts.flash_hits, counts.misses),
            ((DATA / block) as u64 + 1, 0),
            "{flags:?}"
        );
    }
}

#[test]
fn blocks_read_ahead_from_flash_count_as_flash_hits() {
    let mut rig = Rig::start(&["--dram", "8M"]);
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    rig.stop_and_start();
    let client = rig
        .daemon
        .builder("db")
        .read_ahead(true)
        .direct(false)
        .connect();
    eventually("the client connects", || client.is_connected());
    let counts = rig.pass_by(&client, &path, &bytes, BLOCK);
    assert_eq!((counts.flash_hits, counts.reads), (BLOCKS, BLOCKS));
    assert_eq!(rig.flash().counters.hits, BLOCKS);
}

#[test]
fn a_scan_of_twice_the_flash_leaves_what_was_read_twice() {
    let rig = Rig::start(&[]);
    let (hot, hot_bytes) = rig.scratch.random_file("hot", DATA);
    let (cold, cold_bytes) = rig.scratch.random_file("cold", 32 * MIB);
    rig.pass("db", &hot, &hot_bytes);
    rig.pass("db", &hot, &hot_bytes);
    let client = rig.daemon.builder("db").read_ahead(true).connect();
    eventually("the client connects", || client.is_connected());
    rig.pass_by(&client, &cold, &cold_bytes, 16 << 10);
    assert!(rig.flash().counters.evicted > 0);
    assert_eq!(rig.pass("db", &hot, &hot_bytes).misses, 0);
}

#[test]
fn a_neighbour_s_flood_takes_nothing_of_a_tenant_s_share_of_flash() {
    let rig = Rig::start(&[]);
    let (quiet, quiet_bytes) = rig.scratch.random_file("quiet", DATA);
    let (greedy, greedy_bytes) = rig.scratch.random_file("greedy", 20 * MIB);
    let client = rig.daemon.client("quiet");
    rig.pass_by(&client, &quiet, &quiet_bytes, 64 << 10);
    for _ in 0..2 {
        rig.pass("greedy", &greedy, &greedy_bytes);
    }
    assert!(rig.flash().counters.evicted > 0);
    assert_eq!(
        rig.daemon.tenant("quiet").flash_share_bytes,
        rig.flash().bytes / 2
    );
    assert_eq!(
        rig.pass_by(&client, &quiet, &quiet_bytes, 64 << 10).misses,
        0
    );
}

#[test]
fn blocks_that_dram_declines_still_reach_flash_under_every_policy() {
    for sharing in [
        "fairride",
        "isolated",
        "global",
        "object-sharing",
        "opus",
        "elastic",
    ] {
        let rig = Rig::start(&["--sharing", sharing, "--replacement", "lfu"]);
        let (path, bytes) = rig.scratch.random_file("data", DATA);
        rig.pass("db", &path, &bytes);
        let second = rig.pass("db", &path, &bytes);
        assert_eq!((second.misses, second.reads), (0, BLOCKS), "{sharing}");
    }
}

#[test]
fn a_free_rider_waits_part_of_a_flash_read_if_flash_has_the_block_and_else_of_the_origin() {
    let mut rig = Rig::start(&["--set", "miss_latency=1s"]);
    let (path, bytes) = rig.scratch.random_file("data", 2 * BLOCK);
    check(
        &rig.daemon.client("owner").open(&path).unwrap(),
        &bytes,
        0..BLOCK,
    );
    rig.stop_and_start();

    rig.pass("owner", &path, &bytes);
    let file = rig.daemon.client("rider").open(&path).unwrap();
    let waits = [0, BLOCK].map(|at| {
        let start = Instant::now();
        check(&file, &bytes, at..at + BLOCK);
        start.elapsed() >= Duration::from_millis(500)
    });
    assert_eq!(
        (waits, rig.daemon.tenant("rider").counts.delayed),
        ([false, true], 2)
    );
}

#[test]
fn the_status_says_when_the_origin_is_no_slower_than_flash() {
    let rig = Rig::start(&[]);
    let Some(memory) = Mount::new(&rig.scratch, "tmpfs") else {
        return;
    };
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    let Some(slow) = SlowOrigin::new(&rig.scratch, &path) else {
        return;
    };
    // Swapping the two roles gives each verdict by a margin that no load can close.
    let cache = rig.scratch.write("backing", vec![0; 16 * MIB]);
    let elsewhere = Scratch::new();
    let Some(slow_cache) = SlowOrigin::new(&elsewhere, &cache) else {
        return;
    };
    let Some(slow_cache) = LoopDevice::new(&slow_cache.path()) else {
        return;
    };
    fs::write(memory.path().join("data"), &bytes).unwrap();

    for (cache, origin, no_slower) in [
        (memory.path().join("cache"), slow.path(), false),
        (slow_cache.path().into(), memory.path().join("data"), true),
    ] {
        let rig = Rig {
            daemon: start_on(&cache, &[]),
            cache,
            scratch: Scratch::new(),
        };
        rig.pass("db", &origin, &bytes);
        rig.settle();
        rig.pass("db", &origin, &bytes);
        assert_eq!(rig.flash().origin_no_slower, no_slower, "{:?}", rig.flash());
    }
}

#[test]
fn a_small_budget_holds_writes_back_and_reads_stay_right() {
    let rig = Rig::start(&["--set", "flash.write_budget=64K"]);
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    let status = rig.daemon.status();
    let counters = status.flash.unwrap().counters;
    assert_eq!(counters.admitted + counters.refused_budget, BLOCKS * 3 / 4);
    assert!((16..=(16.0 * (status.uptime_seconds + 2.1)) as u64).contains(&counters.admitted));
}

#[test]
fn writes_truncation_and_growth_never_leave_an_old_block_on_flash() {
    let mut rig = Rig::start(&["--dram", "256K", "--workers", "2"]);
    let (path, mut bytes) = rig.scratch.random_file("data", MIB + 100);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut flash_hits = 0;
    for _ in 0..3 {
        let writable = File::options().read(true).write(true).open(&path).unwrap();
        let file = rig.daemon.client("db").adopt(writable);
        for step in 0..1500 {
            let at =
                rng.usize(..bytes.len() + 2 * BLOCK) / [1, BLOCK][step % 2] * [1, BLOCK][step % 2];
            let len = [BLOCK, rng.usize(1..40_000)][rng.usize(..2)];
            match rng.u8(..100) {
                0 => {
                    let size = rng.usize(MIB * 3 / 4..MIB * 5 / 4);
                    file.set_len(size as u64).unwrap();
                    bytes.resize(size, 0);
                }
                1..20 => {
                    let new = random_bytes(rng.u64(..), len);
                    assert_eq!(file.write_at(&new, at as u64).unwrap(), len);
                    bytes.resize(bytes.len().max(at + len), 0);
                    bytes[at..at + len].copy_from_slice(&new);
                }
                _ => check(&file, &bytes, at..at + len),
            }
        }
        flash_hits += rig.daemon.status().total.flash_hits;
        rig.stop_and_start();
    }
    assert!(flash_hits > 2000, "{flash_hits}");
}

#[test]
fn a_short_last_block_on_flash_is_not_served_once_the_file_has_grown_past_it() {
    let mut rig = Rig::start(&[]);
    let (path, mut bytes) = rig.scratch.random_file("data", BLOCK + 100);
    rig.pass("db", &path, &bytes);
    rig.stop_and_start();

    let file = rig
        .daemon
        .client("db")
        .adopt(File::options().read(true).write(true).open(&path).unwrap());
    file.write_at(b"end", 5 * BLOCK as u64).unwrap();
    bytes.resize(5 * BLOCK, 0);
    bytes.extend(b"end");
    check(&file, &bytes, 0..6 * BLOCK);
    assert_eq!(rig.daemon.status().total.flash_hits, 1);
}

#[test]
fn a_deleted_file_gives_its_flash_back() {
    let rig = Rig::start(&[]);
    let (path, bytes) = rig.scratch.random_file("data", DATA);
    rig.pass("db", &path, &bytes);
    assert_eq!(rig.flash().used_bytes, 3 * MIB as u64);
    fs::remove_file(path).unwrap();
    eventually("flash is empty", || rig.flash().used_bytes == 0);
}
