//! The flash tier in the real daemon, on a real cache file.

mod faults;
mod restart;
mod serving;
mod slow_origin;

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use frcache::Client;
use frcache_operator::{Counts, FlashStatus};
use frcache_tests::{Daemon, Scratch, eventually};

const BLOCK: usize = 4096;
const MIB: usize = 1 << 20;

/// Four times the DRAM. It all fits the staging buffer, so a slow disk turns no block away.
const DATA: usize = 4 * MIB;
const BLOCKS: u64 = (DATA / BLOCK) as u64;

/// A daemon with 1 MiB of DRAM and 16 MiB of flash.
struct Rig {
    daemon: Daemon,
    cache: PathBuf,
    scratch: Scratch,
}

impl Rig {
    fn start(flags: &[&str]) -> Self {
        let scratch = Scratch::new();
        let cache = scratch.join("cache");
        Self {
            daemon: start_on(&cache, flags),
            cache,
            scratch,
        }
    }

    fn flash(&self) -> FlashStatus {
        self.daemon.status().flash.unwrap()
    }

    fn cache_file(&self) -> File {
        File::options()
            .read(true)
            .write(true)
            .open(&self.cache)
            .unwrap()
    }

    /// Reads a whole file as `tenant`, checks it, and returns how the blocks were served.
    #[track_caller]
    fn pass(&self, tenant: &str, path: &Path, bytes: &[u8]) -> Counts {
        self.pass_by(&self.daemon.client(tenant), path, bytes, 64 << 10)
    }

    #[track_caller]
    fn pass_by(&self, client: &Client, path: &Path, bytes: &[u8], step: usize) -> Counts {
        let before = self.daemon.status().total;
        let file = client.open(path).unwrap();
        for at in (0..=bytes.len()).step_by(step) {
            check(&file, bytes, at..at + step);
        }
        drop(file);
        self.daemon.status().total.since(before)
    }

    /// Waits until the device has every block that was admitted.
    fn settle(&self) {
        eventually("nothing is staged", || self.flash().staged_bytes == 0);
    }

    /// Waits until a checkpoint has all that is on flash.
    fn await_checkpoint(&self) {
        self.settle();
        // The one under way may have begun too early. Each new file on flash calls for another.
        for _ in 0..2 {
            let made = self.flash().checkpoints;
            let (path, bytes) = self.scratch.random_file(&format!("nudge-{made}"), 2 * MIB);
            self.pass("db", &path, &bytes);
            eventually("a checkpoint is made", || self.flash().checkpoints > made);
        }
    }

    fn stop_and_start(&mut self) {
        assert!(self.daemon.stop().success());
        self.daemon.restart();
    }
}

fn start_on(cache: &Path, flags: &[&str]) -> Daemon {
    let mut all = vec!["--flash", cache.to_str().unwrap()];
    if !flags.contains(&"--flash-size") {
        all.extend(["--flash-size", "16M"]);
    }
    all.extend(["--set", "flash.checkpoint_interval=100ms"]);
    if !flags.contains(&"--dram") {
        all.extend(["--dram", "1M"]);
    }
    Daemon::start(&[&all, flags].concat())
}

/// Checks that a read gives what `pread` would of a file with these bytes.
#[track_caller]
fn check(file: &frcache::File, bytes: &[u8], range: Range<usize>) {
    let mut buffer = vec![0; range.len()];
    let len = file.read_at(&mut buffer, range.start as u64).unwrap();
    let expected = &bytes[range.start.min(bytes.len())..range.end.min(bytes.len())];
    assert!(buffer[..len] == *expected, "wrong bytes at {range:?}");
}
