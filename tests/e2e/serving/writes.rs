//! When a write through frcache has returned, nobody reads the old bytes.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::thread;

use frcache::Change;
use frcache_tests::{Daemon, Forked, Scratch, eventually, random_bytes};
use nix::sys::signal::Signal;

use super::{BLOCK, check, check_all, open_rw, read, warm};

#[test]
fn a_writer_reads_its_bytes_back_as_hits() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&["--workers", "2"]);
    let (path, mut bytes) = scratch.random_file("data", 600 * BLOCK);
    let client = daemon.client("t");
    let (file, write_only) = (
        open_rw(&client, &path),
        client.adopt(fs::File::options().write(true).open(&path).unwrap()),
    );
    let writes = [
        (&file, 0, BLOCK),
        (&file, 5000, 17),
        (&file, 200_000, 1_500_000),
        (&write_only, 500 * BLOCK, 2 * BLOCK),
    ];
    for (seed, (through, offset, len)) in (0..).zip(writes) {
        let new = random_bytes(seed, len);
        assert_eq!(through.write_at(&new, offset as u64).unwrap(), len);
        bytes[offset..offset + len].copy_from_slice(&new);
        check(&file, &bytes, offset, len);
    }
    assert_eq!(file.append(b"tail").unwrap(), 4);
    assert_eq!(read(&file, 600 * BLOCK, 100), b"tail");
    let counts = daemon.tenant("t").counts;
    assert_eq!(
        (counts.hits, counts.misses, client.stats().kernel),
        (373, 0, 0)
    );
}

#[test]
fn a_write_drops_only_its_own_blocks() {
    let scratch = Scratch::new();
    let (path, mut bytes) = scratch.random_file("data", 100 * BLOCK);
    let daemon = Daemon::start(&[]);
    let (reader, writer) = (
        daemon.client("t").open(&path).unwrap(),
        open_rw(&daemon.client("t"), &path),
    );
    warm(&daemon, &reader, &bytes);
    let before = daemon.status().total;
    for block in 0..10 {
        writer.write_at(b"new", (block * BLOCK) as u64).unwrap();
        bytes[block * BLOCK..][..3].copy_from_slice(b"new");
        reader.revalidate().unwrap();
    }
    check_all(&daemon.client("t").open(&path).unwrap(), &bytes);
    assert_eq!(daemon.status().total.since(before).misses, 0);
}

#[test]
fn growing_cutting_regrowing_and_punching_leave_no_old_bytes() {
    let scratch = Scratch::new();
    let (path, mut bytes) = scratch.random_file("data", 70 * BLOCK + 100);
    let daemon = Daemon::start(&["--workers", "2"]);
    let writer = open_rw(&daemon.client("t"), &path);
    let readers = [true, false].map(|direct| {
        daemon
            .builder("t")
            .direct(direct)
            .connect()
            .open(&path)
            .unwrap()
    });
    let agree = |bytes: &[u8]| {
        assert_eq!(
            (writer.size().unwrap(), fs::read(&path).unwrap() == bytes),
            (bytes.len() as u64, true)
        );
        readers
            .iter()
            .for_each(|reader| warm(&daemon, reader, bytes));
    };
    agree(&bytes);
    writer.append(b"more").unwrap();
    bytes.extend(b"more");
    agree(&bytes);
    writer.write_at(b"far", 200 * BLOCK as u64).unwrap();
    bytes.resize(200 * BLOCK, 0);
    bytes.extend(b"far");
    agree(&bytes);
    for len in [3 * BLOCK + 7, 90 * BLOCK, 2 * BLOCK + 1] {
        writer.set_len(len as u64).unwrap();
        bytes.resize(len, 0);
        agree(&bytes);
    }
    writer
        .allocate(
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
            100,
            5000,
        )
        .unwrap();
    bytes[100..5100].fill(0);
    agree(&bytes);
    writer.allocate(0, 0, 5 * BLOCK as u64).unwrap();
    bytes.resize(5 * BLOCK, 0);
    agree(&bytes);
    writer.sync_data().and(writer.sync_all()).unwrap();
}

#[test]
fn of_two_overlapping_writers_the_file_decides_which_won() {
    let scratch = Scratch::new();
    let (path, _) = scratch.random_file("data", BLOCK);
    let daemon = Daemon::start(&[]);
    let write_only = || {
        daemon
            .client("t")
            .adopt(fs::File::options().write(true).open(&path).unwrap())
    };
    let (outer, inner, reader) = (
        write_only(),
        write_only(),
        daemon.client("t").open(&path).unwrap(),
    );
    let plain = fs::File::options().write(true).open(&path).unwrap();
    // The outer write reaches the file first and commits last.
    let write = || {
        plain
            .write_at(&[1; BLOCK], 0)
            .and_then(|_| inner.write_at(&[2; BLOCK], 0))
    };
    outer
        .change(
            Change::Write {
                offset: 0,
                bytes: &[1; BLOCK],
            },
            write,
        )
        .unwrap();
    check_all(&reader, &[2; BLOCK]);
}

