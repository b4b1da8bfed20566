//! The client among threads and forks, and with a daemon that comes and goes.

use std::sync::Barrier;
use std::thread;

use frcache::Client;
use frcache_tests::{Daemon, Forked, Scratch, eventually};
use nix::sys::signal::Signal;

use super::{BLOCK, check, check_all, random_range, read, warm};

#[test]
fn one_handle_serves_many_threads() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 3_000_001);
    let daemon = Daemon::start(&["--dram", "2M", "--workers", "2"]);
    let client = daemon.builder("t").connect();
    let file = client.open(path).unwrap();
    thread::scope(|scope| {
        for seed in 0..16 {
            let (file, bytes) = (&file, &bytes);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..200 {
                    let (offset, len) = random_range(&mut random, bytes.len());
                    check(file, bytes, offset, len);
                }
            });
        }
    });
    assert!(
        client.stats().direct > 100 && client.stats().ring > 100,
        "{:?}",
        client.stats()
    );
}

#[test]
fn a_forked_child_gets_a_connection_of_its_own_while_threads_read() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 50 * BLOCK);
    let daemon = Daemon::start(&[]);
    let client = daemon.builder("t").direct(false).connect();
    let file = client.open(path).unwrap();
    let mut batch = client.batch(1).unwrap();
    batch.submit(&file, vec![0; BLOCK], 0, 7).unwrap();
    batch.flush();
    thread::scope(|scope| {
        scope.spawn(|| (0..300).for_each(|_| check_all(&file, &bytes)));
        for _ in 0..5 {
            Forked::inheriting(|| {
                eventually("the child reads by its own ring", || {
                    check_all(&file, &bytes);
                    client.stats().ring > 0
                });
                assert_eq!(batch.wait().unwrap().buf, bytes[..BLOCK]);
            })
            .join();
        }
    });
    assert_eq!(batch.wait().unwrap().buf, bytes[..BLOCK]);
    eventually("the children's connections end", || {
        daemon.tenant("t").clients == 1
    });
}

#[test]
fn without_a_daemon_reads_go_to_the_file_and_the_caller_can_tell() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 5000);
    let client = Client::builder().socket(scratch.join("none")).connect();
    check_all(&client.open(path).unwrap(), &bytes);
    assert_eq!((client.is_connected(), client.stats().kernel), (false, 1));
    assert_eq!(
        client.last_error().unwrap(),
        format!(
            "cannot use the daemon at {}: it is not running",
            scratch.join("none").display()
        )
    );
    assert_eq!(
        client
            .open(scratch.join("missing"))
            .unwrap_err()
            .raw_os_error(),
        Some(libc::ENOENT)
    );
}

#[test]
fn reads_outlast_a_daemon_that_is_killed_stopped_or_shut_down_and_return_to_it() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 20 * BLOCK);
    let mut daemon = Daemon::start(&[]);
    for direct in [true, false] {
        let client = daemon.builder("t").direct(direct).connect();
        let file = client.open(&path).unwrap();
        for fault in [Signal::SIGKILL, Signal::SIGSTOP, Signal::SIGTERM] {
            warm(&daemon, &file, &bytes);
            assert!(client.is_connected() && client.last_error().is_none());
            daemon.signal(fault);
            let before = client.stats().kernel;
            eventually("reads go to the file", || {
                check_all(&file, &bytes);
                client.stats().kernel > before && !client.is_connected()
            });
            if fault == Signal::SIGSTOP {
                daemon.signal(Signal::SIGCONT)
            } else {
                daemon.restart()
            }
        }
        warm(&daemon, &file, &bytes);
    }
}

#[test]
fn a_clean_stop_frees_the_cache_though_an_idle_client_maps_it() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 200 * BLOCK);
    let mut daemon = Daemon::start(&[]);
    let file = daemon.client("t").open(path).unwrap();
    warm(&daemon, &file, &bytes);
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.pid()))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut frames = descriptors.filter(|path| {
        std::fs::read_link(path).is_ok_and(|name| name.to_string_lossy().contains("frcache-frames"))
    });
    let frames = std::fs::File::open(frames.next().unwrap()).unwrap();
    let blocks = || std::os::unix::fs::MetadataExt::blocks(&frames.metadata().unwrap());
    assert!(blocks() >= (16 << 20) / 512);
    let reserved = daemon.status().dram.pages == "hugetlb";
    assert!(daemon.stop().success());
    assert!(reserved || blocks() == 0);
    check_all(&file, &bytes);
}

