//! FairRide's guarantees, through the real daemon.

use std::time::{Duration, Instant};

use frcache_operator::Operator;
use frcache_tests::{Cgroup, Daemon, Forked, Scratch, eventually};
use frcache_wire::request::Op;

use super::{BLOCK, check, check_all, warm};
use crate::faults::raw::{self, Raw};

/// Real hits a second of the two users of the FairRide paper's Figure 3.
fn figure_three(sharing: &str, cheat: bool) -> [f64; 2] {
    let scratch = Scratch::new();
    let files = ["a", "b", "c"].map(|name| scratch.random_file(name, 100 * BLOCK));
    let daemon = Daemon::start(&[
        "--dram",
        "800K",
        "--sharing",
        sharing,
        "--replacement",
        "lfu",
        "--set",
        "miss_latency=10us",
    ]);
    let operator = Operator::connect(daemon.socket()).unwrap();
    let users = [1, 2].map(|user| {
        let client = daemon.client(&format!("user{user}"));
        [0, user].map(|file| (client.open(&files[file].0).unwrap(), &files[file].1))
    });
    let mut random = fastrand::Rng::with_seed(3);
    let mut read = |user: usize, file: usize| {
        check(
            &users[user][file].0,
            users[user][file].1,
            random.usize(..100) * BLOCK,
            BLOCK,
        )
    };
    let (warm_up, seconds) = (300, 500);
    let mut real = [frcache_operator::Counts::default(); 2];
    for second in 0..warm_up + seconds {
        // The status on either side of the real reads leaves the spurious ones out.
        let counts = || [0, 1].map(|user| operator.status().unwrap().tenants[user].counts);
        let before = (second >= warm_up).then(counts);
        (0..15).for_each(|turn| (0..2).for_each(|user| read(user, usize::from(turn % 3 == 2))));
        if let Some(before) = before {
            let after = counts();
            real = [0, 1].map(|user| real[user].plus(after[user].since(before[user])));
        }
        (0..if cheat { 25 } else { 0 }).for_each(|_| read(1, 1));
    }
    real.map(|counts| 15.0 * counts.effective_hit_ratio)
}

#[track_caller]
fn assert_near(got: [f64; 2], paper: [f64; 2]) {
    assert!(
        (0..2).all(|user| (got[user] - paper[user]).abs() <= 0.3),
        "{got:?} against the paper's {paper:?}"
    );
}

#[test]
fn figure_three_honest_users_get_the_same_under_both_policies() {
    assert_near(figure_three("max-min", false), [12.5, 12.5]);
    assert_near(figure_three("fairride", false), [12.5, 12.5]);
}

#[test]
fn figure_three_a_free_rider_gains_under_max_min() {
    assert_near(figure_three("max-min", true), [10.0, 15.0]);
}

#[test]
fn figure_three_a_free_rider_loses_under_fairride() {
    assert_near(figure_three("fairride", true), [10.0, 10.0]);
}

#[test]
fn a_quiet_cgroup_keeps_its_hits_beside_a_greedy_one() {
    let Some((quiet, greedy)) = Cgroup::new().zip(Cgroup::new()) else {
        return;
    };
    let scratch = Scratch::new();
    let ((small, small_bytes), (large, large_bytes)) = (
        scratch.random_file("small", 480 * BLOCK),
        scratch.random_file("large", 8192 * BLOCK),
    );
    let daemon = Daemon::start(&["--dram", "4M"]);
    let _scanner = Forked::run(|| {
        greedy.enter();
        let file = daemon.builder("").connect().open(&large).unwrap();
        for chunk in (0..256).cycle() {
            check(&file, &large_bytes, chunk * 32 * BLOCK, 32 * BLOCK);
        }
    });
    let scanned = || {
        daemon
            .status()
            .tenants
            .iter()
            .find(|tenant| tenant.name == greedy.name())
            .map_or(0, |tenant| tenant.counts.misses)
    };
    eventually("the greedy tenant has the whole cache", || scanned() > 2048);
    Forked::run(|| {
        quiet.enter();
        let file = daemon.client("").open(&small).unwrap();
        check_all(&file, &small_bytes);
        let before = daemon.tenant(quiet.name()).counts;
        for _ in 0..10 {
            // Each time the scanner reads twice the cache, which would flush a shared LRU.
            let until = scanned() + 2048;
            eventually("the scanner goes on", || scanned() > until);
            check_all(&file, &small_bytes);
        }
        let counts = daemon.tenant(quiet.name()).counts.since(before);
        assert!(
            counts.reads >= 4320 && counts.hits * 100 >= counts.reads * 99,
            "{counts:?}"
        );
    })
    .join();
}

#[test]
fn weights_of_one_and_three_give_charges_of_one_to_three() {
    let Some(parent) = Cgroup::new() else { return };
    let cgroups = ["light", "heavy"].map(|name| parent.child(name));
    let scratch = Scratch::new();
    let tenants = [("light", parent.name(), 1), ("heavy", cgroups[1].name(), 3)];
    let tenants = tenants.map(|(name, cgroup, weight)| {
        format!("[[tenant]]\nname = {name:?}\ncgroup = {cgroup:?}\nweight = {weight}\n")
    });
    let config = scratch.write(
        "frcache.toml",
        format!("dram = \"4MiB\"\n{}", tenants.concat()),
    );
    let daemon = Daemon::start(&["--config", config.to_str().unwrap()]);
    for (cgroup, name) in cgroups.iter().zip(["first", "second"]) {
        let (path, bytes) = scratch.random_file(name, 3000 * BLOCK);
        Forked::run(|| {
            cgroup.enter();
            check_all(&daemon.client("").open(&path).unwrap(), &bytes);
        })
        .join();
    }
    let [light, heavy] = ["light", "heavy"].map(|name| daemon.tenant(name));
    assert_eq!((light.share_bytes, heavy.share_bytes), (1 << 20, 3 << 20));
    assert!(
        light.charged_bytes.abs_diff(1 << 20) <= BLOCK as u64
            && light.charged_bytes + heavy.charged_bytes == 4 << 20,
        "{light:?} {heavy:?}"
    );
}

