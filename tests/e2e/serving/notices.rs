//! Writes that could not be announced.

use std::os::unix::fs::FileExt;

use frcache::Change;
use frcache_tests::{Daemon, Scratch, eventually};
use frcache_wire::lease;
use nix::sys::signal::Signal;

use super::{BLOCK, check_all, open_rw, warm};

#[test]
fn a_write_hidden_by_another_is_seen_though_the_lease_lapses_before_its_notice() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let (path, mut contents) = scratch.random_file("data", 2 * BLOCK);
    let plain = std::fs::File::options().write(true).open(&path).unwrap();
    let lapse = || {
        daemon.signal(Signal::SIGSTOP);
        eventually("the lease lapses", || {
            lease::file_expiry(daemon.socket()).unwrap().is_none()
        });
    };
    let change = |block| Change::Range {
        offset: (block * BLOCK) as u64,
        len: 1,
    };

    lapse();
    let unconnected = open_rw(&daemon.builder("first").connect(), &path);
    let mut reader = None;
    let unannounced = || {
        daemon.signal(Signal::SIGCONT);
        let file = reader.insert(open_rw(&daemon.client("second"), &path));
        warm(&daemon, file, &contents);
        contents[0] ^= 1;
        contents[BLOCK] ^= 1;
        file.change(change(1), || {
            plain.write_all_at(&contents[..1], 0)?;
            plain.write_at(&contents[BLOCK..][..1], BLOCK as u64)
        })?;
        lapse();
        Ok(1)
    };
    unconnected.change(change(0), unannounced).unwrap();
    daemon.signal(Signal::SIGCONT);

    check_all(&open_rw(&daemon.client("second"), &path), &contents);
    check_all(&reader.unwrap(), &contents);
}