#[test]
fn errors_and_odd_files_are_as_with_pread() {
    let scratch = Scratch::new();
    let (path, _) = scratch.random_file("data", 5000);
    let daemon = Daemon::start(&[]);
    let client = daemon.client("t");
    let errno = |file: &frcache::File, offset| {
        file.read_at(&mut [0; 8], offset)
            .unwrap_err()
            .raw_os_error()
            .unwrap()
    };
    let file = client.open(&path).unwrap();
    assert_eq!(errno(&file, u64::MAX), libc::EINVAL);
    assert_eq!(errno(&file, i64::MAX as u64), libc::EINVAL);
    assert_eq!(
        (
            read(&file, 1 << 60, 8).len(),
            read(&file, 1 << 40, 8).len(),
            read(&file, 0, 0).len()
        ),
        (0, 0, 0)
    );
    assert_eq!(
        file.write_at(b"x", 0).unwrap_err().raw_os_error(),
        Some(libc::EBADF)
    );
    assert_eq!(
        errno(&client.open(scratch.path()).unwrap(), 0),
        libc::EISDIR
    );
    assert_eq!(
        errno(&client.adopt(std::io::pipe().unwrap().0), 0),
        libc::ESPIPE
    );
    assert_eq!(
        errno(
            &client.adopt(std::fs::File::options().write(true).open(&path).unwrap()),
            0
        ),
        libc::EBADF
    );
    assert_eq!(read(&client.open("/dev/zero").unwrap(), 0, 3), [0; 3]);
    assert_eq!(read(&client.open("/proc/version").unwrap(), 0, 5), b"Linux");
    assert!(client.is_connected());
    assert_eq!(daemon.tenant("t").counts.reads, 0);
}

/// How many bytes a process has had read from devices.
fn bytes_from_devices(pid: u32) -> usize {
    let io = std::fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    io.lines()
        .find_map(|line| line.strip_prefix("read_bytes: "))
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn threads_that_miss_the_same_blocks_share_one_read_around_the_page_cache() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 2000 * BLOCK);
    std::fs::File::open(&path).unwrap().sync_all().unwrap();
    let daemon = Daemon::start(&[]);
    let file = daemon.client("t").open(&path).unwrap();
    check(&file, &bytes, 0, 1);
    if daemon.log().contains("through the page cache") {
        return frcache_tests::skip("/var/tmp has no O_DIRECT");
    }
    let before = bytes_from_devices(daemon.pid());
    let together = Barrier::new(4);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for chunk in 0..40 {
                    together.wait();
                    check(&file, &bytes, chunk * 50 * BLOCK, 50 * BLOCK);
                }
            });
        }
    });
    let blocks = (bytes_from_devices(daemon.pid()) - before) / BLOCK;
    assert!(
        (1999..2200).contains(&blocks),
        "{blocks} blocks were read for 2,000"
    );
    assert!(
        daemon.tenant("t").counts.misses > 2000,
        "no miss was shared"
    );
}

#[test]
fn a_sequential_reader_is_read_ahead_of_and_charged_for_it() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&["--dram", "64M", "--workers", "2"]);
    for direct in [true, false] {
        let name = direct.to_string();
        let (path, bytes) = scratch.random_file(&name, 3000 * BLOCK);
        let file = daemon
            .builder(&name)
            .direct(direct)
            .connect()
            .open(path)
            .unwrap();
        (0..500).for_each(|block| check(&file, &bytes, block * BLOCK, BLOCK));
        eventually("blocks ahead are charged", || {
            daemon.tenant(&name).charged_bytes > 600 * BLOCK as u64
        });
        // They came from the origin, however early.
        assert_eq!(daemon.tenant(&name).counts.hits, 0);
    }
}