#[test]
fn fills_that_race_with_writes_never_bring_old_bytes_back() {
    let scratch = Scratch::new();
    let (path, _) = scratch.random_file("data", 64 * BLOCK);
    let daemon = Daemon::start(&[]);
    let (writer, reader) = (
        open_rw(&daemon.client("t"), &path),
        daemon.client("t").open(&path).unwrap(),
    );
    let plain = fs::File::options().write(true).open(&path).unwrap();
    thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for version in 0..1000_u32 {
                // With no bytes handed over, every version must be filled.
                let write = || plain.write_at(&version.to_le_bytes(), 0).map(|_| 0);
                writer
                    .change(
                        Change::Range {
                            offset: 0,
                            len: 64 * BLOCK as u64,
                        },
                        write,
                    )
                    .unwrap();
                thread::yield_now();
                assert_eq!(read(&writer, 0, 4), version.to_le_bytes());
            }
        });
        while !writing.is_finished() {
            read(&reader, 0, 64 * BLOCK);
        }
    });
}

#[test]
fn a_writer_that_is_killed_halfway_leaves_no_old_bytes_and_no_hold() {
    let scratch = Scratch::new();
    let (path, mut bytes) = scratch.random_file("data", 10 * BLOCK);
    let daemon = Daemon::start(&[]);
    let reader = daemon.client("t").open(&path).unwrap();
    warm(&daemon, &reader, &bytes);
    let (mut near, mut far) = UnixStream::pair().unwrap();
    let writer = Forked::inheriting(|| {
        let file = open_rw(&daemon.client("t"), &path);
        let _ = file.change(Change::Range { offset: 0, len: 3 }, || {
            fs::File::options()
                .write(true)
                .open(&path)?
                .write_all(b"new")?;
            far.write_all(&[0])?;
            far.read(&mut [0])
        });
    });
    near.read_exact(&mut [0]).unwrap();
    bytes[..3].copy_from_slice(b"new");
    check_all(&reader, &bytes);
    drop(writer);
    warm(&daemon, &reader, &bytes);
}

#[test]
fn a_write_while_the_daemon_is_stopped_or_dead_is_seen_at_once_and_ever_after() {
    let scratch = Scratch::new();
    let (path, mut bytes) = scratch.random_file("data", 10 * BLOCK);
    let mut daemon = Daemon::start(&[]);
    let readers = [true, false].map(|direct| {
        daemon
            .builder("t")
            .direct(direct)
            .connect()
            .open(&path)
            .unwrap()
    });
    for (version, (fault, connected)) in (0..).zip(
        [Signal::SIGSTOP, Signal::SIGKILL]
            .into_iter()
            .flat_map(|fault| [(fault, true), (fault, false)]),
    ) {
        readers
            .iter()
            .for_each(|reader| warm(&daemon, reader, &bytes));
        let writer = open_rw(&daemon.builder("t").lazy(true).connect(), &path);
        if connected {
            check_all(&writer, &bytes);
        }
        daemon.signal(fault);
        writer.write_at(&[version; 9], 0).unwrap();
        bytes[..9].fill(version);
        check_all(&readers[0], &bytes);
        if fault == Signal::SIGSTOP {
            daemon.signal(Signal::SIGCONT)
        } else {
            daemon.restart()
        }
        readers
            .iter()
            .for_each(|reader| warm(&daemon, reader, &bytes));
    }
}

#[test]
fn a_writer_that_lost_the_daemon_tells_the_new_one_that_a_reader_has_reached() {
    let scratch = Scratch::new();
    let (path, mut bytes) = scratch.random_file("data", 10 * BLOCK);
    let mut daemon = Daemon::start(&[]);
    let (writer, reader) = (
        open_rw(&daemon.client("t"), &path),
        daemon.client("t").open(&path).unwrap(),
    );
    let write = || {
        daemon.restart();
        warm(&daemon, &reader, &bytes);
        fs::File::options().write(true).open(&path)?.write(b"new")
    };
    writer
        .change(
            Change::Write {
                offset: 0,
                bytes: b"new",
            },
            write,
        )
        .unwrap();
    bytes[..3].copy_from_slice(b"new");
    check_all(&reader, &bytes);
}

#[test]
fn a_removed_lease_file_is_made_again() {
    let daemon = Daemon::start(&[]);
    fs::remove_file(frcache_wire::lease::file_path(daemon.socket())).unwrap();
    let client = daemon.builder("t").connect();
    eventually("a client connects", || client.is_connected());
}
