//! What every engine must do. The device has at least 8 MiB, and any contents.

use std::thread;

use frcache_engine::{Blocking, DEPTH, Device, Fault, Full, MAX_REQUEST_BYTES, Request, Wake};
use nix::poll::{PollFd, PollFlags, poll};

use crate::rig::{BLOCK, FRAME_BYTES, MIB, Worker, allocations, noise};

pub fn run(open: impl Fn() -> Device) {
    let device = open();
    println!(
        "{}; {}",
        device.info().description,
        Worker::new(&device).queue.description()
    );
    steps![&device;
        every_length_reads_back_and_touches_nothing_beside_it,
        the_first_and_last_sectors_work_and_a_bad_request_is_refused,
        a_full_queue_says_so_and_completes_each_request_once,
        a_random_mix_in_flight_agrees_with_a_model,
        queues_on_other_threads_share_the_device,
        an_idle_queue_lets_its_worker_sleep,
        a_request_allocates_nothing,
        a_dropped_queue_writes_to_its_buffers_no_more,
    ];

    println!("what was flushed is there when the device is opened again");
    let bytes = noise(fastrand::u64(..), 2 * MIB + BLOCK);
    let mut io = Blocking::new(&device).unwrap();
    io.write(MIB as u64, &bytes).unwrap();
    io.flush().unwrap();
    drop((io, device));
    assert!(fetch(&open(), MIB as u64, bytes.len()) == bytes);
}

/// Through memory that is not registered.
pub fn fetch(device: &Device, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Blocking::new(device)
        .unwrap()
        .read(offset, &mut bytes)
        .unwrap();
    bytes
}

pub fn store(device: &Device, offset: u64, bytes: &[u8]) {
    Blocking::new(device).unwrap().write(offset, bytes).unwrap();
}

fn sector(device: &Device) -> usize {
    device.info().sector_bytes as usize
}

fn every_length_reads_back_and_touches_nothing_beside_it(device: &Device) {
    let sector = sector(device);
    let mut model = noise(1, MIB + 8 * sector);
    store(device, 0, &model);
    let mut worker = Worker::new(device);
    for len in [
        sector,
        BLOCK,
        3 * BLOCK,
        (64 << 10) + sector,
        (128 << 10) + sector,
        MIB - sector,
        MIB,
    ] {
        let bytes = noise(len as u64, len);
        worker.frames()[sector..][..len].copy_from_slice(&bytes);
        worker.write(0, 3 * sector as u64, sector, len);
        worker.settle();
        model[3 * sector..][..len].copy_from_slice(&bytes);
        assert!(
            fetch(device, 0, model.len()) == model,
            "writing {len} bytes"
        );

        worker.frames()[2 * MIB..][..len + 2 * sector].fill(0xee);
        worker.read(0, 3 * sector as u64, 2 * MIB + sector, len);
        worker.settle();
        let expected = [vec![0xee; sector], bytes, vec![0xee; sector]].concat();
        assert!(
            worker.frames()[2 * MIB..][..expected.len()] == expected,
            "reading {len} bytes"
        );
    }
}

fn the_first_and_last_sectors_work_and_a_bad_request_is_refused(device: &Device) {
    let (sector, end) = (sector(device), device.info().bytes);
    let last = end - sector as u64;
    store(device, 0, &noise(2, sector));
    store(device, last, &noise(3, sector));

    let mut worker = Worker::new(device);
    let bad = [
        (end, 0, sector),
        (last, 0, 2 * sector),
        (0_u64.wrapping_sub(sector as u64), 0, 2 * sector),
        (1, 0, sector),
        (0, 8, sector),
        (0, 0, sector + 1),
        (0, 0, 0),
        (0, 0, MAX_REQUEST_BYTES + sector),
    ];
    for (offset, frame, len) in bad {
        worker.read(0, offset, frame, len);
        worker.write(1, offset, frame, len);
        assert_eq!(
            worker.results(),
            [Err(Fault::Invalid); 2],
            "{offset} {frame} {len}"
        );
    }
    assert_eq!(fetch(device, 0, sector), noise(2, sector));
    assert_eq!(fetch(device, last, sector), noise(3, sector));
}

