//! Clients that abuse the memory that they share with a worker.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use frcache_tests::{eventually, random_bytes};
use frcache_wire::lane::{DEPTH, Queue};
use frcache_wire::message::{Call, Part};
use frcache_wire::request::{Handle, Op};
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};

use super::raw::{Lane, Raw, announce, span, words};
use super::{BLOCK, Scene, assert_served};

/// Where the first queue's hit log starts in a lane, with the count of hits written.
const LOG_AT: u64 = (64 + std::mem::offset_of!(Queue, log)) as u64;

fn writable(scene: &Scene, name: &str) -> File {
    let (path, _) = scene.scratch.random_file(name, 80 * BLOCK);
    File::options().read(true).write(true).open(path).unwrap()
}

#[test]
fn each_kind_of_bad_request_ends_its_client_with_the_reason() {
    let scene = Scene::new(&[]);
    let (own, before) = (writable(&scene, "own"), scene.daemon.descriptors().len());
    let of = |tag, op| words(tag, Handle(0), op);
    let cases: [(&[_], _); 8] = [
        (&[[0xEE; 7]], "an unknown operation"),
        (&[of(0, Op::Read(span(0, 0)))], "a range that is empty"),
        (
            &[of(0, Op::Read(span(1 << 60, 1)))],
            "a range that is empty",
        ),
        (
            &[of(255, Op::Read(span(0, 2 * BLOCK)))],
            "data beyond the end",
        ),
        (
            &[of(0, Op::Give(span(1, 9)))],
            "written bytes that do not start",
        ),
        (
            &[of(0, Op::Give(span(0, BLOCK)))],
            "bytes that it had not announced",
        ),
        (&[of(0, Op::Commit { after: None })], "a commit with no"),
        (
            &[of(0, announce(0, 1)), of(1, announce(9, 1))],
            "a second announcement",
        ),
    ];
    for (case, (requests, reason)) in cases.into_iter().enumerate() {
        let raw = Raw::connect(&scene.daemon, &format!("bad-{case}")).unwrap();
        assert_eq!(raw.open(&own), Ok(Handle(0)));
        let mut lane = raw.lane().unwrap();
        requests.iter().for_each(|&request| lane.post(request));
        raw.line.assert_ended();
        scene.assert_logged(&format!("\"bad-{case}\": it sent {reason}"));
        scene.assert_serves();
    }
    scene.assert_descriptors_fall_to(before);
}

/// Posts a request that is mostly well formed, or scribbles anywhere in the lane.
fn misbehave(lane: &mut Lane<'_>, random: &mut fastrand::Rng) {
    let (offset, len) = (random.usize(..90) * BLOCK, random.usize(1..=3 * BLOCK));
    let (tag, handle) = (random.u8(..250), Handle(random.u32(..3)));
    let mut request = match random.u8(..40) {
        0..20 => words(tag, handle, Op::Read(span(offset, len.min(BLOCK)))),
        20..24 => words(tag, handle, Op::ReadAhead(span(offset, len.min(BLOCK)))),
        24..30 => {
            lane.post(words(tag, Handle(0), announce(offset, len)));
            lane.post(words(
                tag,
                Handle(0),
                Op::Give(span(offset, len.min(BLOCK))),
            ));
            words(tag, Handle(0), Op::Commit { after: None })
        }
        30 => {
            let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            return fallocate(&lane.file, hole, offset as i64, BLOCK as i64).unwrap();
        }
        31 => {
            let count = random.u64(..20_000).to_ne_bytes();
            let counter = LOG_AT + 64 * random.u64(..3);
            return lane.file.write_all_at(&count, counter).unwrap();
        }
        _ => {
            let garbage = random_bytes(random.u64(..), random.usize(..300));
            let at = random.usize(..2 * size_of::<Queue>());
            return lane.mapping.bytes(at, garbage.len()).write(&garbage);
        }
    };
    if random.u8(..30) == 0 {
        request[random.usize(..6)] ^= 1 << random.u8(..64);
    }
    lane.post(request);
}

#[test]
fn garbage_in_the_rings_at_any_time_harms_no_other_client() {
    let scene = Scene::new(&["--dram", "512K"]);
    let (own, before) = (writable(&scene, "own"), scene.daemon.descriptors().len());
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let raw = Raw::connect(&scene.daemon, "bad").unwrap();
        raw.open(&own).unwrap();
        raw.open(File::open(&scene.path).unwrap()).unwrap();
        let mut lanes = [raw.lane().unwrap(), raw.lane().unwrap()];
        for step in 0..200 {
            misbehave(&mut lanes[step % 2], &mut random);
            if step % 100 == 50 {
                scene.assert_serves();
            }
        }
    }
    scene.assert_logged("of tenant \"bad\": it sent");
    assert!(scene.daemon.tenant("bad").counts.misses > 0);
    scene.assert_descriptors_fall_to(before);
    scene.assert_serves_a_newcomer();
}