#[test]
fn a_shared_block_is_cached_once_and_its_cost_is_split() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 60 * BLOCK);
    let daemon = Daemon::start(&[]);
    let files = ["a", "b", "c"].map(|tenant| daemon.client(tenant).open(&path).unwrap());
    files.iter().for_each(|file| warm(&daemon, file, &bytes));
    let status = daemon.status();
    assert_eq!(status.dram.used_bytes, 60 * BLOCK as u64);
    let seen: Vec<_> = status
        .tenants
        .iter()
        .map(|tenant| {
            (
                tenant.charged_bytes / BLOCK as u64,
                tenant.counts.delay_misses.round(),
            )
        })
        .collect();
    assert_eq!(seen, [(20, 0.0), (20, 30.0), (20, 20.0)]);
}

#[test]
fn a_delay_is_never_early_and_holds_up_no_other_request() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 2 * BLOCK);
    let daemon = Daemon::start(&["--set", "miss_latency=200ms"]);
    warm(
        &daemon,
        &daemon.client("holder").open(&path).unwrap(),
        &bytes,
    );
    let (own, own_bytes) = scratch.random_file("own", BLOCK);
    let client = daemon.builder("rider").direct(false).connect();
    let (shared, own) = (client.open(&path).unwrap(), client.open(own).unwrap());
    warm(&daemon, &own, &own_bytes);
    let mut batch = client.batch(2).unwrap();
    let started = Instant::now();
    batch.submit(&shared, vec![0; BLOCK], 0, 1).unwrap();
    batch.submit(&own, vec![0; BLOCK], 0, 2).unwrap();
    assert_eq!([(); 2].map(|()| batch.wait().unwrap().tag), [2, 1]);
    assert!(started.elapsed() >= Duration::from_millis(100));
    let worker = &daemon.status().workers[0];
    assert_eq!((worker.early_delays, worker.delay_lateness.count), (0, 1));
}

#[test]
fn a_scan_of_what_another_holds_is_delayed_by_the_run_as_it_would_have_missed() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 1024 * BLOCK);
    for (sharing, direct, fraction) in [("fairride", true, 0.5), ("isolated", false, 1.0)] {
        let costs = ["--set", "miss_latency=1ms", "--set", "miss_bandwidth=10M"];
        let daemon = Daemon::start(&[&["--sharing", sharing], &costs[..]].concat());
        let holder = daemon.client("holder").open(&path).unwrap();
        warm(&daemon, &holder, &bytes);
        let client = daemon.builder("rider").direct(direct).connect();
        let file = client.open(&path).unwrap();
        let started = Instant::now();
        (0..1024).for_each(|block| check(&file, &bytes, block * BLOCK, BLOCK));
        // 4 MiB at 10 MiB a second.
        assert!(started.elapsed().as_secs_f64() >= 0.39 * fraction);
        let counts = daemon.tenant("rider").counts;
        assert_eq!(
            (counts.reads, counts.delayed, counts.delay_misses),
            (1024, 1024, 1024.0 * fraction)
        );
        let worker = &daemon.status().workers[0];
        assert!(
            worker.early_delays == 0 && worker.delay_lateness.count < 64,
            "{worker:?}"
        );
    }
}

#[test]
fn a_tenants_readers_share_the_delays_that_are_served_ahead() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 64 * BLOCK);
    // Each block is delayed for 50 ms.
    let daemon = Daemon::start(&["--set", "miss_latency=1us", "--set", "miss_bandwidth=40K"]);
    warm(
        &daemon,
        &daemon.client("holder").open(&path).unwrap(),
        &bytes,
    );
    let raw = Raw::connect(&daemon, "rider").unwrap();
    let handle = raw.open(std::fs::File::open(&path).unwrap()).unwrap();
    let mut lane = raw.lane().unwrap();
    let span = |block, blocks| raw::span(block * BLOCK, blocks * BLOCK);
    let started = Instant::now();
    for _ in 0..8 {
        assert!(lane.ask(handle, Op::ReadAhead(span(0, 32))).is_some());
    }
    assert_eq!(lane.ask(handle, Op::Read(span(0, 1))), Some(4096));
    assert_eq!(lane.ask(handle, Op::Read(span(40, 1))), Some(4096));
    assert!(started.elapsed() >= Duration::from_millis(33 * 50));
    // The run's, the last read's, and the first read's unless it came after the run's had ended.
    assert!(daemon.status().workers[0].delay_lateness.count <= 3);
}

#[test]
fn a_tenant_with_no_client_keeps_its_blocks_but_not_its_claim() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 60 * BLOCK);
    let daemon = Daemon::start(&["--set", "grace=50ms"]);
    let _stays = daemon.client("stays");
    warm(
        &daemon,
        &daemon.client("leaves").open(&path).unwrap(),
        &bytes,
    );
    eventually("the claim ends", || {
        daemon.tenant("stays").share_bytes == 16 << 20
    });
    let left = daemon.tenant("leaves");
    assert_eq!(
        (left.share_bytes, left.charged_bytes),
        (0, 60 * BLOCK as u64)
    );
}