fn a_full_queue_says_so_and_completes_each_request_once(device: &Device) {
    let bytes = noise(4, DEPTH * BLOCK);
    store(device, 0, &bytes);
    let mut worker = Worker::new(device);
    let tokens: Vec<_> = (0..DEPTH as u64).map(|index| u64::MAX - index).collect();
    for (index, &token) in tokens.iter().enumerate() {
        worker.read(token, (index * BLOCK) as u64, index * BLOCK, BLOCK);
    }
    // SAFETY: a flush has no buffer.
    assert_eq!(unsafe { worker.queue.submit(Request::flush(0)) }, Err(Full));
    assert_eq!(worker.queue.in_flight(), DEPTH);

    let mut done = Vec::new();
    while worker.queue.in_flight() > 0 {
        done.extend(
            worker
                .wait()
                .iter()
                .map(|done| done.result.map(|()| done.token).unwrap()),
        );
    }
    done.sort_by(|a, b| b.cmp(a));
    assert_eq!(done, tokens);
    assert!(worker.frames()[..bytes.len()] == bytes);
}

/// Each lane has a stretch of the device and of the frames, and one request at a time.
fn a_random_mix_in_flight_agrees_with_a_model(device: &Device) {
    const LANES: usize = 32;
    const LANE_BYTES: usize = FRAME_BYTES / LANES;
    let sector = sector(device);
    let mut rng = fastrand::Rng::with_seed(5);
    let mut model = noise(5, FRAME_BYTES);
    store(device, 0, &model);
    let mut worker = Worker::new(device);
    let mut idle: Vec<_> = (0..LANES).collect();
    let mut ranges = vec![0..0; LANES];

    for _ in 0..600 {
        if idle.is_empty() {
            for done in worker.wait().to_vec() {
                let (lane, range) = (done.token as usize, ranges[done.token as usize].clone());
                assert_eq!(done.result, Ok(()));
                assert!(
                    worker.frames()[range.clone()] == model[range],
                    "lane {lane}"
                );
                idle.push(lane);
            }
        }
        let lane = idle.pop().unwrap();
        let longest = if rng.u8(..8) == 0 {
            LANE_BYTES
        } else {
            4 * BLOCK
        };
        let len = rng.usize(1..=longest / sector) * sector;
        let at = lane * LANE_BYTES + rng.usize(..=(LANE_BYTES - len) / sector) * sector;
        ranges[lane] = at..at + len;
        rng.fill(&mut worker.frames()[at..at + len]);
        match rng.u8(..20) {
            0 => {
                ranges[lane] = 0..0;
                worker.submit(Request::flush(lane as u64));
            }
            1..8 => {
                model[at..at + len].copy_from_slice(&worker.frames()[at..at + len]);
                worker.write(lane as u64, at as u64, at, len);
            }
            _ => worker.read(lane as u64, at as u64, at, len),
        }
        if rng.bool() {
            worker.queue.kick();
        }
    }
    worker.settle();
    assert!(fetch(device, 0, FRAME_BYTES) == model);
}

fn queues_on_other_threads_share_the_device(device: &Device) {
    let bytes = noise(6, 3 * MIB);
    // Each is made on one thread, which then ends, and used on another.
    let make = || thread::scope(|scope| scope.spawn(|| Worker::new(device)).join().unwrap());
    thread::scope(|scope| {
        for (index, part) in bytes.chunks(MIB).enumerate() {
            let mut worker = make();
            scope.spawn(move || {
                worker.frames()[..MIB].copy_from_slice(part);
                for at in (0..MIB).step_by(8 * BLOCK) {
                    worker.write(0, (index * MIB + at) as u64, at, 8 * BLOCK);
                }
                worker.settle();
            });
        }
    });
    assert!(fetch(device, 0, bytes.len()) == bytes);
}

