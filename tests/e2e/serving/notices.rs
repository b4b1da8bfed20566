//! Writes that could not be announced.

use std::os::unix::fs::FileExt;

use frcache::Change;
use frcache_tests::{Daemon, Mount, Scratch, eventually};
use frcache_wire::lease;
use nix::sys::signal::Signal;

use super::{BLOCK, check, check_all, open_rw, read, warm};

/// A change to the first byte of a block.
fn change(block: usize) -> Change<'static> {
    Change::Range {
        offset: (block * BLOCK) as u64,
        len: 1,
    }
}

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

#[test]
fn a_write_hidden_by_another_is_seen_though_its_notice_cannot_be_delivered() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let (path, mut contents) = scratch.random_file("data", 2 * BLOCK);
    let plain = std::fs::File::options().write(true).open(&path).unwrap();
    let reader = open_rw(&daemon.client("second"), &path);
    warm(&daemon, &reader, &contents);
    contents[0] ^= 1;
    contents[BLOCK] ^= 1;

    std::fs::remove_file(daemon.socket()).unwrap();
    let unconnected = open_rw(&daemon.builder("first").connect(), &path);
    let hidden = || {
        reader.change(change(1), || {
            plain.write_all_at(&contents[..1], 0)?;
            plain.write_at(&contents[BLOCK..][..1], BLOCK as u64)
        })
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| unconnected.change(change(0), hidden).unwrap());
        // A reader that is busy has looked at the file lately, and would not look again.
        while !writer.is_finished() {
            read(&reader, 0, 1);
        }
    });
    check_all(&reader, &contents);
}

#[test]
fn a_reader_from_before_an_overlay_copied_its_file_up_sees_each_write() {
    let (daemon, scratch, lower) = (Daemon::start(&[]), Scratch::new(), Scratch::new());
    let (_, mut contents) = lower.random_file("data", 2 * BLOCK);
    let Some(overlay) = Mount::overlay(&scratch, lower.path()) else {
        return;
    };
    let (path, client) = (overlay.path().join("data"), daemon.client("t"));
    let early = client.open(&path).unwrap();
    warm(&daemon, &early, &contents);

    let writer = open_rw(&client, &path);
    for _ in 0..3 {
        warm(&daemon, &writer, &contents);
        // Time enough for the early handle to be served again, if it ever is.
        for _ in 0..5 {
            early.revalidate().unwrap();
            check_all(&early, &contents);
            std::thread::sleep(std::time::Duration::from_millis(15));
        }
        contents[0] ^= 1;
        writer.write_at(&contents[..1], 0).unwrap();
        check_all(&early, &contents);
    }
}

#[test]
fn a_hard_link_on_an_overlay_keeps_its_bytes_when_another_is_copied_up() {
    let (daemon, scratch, lower) = (Daemon::start(&[]), Scratch::new(), Scratch::new());
    let (path, contents) = lower.random_file("one", 2 * BLOCK);
    std::fs::hard_link(path, lower.join("other")).unwrap();
    let Some(overlay) = Mount::overlay(&scratch, lower.path()) else {
        return;
    };
    let client = daemon.client("t");
    let [one, other] = ["one", "other"].map(|name| client.open(overlay.path().join(name)).unwrap());
    check(&one, &contents, 0, 1);
    check(&other, &contents, 0, 1);
    std::fs::write(overlay.path().join("one"), [0; 2 * BLOCK]).unwrap();
    // Where the overlay keeps an index, the links stay one file.
    check_all(
        &other,
        &std::fs::read(overlay.path().join("other")).unwrap(),
    );
}
