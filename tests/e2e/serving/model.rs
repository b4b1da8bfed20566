//! Several processes read, write and truncate a file and a model of it, while the daemon is
//! killed and stopped.

use std::fs;
use std::os::unix::fs::FileExt;
use std::thread::sleep;
use std::time::Duration;

use frcache_tests::{Daemon, Forked, Scratch, eventually, random_bytes};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;

use super::{check_all, open_rw, random_range, read};

const SIZE: usize = 3 << 20;

/// The byte of the model whose lock stands for the file's size.
const SIZE_LOCK: usize = 1 << 40;

fn lock(model: &fs::File, kind: i32, offset: usize, len: usize) {
    let range = libc::flock {
        l_type: kind as i16,
        l_whence: 0,
        l_start: offset as i64,
        l_len: len as i64,
        l_pid: 0,
    };
    fcntl(model, FcntlArg::F_OFD_SETLKW(&range)).unwrap();
}

/// Operations on different ranges run at the same time, as a database's do.
fn operate(random: &mut fastrand::Rng, file: &frcache::File, model: &fs::File) {
    let choice = random.u8(..100);
    lock(
        model,
        if choice < 4 {
            libc::F_WRLCK
        } else {
            libc::F_RDLCK
        },
        SIZE_LOCK,
        1,
    );
    let size = model.metadata().unwrap().len() as usize;
    let (mut offset, len) = random_range(random, size);
    let new = random_bytes(random.u64(..), len.min(70_000));
    match choice {
        0 | 1 => {
            let len = random.u64(SIZE as u64 / 2..SIZE as u64);
            file.set_len(len).and(model.set_len(len)).unwrap();
        }
        2 => file
            .append(&new)
            .and(model.write_at(&new, size as u64))
            .map(drop)
            .unwrap(),
        3 => file
            .write_all_at(&new, offset as u64)
            .and(model.write_all_at(&new, offset as u64))
            .unwrap(),
        4..30 => {
            let new = &new[..new.len().min(size.saturating_sub(offset))];
            lock(model, libc::F_WRLCK, offset, new.len().max(1));
            file.write_all_at(new, offset as u64)
                .and(model.write_all_at(new, offset as u64))
                .unwrap();
        }
        _ => {
            lock(model, libc::F_RDLCK, offset, 4 * len + 1);
            for _ in 0..4 {
                let mut expected = vec![0; len];
                let count = model.read_at(&mut expected, offset as u64).unwrap();
                assert!(
                    read(file, offset, len) == expected[..count],
                    "{len} bytes at {offset} are stale"
                );
                offset += len;
            }
        }
    }
    lock(model, libc::F_UNLCK, 0, 0);
}

#[test]
fn no_process_reads_a_stale_byte_while_the_daemon_is_killed_and_stopped() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", SIZE);
    let (model, stop) = (scratch.write("model", bytes), scratch.join("stop"));
    let mut daemon = Daemon::start(&["--dram", "2M", "--workers", "2"]);
    let children = [0, 1, 2, 3].map(|seed: u64| {
        Forked::run(|| {
            let client = daemon
                .builder(&format!("t{}", seed / 3))
                .direct(seed.is_multiple_of(2))
                .connect();
            let (file, model) = (
                open_rw(&client, &path),
                fs::File::options()
                    .read(true)
                    .write(true)
                    .open(&model)
                    .unwrap(),
            );
            let mut random = fastrand::Rng::with_seed(seed);
            while !stop.exists() {
                operate(&mut random, &file, &model);
            }
        })
    });
    let mut random = fastrand::Rng::with_seed(9);
    for round in 0..9 {
        let before = daemon.status().total.hits;
        eventually("the cache serves again", || {
            daemon.status().total.hits > before + 3000
        });
        if round % 3 == 0 {
            daemon.restart();
        } else {
            // Both within the lease and beyond it.
            daemon.signal(Signal::SIGSTOP);
            sleep(Duration::from_millis(random.u64(150..450)));
            daemon.signal(Signal::SIGCONT);
        }
    }
    fs::write(&stop, "").unwrap();
    children.into_iter().for_each(Forked::join);
    check_all(
        &daemon.client("t").open(&path).unwrap(),
        &fs::read(model).unwrap(),
    );
}
