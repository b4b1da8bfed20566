//! Clients that are after more than their share, or less than their delay.

use std::fs::File;
use std::os::unix::fs::chown;
use std::time::{Duration, Instant};

use frcache_tests::{Cgroup, Forked, NOBODY, become_user, need_root};
use frcache_wire::message::Call;
use frcache_wire::request::Op;
use nix::sched::{CloneFlags, unshare};

use super::raw::{Raw, span, words};
use super::{BLOCK, Scene, assert_served};

#[test]
fn child_cgroups_namespaces_names_and_many_connections_gain_no_share() {
    let Some(home) = need_root().then(Cgroup::new).flatten() else {
        return;
    };
    chown(home.directory(), Some(NOBODY), None).unwrap();
    let scene = Scene::new(&["--dram", "512K"]);
    let cgroups: Vec<_> = (0..4)
        .map(|number| home.child(&format!("{number}")))
        .collect();
    let greedy = cgroups.iter().enumerate().map(|(number, cgroup)| {
        let (path, bytes) = scene.scratch.random_file(&format!("{number}"), 128 * BLOCK);
        let child = Forked::run(|| {
            cgroup.enter();
            if number % 2 == 1 {
                unshare(CloneFlags::CLONE_NEWCGROUP).unwrap();
            }
            become_user(NOBODY);
            let clients = [1, 2, 3].map(|name| scene.daemon.client(&format!("{number}-{name}")));
            for client in &clients {
                assert_served(client, &client.open(&path).unwrap(), &bytes);
            }
            nix::sys::signal::raise(nix::sys::signal::SIGSTOP).unwrap();
        });
        child.wait_until_stopped();
        child
    });
    let _greedy: Vec<_> = greedy.collect();
    let tenants = scene.daemon.status().tenants;
    let accounts: Vec<_> = (tenants.iter())
        .map(|tenant| {
            (
                tenant.name.as_str(),
                tenant.share_bytes,
                tenant.charged_bytes,
            )
        })
        .collect();
    let half = 256 << 10;
    assert_eq!(
        accounts,
        [(home.name(), half, half), ("bystander", half, half)]
    );
}

/// A miss takes 100 ms, and the device gives a block every 20 ms. A second holder owes half.
const SLOW: [&str; 4] = [
    "--set",
    "miss_latency=100ms",
    "--set",
    "miss_bandwidth=200KiB/s",
];

#[test]
fn neither_a_deep_queue_nor_many_connections_hide_a_delay() {
    for connections in [1, 16] {
        let scene = Scene::new(&SLOW);
        let raws: Vec<_> = (0..connections)
            .map(|_| Raw::connect(&scene.daemon, "rider").unwrap())
            .collect();
        let file = File::open(&scene.path).unwrap();
        let mut lanes: Vec<_> = (raws.iter())
            .map(|raw| (raw.open(&file).unwrap(), raw.lane().unwrap()))
            .collect();
        let start = Instant::now();
        for block in 0..64 {
            let (handle, lane) = &mut lanes[block % connections];
            lane.post(words(
                block as u8,
                *handle,
                Op::Read(span(block * BLOCK, BLOCK)),
            ));
        }
        for block in 0..64 {
            assert_eq!(lanes[block % connections].1.reply().value, Some(4096));
        }
        assert!(start.elapsed() >= 64 * Duration::from_millis(10));
        assert_eq!(scene.daemon.tenant("rider").counts.delayed, 64);
    }
}

#[test]
fn peeking_asking_twice_reading_ahead_and_forged_hits_get_no_byte_before_the_delay() {
    let scene = Scene::new(&SLOW);
    let raw = Raw::connect(&scene.daemon, "rider").unwrap();
    let handle = raw.open(File::open(&scene.path).unwrap()).unwrap();
    let (mut lane, mut dropped) = (raw.lane().unwrap(), raw.lane().unwrap());
    let mut log = frcache_wire::log::Writer::default();
    for frame in 0..raw.welcome.frames.min(8000) {
        let _ = log.note(&lane.queue.log, frcache_wire::log::Hit { handle, frame });
    }
    let (start, delay) = (Instant::now(), Duration::from_millis(50));
    lane.ask(handle, Op::ReadAhead(span(0, BLOCK)));
    assert!(scene.daemon.tenant("rider").held_bytes == 0 || start.elapsed() >= delay);

    let read = words(0, handle, Op::Read(span(0, BLOCK)));
    dropped.post(read);
    raw.call(Call::CloseLane(dropped.number));
    (0..2).for_each(|_| lane.post(read));
    frcache_tests::eventually("the bytes come", || lane.data(8) != [0; 8]);
    assert!(start.elapsed() >= delay);
    assert_eq!(lane.data(8), scene.bytes[..8]);
}