fn an_idle_queue_lets_its_worker_sleep(device: &Device) {
    let mut worker = Worker::new(device);
    worker.read(0, 0, 0, MIB);
    worker.submit(Request::flush(1));
    assert_eq!(worker.results(), [Ok(()); 2]);

    let mut done = Vec::new();
    worker.queue.poll(&mut done);
    assert_eq!(done, []);
    if let Wake::Readable(fd) = worker.queue.wake() {
        assert_eq!(poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], 0_u8), Ok(0));
    }
}

fn a_request_allocates_nothing(device: &Device) {
    // The simulated disk keeps a copy of what each write replaces.
    let writes = device.info().name != "memory";
    let mut worker = Worker::new(device);
    let before = allocations();
    for index in 0..DEPTH - 2 {
        worker.read(0, (index * BLOCK) as u64, index * BLOCK, BLOCK);
    }
    if writes {
        worker.write(0, MIB as u64, MIB, MIB);
    }
    worker.submit(Request::flush(0));
    worker.settle();
    assert_eq!(allocations(), before);
}

fn a_dropped_queue_writes_to_its_buffers_no_more(device: &Device) {
    store(device, 0, &noise(7, FRAME_BYTES));
    let mut worker = Worker::new(device);
    for at in (0..FRAME_BYTES).step_by(FRAME_BYTES / DEPTH) {
        worker.read(0, at as u64, at, FRAME_BYTES / DEPTH);
    }
    worker.queue.kick();
    let Worker {
        queue, mut memory, ..
    } = worker;
    drop(queue);
    // From the end, where the last reads would land.
    memory
        .frames()
        .rchunks_mut(BLOCK)
        .for_each(|frame| frame.fill(0));
    // Long enough for any read that was still at the device.
    fetch(device, 0, FRAME_BYTES);
    assert!(memory.frames() == vec![0; FRAME_BYTES]);
}

/// For a device that cannot read the sector at `offset`.
pub fn a_bad_sector_fails_only_the_reads_that_cover_it(device: &Device, offset: u64) -> Fault {
    let mut worker = Worker::new(device);
    // Not next to it, or the block layer would merge them.
    worker.read(0, offset - 2 * BLOCK as u64, 0, BLOCK);
    worker.read(1, offset, BLOCK, BLOCK);
    worker.read(2, offset + 2 * BLOCK as u64, 2 * BLOCK, BLOCK);
    worker.read(3, offset - MIB as u64 / 2, MIB, MIB);
    let results = worker.results();
    let fault = results[1].unwrap_err();
    assert_eq!(results, [Ok(()), Err(fault), Ok(()), Err(fault)]);
    fault
}

/// `vanish` takes the device away while requests are in flight. Returns how later ones fail.
pub fn a_vanished_device_gives_errors(device: Device, vanish: impl FnOnce()) -> Fault {
    let bytes = noise(8, FRAME_BYTES);
    store(&device, 0, &bytes);
    let (mut busy, mut idle) = (Worker::new(&device), Worker::new(&device));
    let len = FRAME_BYTES / DEPTH;
    for index in 0..DEPTH {
        busy.read(index as u64, (index * len) as u64, index * len, len);
    }
    busy.queue.kick();
    // A polled device cannot finish going while its commands wait to be polled.
    let results = thread::scope(|scope| {
        let results = scope.spawn(|| busy.results());
        vanish();
        results.join().unwrap()
    });
    for (index, result) in results.into_iter().enumerate() {
        let range = index * len..(index + 1) * len;
        assert!(result.is_err() || busy.frames()[range.clone()] == bytes[range]);
    }

    let [fault, _] = [&mut idle, &mut busy].map(|worker| {
        worker.read(0, 0, 0, BLOCK);
        worker.write(1, 0, MIB, MIB);
        let results = worker.results();
        assert!(results.iter().all(Result::is_err), "{results:?}");
        results[0].unwrap_err()
    });
    fault
}
