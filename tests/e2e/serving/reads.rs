//! A read returns what `pread` would.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use frcache_tests::{Daemon, Forked, Scratch};

use super::{BLOCK, check, check_all, random_range};

/// Empty, odd-sized and sparse files, 7 MiB in all.
fn awkward_files(scratch: &Scratch) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files: Vec<_> = [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 262_145, 3_000_017]
        .iter()
        .map(|&len| scratch.random_file(&format!("f{len}"), len))
        .collect();
    let path = scratch.join("sparse");
    let sparse = fs::File::create(&path).unwrap();
    sparse.set_len(4_000_003).unwrap();
    sparse.write_all_at(&[7; 5000], 1_234_567).unwrap();
    files.push((path.clone(), fs::read(path).unwrap()));
    files
}

fn agrees_with_pread(flags: &[&str]) {
    let scratch = Scratch::new();
    let files = awkward_files(&scratch);
    let daemon = Daemon::start(flags);
    let children = [0, 1, 2, 3].map(|seed: u64| {
        Forked::run(|| {
            let client = daemon
                .builder(&format!("t{}", seed % 3))
                .direct(seed < 2)
                .connect();
            let open: Vec<_> = files
                .iter()
                .map(|(path, _)| client.open(path).unwrap())
                .collect();
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..600 {
                let which = random.usize(..files.len());
                let (mut offset, len) = random_range(&mut random, files[which].1.len());
                for _ in 0..random.usize(1..6) {
                    check(&open[which], &files[which].1, offset, len);
                    offset += len;
                }
            }
            let stats = client.stats();
            assert!(
                stats.ring > 4 * stats.kernel && (stats.direct > 0) == (seed < 2),
                "{stats:?}"
            );
        })
    });
    children.into_iter().for_each(Forked::join);
    let status = daemon.status();
    assert!(
        status.total.hits > 0 && status.total.misses > 0 && !status.evictions.is_empty(),
        "{status:?}"
    );
}

#[test]
fn random_ranges_agree_with_pread_while_several_processes_evict() {
    agrees_with_pread(&["--dram", "2M"]);
}

#[test]
fn they_agree_with_three_workers_and_lfu() {
    agrees_with_pread(&["--dram", "2M", "--workers", "3", "--replacement", "lfu"]);
}

#[test]
fn they_agree_with_large_blocks() {
    agrees_with_pread(&[
        "--dram",
        "2M",
        "--block-size",
        "64K",
        "--sharing",
        "max-min",
    ]);
}

#[test]
fn they_agree_without_io_uring_and_huge_pages() {
    agrees_with_pread(&[
        "--dram",
        "2M",
        "--set",
        "io_uring=false",
        "--set",
        "huge_pages=false",
    ]);
}

#[test]
fn the_second_read_of_a_block_is_a_hit_on_either_path() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&[]);
    for direct in [true, false] {
        let name = direct.to_string();
        let (path, bytes) = scratch.random_file(&name, 100 * BLOCK + 5);
        let client = daemon.builder(&name).direct(direct).connect();
        check_all(&client.open(&path).unwrap(), &bytes);
        check_all(&client.open(&path).unwrap(), &bytes);
        let (counts, stats) = (daemon.tenant(&name).counts, client.stats());
        assert_eq!((counts.reads, counts.hits, counts.misses), (202, 101, 101));
        assert_eq!(
            (stats.direct, stats.ring, stats.kernel),
            if direct { (1, 1, 0) } else { (0, 2, 0) }
        );
    }
}
