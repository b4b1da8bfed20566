//! Reads, writes and fairness, through the Rust client.

mod around;
mod batches;
mod client;
mod descriptors;
mod fairness;
mod model;
mod notices;
mod reads;
mod starting;
mod writes;

use frcache::File;

const BLOCK: usize = 4096;

/// Reads a range, and cuts the buffer to what came.
fn read(file: &File, offset: usize, len: usize) -> Vec<u8> {
    let mut buf = vec![0xAA; len];
    let count = file.read_at(&mut buf, offset as u64).unwrap();
    buf.truncate(count);
    buf
}

/// What `pread` gives of a file with these contents.
fn part(contents: &[u8], offset: usize, len: usize) -> &[u8] {
    &contents[offset.min(contents.len())..(offset + len).min(contents.len())]
}

/// Reads a range and compares it, without printing megabytes if it differs.
#[track_caller]
fn check(file: &File, contents: &[u8], offset: usize, len: usize) {
    let (got, expected) = (read(file, offset, len), part(contents, offset, len));
    let difference = got
        .iter()
        .zip(expected)
        .position(|(got, expected)| got != expected);
    assert!(
        got == expected,
        "{len} bytes at {offset}: got {} for {}, differing at {difference:?}",
        got.len(),
        expected.len()
    );
}

#[track_caller]
fn check_all(file: &File, contents: &[u8]) {
    check(file, contents, 0, contents.len() + 10);
}

/// A range that may be tiny, unaligned, several stripes long or past the end.
fn random_range(random: &mut fastrand::Rng, size: usize) -> (usize, usize) {
    let offset = random.usize(..size + 2 * BLOCK);
    match random.u8(..20) {
        0 => (offset, random.usize(..900_000)),
        1..6 => (offset / BLOCK * BLOCK, BLOCK),
        6..9 => (
            size.saturating_sub(random.usize(..2 * BLOCK)),
            random.usize(..3 * BLOCK),
        ),
        _ => (offset, random.usize(..5 * BLOCK)),
    }
}

/// Opens a file for reading and writing.
fn open_rw(client: &frcache::Client, path: &std::path::Path) -> File {
    client.adopt(
        std::fs::File::options()
            .read(true)
            .write(true)
            .open(path)
            .unwrap(),
    )
}

/// Reads a file until that takes no miss, so that a stale block would be there to be found.
#[track_caller]
fn warm(daemon: &frcache_tests::Daemon, file: &File, contents: &[u8]) {
    frcache_tests::eventually("the file is cached", || {
        let before = daemon.status().total;
        check_all(file, contents);
        let counts = daemon.status().total.since(before);
        counts.hits == contents.len().div_ceil(BLOCK) as u64 && counts.reads == counts.hits
    });
}