#[test]
fn a_hit_log_that_claims_to_be_endless_gives_the_worker_no_work() {
    let scene = Scene::new(&[]);
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let handle = raw.open(File::open(&scene.path).unwrap()).unwrap();
    let mut lane = raw.lane().unwrap();
    let mut claim = |hits: u64| {
        lane.file.write_all_at(&hits.to_ne_bytes(), LOG_AT).unwrap();
        lane.ask(handle, Op::ReadAhead(span(0, 1)));
        scene.daemon.tenant("bad").counts.reads
    };
    assert_eq!(claim(3), 3, "this is not the log's counter");
    assert_eq!(claim(u64::MAX), 3);
    scene.assert_serves();
}

#[test]
fn a_client_that_never_reaps_loses_only_its_own_replies() {
    let scene = Scene::new(&[]);
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let handle = raw.open(writable(&scene, "own")).unwrap();
    // A bell that blocks must not stop the worker either.
    fcntl(
        raw.part(Part::Doorbell(0)),
        FcntlArg::F_SETFL(OFlag::empty()),
    )
    .unwrap();
    let mut lane = raw.lane().unwrap();
    assert_eq!(lane.ask(handle, Op::Read(span(0, BLOCK))), Some(4096));
    for round in 1..=20 {
        (0..=255).for_each(|tag| lane.post(words(tag, handle, Op::Read(span(0, BLOCK)))));
        eventually("the worker has served them all", || {
            scene.daemon.tenant("bad").counts.hits == round * DEPTH as u64
        });
        scene.assert_serves();
    }
}

#[test]
fn more_waiting_reads_than_a_lane_has_room_for_end_the_client() {
    let scene = Scene::new(&["--set", "miss_latency=1s", "--set", "miss_bandwidth=4KiB/s"]);
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let handle = raw.open(File::open(&scene.path).unwrap()).unwrap();
    let mut lane = raw.lane().unwrap();
    for round in 1..=4 {
        let read = |block| words(0, handle, Op::Read(span(block % 64 * BLOCK, BLOCK)));
        (0..DEPTH / 2).for_each(|block| lane.post(read(block)));
        eventually("the worker has taken them", || {
            scene.daemon.tenant("bad").counts.reads >= round * DEPTH as u64 / 2
                || scene.daemon.log().contains("ending")
        });
    }
    raw.line.assert_ended();
    scene.assert_logged("more requests than a lane has room for");
    scene.assert_serves();
}

#[test]
fn an_announcement_that_is_never_finished_ends_its_client_and_holds_up_no_reader() {
    let scene = Scene::new(&[]);
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let file = File::options().write(true).open(&scene.path).unwrap();
    let handle = raw.open(&file).unwrap();
    let (mut lane, start) = (raw.lane().unwrap(), Instant::now());
    assert_eq!(lane.ask(handle, announce(0, BLOCK)), Some(0));
    let (mut changed, mut read) = (scene.bytes.clone(), [0; 5]);
    changed[..5].copy_from_slice(b"fresh");
    file.write_all_at(b"fresh", 0).unwrap();
    scene.file.read_at(&mut read, 0).unwrap();
    assert_eq!(&read, b"fresh");

    raw.line.assert_ended();
    assert!(start.elapsed() >= Duration::from_secs(10));
    scene.assert_logged("announced a write and did not finish it");
    assert_served(&scene.client, &scene.file, &changed);
}

#[test]
fn closing_a_file_and_a_lane_under_reads_in_flight_leaves_nothing_behind() {
    let scene = Scene::new(&["--dram", "512K"]);
    let (own, raw) = (
        writable(&scene, "own"),
        Raw::connect(&scene.daemon, "bad").unwrap(),
    );
    let before = scene.daemon.descriptors().len();
    for _ in 0..50 {
        let (handle, mut lane) = (raw.open(&own).unwrap(), raw.lane().unwrap());
        lane.ask(handle, announce(0, 80 * BLOCK));
        lane.ask(handle, Op::Commit { after: None });
        for block in 0..80 {
            lane.post(words(
                block as u8,
                handle,
                Op::Read(span(block * BLOCK, BLOCK)),
            ));
        }
        raw.call(Call::Close(handle));
        raw.call(Call::CloseLane(lane.number));
    }
    scene.assert_descriptors_fall_to(before);
    scene.assert_serves_a_newcomer();
}
