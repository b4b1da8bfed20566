//! Changes made around frcache.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use frcache_tests::{Daemon, Mount, Scratch, eventually, random_bytes};

use super::{BLOCK, check_all, open_rw, warm};

fn overwrite(path: &Path, bytes: &[u8]) {
    fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(bytes, 0)
        .unwrap();
}

#[test]
fn a_change_is_seen_at_the_next_open_or_revalidate_or_within_a_second() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&[]);
    for direct in [true, false] {
        let (path, mut bytes) = scratch.random_file("data", 10 * BLOCK);
        let client = daemon.builder("t").direct(direct).connect();
        let mut file = client.open(&path).unwrap();
        for way in 0..3 {
            warm(&daemon, &file, &bytes);
            let modified = fs::metadata(&path).unwrap().modified().unwrap();
            bytes = random_bytes(way, bytes.len());
            overwrite(&path, &bytes);
            fs::File::open(&path)
                .unwrap()
                .set_modified(modified)
                .unwrap();
            match way {
                0 => file = client.open(&path).unwrap(),
                1 => file.revalidate().unwrap(),
                _ => std::thread::sleep(Duration::from_secs(1)),
            }
            check_all(&file, &bytes);
        }
    }
}

#[test]
fn a_file_that_grows_is_read_to_its_new_end_at_once() {
    let scratch = Scratch::new();
    let (path, _) = scratch.random_file("data", 0);
    let daemon = Daemon::start(&[]);
    let files = [true, false].map(|direct| {
        daemon
            .builder("t")
            .direct(direct)
            .connect()
            .open(&path)
            .unwrap()
    });
    let bytes = random_bytes(0, 3 * BLOCK);
    for len in [10, 20, BLOCK, 3 * BLOCK] {
        overwrite(&path, &bytes[..len]);
        files.iter().for_each(|file| check_all(file, &bytes[..len]));
        warm(&daemon, &files[0], &bytes[..len]);
    }
}

/// Each change follows the last at once, in the same tick of the kernel's clock if it can.
fn changes_in_quick_succession_are_all_seen(directory: &Path) {
    let path = directory.join("data");
    fs::write(&path, [0; 3 * BLOCK]).unwrap();
    let daemon = Daemon::start(&[]);
    let client = daemon.client("t");
    let file = open_rw(&client, &path);
    for round in 0..100 {
        file.write_at(&[round; 3 * BLOCK], 0).unwrap();
        check_all(&file, &[round; 3 * BLOCK]);
        for plain in [round + 100, round + 101] {
            overwrite(&path, &[plain; 3 * BLOCK]);
            // Otherwise it is the next write that must notice.
            if round % 2 == 0 {
                file.revalidate().unwrap();
            } else {
                file.write_at(&[plain], 0).unwrap();
            }
            check_all(&file, &[plain; 3 * BLOCK]);
        }
    }
    assert!(daemon.tenant("t").counts.hits >= 250);
}

#[test]
fn changes_in_quick_succession_are_all_seen_on_disk() {
    changes_in_quick_succession_are_all_seen(Scratch::new().path());
}

#[test]
fn changes_within_one_timestamp_tick_are_all_seen() {
    // Whatever the kernel, ramfs stamps files by the tick.
    let scratch = Scratch::new();
    if let Some(ramfs) = Mount::new(&scratch, "ramfs") {
        changes_in_quick_succession_are_all_seen(ramfs.path());
    }
}

#[test]
fn a_new_file_with_a_deleted_ones_inode_gets_none_of_its_blocks() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&[]);
    let client = daemon.client("t");
    let mut inodes = Vec::new();
    for seed in 0..20 {
        let bytes = random_bytes(seed, 4 * BLOCK);
        let path = scratch.write("data", &bytes);
        fs::File::open(&path)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
        inodes.push(fs::metadata(&path).unwrap().ino());
        warm(&daemon, &client.open(&path).unwrap(), &bytes);
        fs::remove_file(path).unwrap();
    }
    if inodes.windows(2).all(|pair| pair[0] != pair[1]) {
        frcache_tests::skip("the file system of /var/tmp does not reuse inode numbers");
    }
}

#[test]
fn a_deleted_files_blocks_and_descriptor_are_let_go() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&[]);
    let client = daemon.client("t");
    for deleted_while_open in [true, false] {
        let (path, bytes) = scratch.random_file("data", 50 * BLOCK);
        let mut file = Some(client.open(&path).unwrap());
        warm(&daemon, file.as_ref().unwrap(), &bytes);
        file.take_if(|_| !deleted_while_open);
        fs::remove_file(&path).unwrap();
        file.into_iter()
            .for_each(|file| warm(&daemon, &file, &bytes));
        eventually("the blocks are let go", || {
            daemon.tenant("t").charged_bytes == 0
        });
        assert!(
            !daemon
                .descriptors()
                .iter()
                .any(|open| open.starts_with(scratch.path()))
        );
    }
}
