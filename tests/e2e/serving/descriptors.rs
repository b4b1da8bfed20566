//! Passing a descriptor to the daemon has no effect that the client can see.

use std::fs;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::PermissionsExt;

use frcache_tests::{Daemon, Forked, Mount, NOBODY, Scratch, become_user, eventually, need_root};
use nix::fcntl::{FcntlArg, fcntl};

use super::{BLOCK, check_all, open_rw, warm};

fn whole_file() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: 0,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}

#[test]
fn posix_locks_and_flags_survive_everything_that_the_library_does() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 4 * BLOCK);
    let mut daemon = Daemon::start(&[]);
    let own = fs::File::options()
        .read(true)
        .write(true)
        .open(&path)
        .unwrap();
    fcntl(&own, FcntlArg::F_SETLK(&whole_file())).unwrap();
    let flags = fcntl(&own, FcntlArg::F_GETFL).unwrap();
    // SAFETY: `own` outlives the file.
    let file = unsafe { daemon.client("t").borrow(own.as_raw_fd() as RawFd) };
    warm(&daemon, &file, &bytes);
    daemon.restart();
    file.write_at(&bytes[..9], 0)
        .and_then(|_| file.revalidate())
        .unwrap();
    warm(&daemon, &file, &bytes);
    drop(file);
    assert_eq!(fcntl(&own, FcntlArg::F_GETFL).unwrap(), flags);
    Forked::run(|| {
        let other = fs::File::options().write(true).open(&path).unwrap();
        assert!(
            fcntl(&other, FcntlArg::F_SETLK(&whole_file())).is_err(),
            "the lock was dropped"
        );
    })
    .join();
}

#[test]
fn a_flock_ends_with_the_clients_close_also_where_the_daemon_cannot_open_the_file() {
    if !need_root() {
        return;
    }
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 4 * BLOCK);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    for user in [None, Some(NOBODY)] {
        let daemon = Daemon::start_as(user, &[]);
        // In a process of its own, where no other test's child can inherit the lock.
        Forked::run(|| {
            let client = daemon.client("t");
            let other = client.open(&path).unwrap();
            let locked = fs::File::open(&path).unwrap();
            locked.lock().unwrap();
            warm(&daemon, &client.adopt(locked), &bytes);
            check_all(&other, &bytes);
            fs::File::open(&path).unwrap().try_lock().unwrap();
        })
        .join();
        assert_eq!(
            daemon.log().contains("the daemon may not open it"),
            user.is_some()
        );
    }
}

#[test]
fn a_closed_file_does_not_keep_its_file_system_mounted() {
    let scratch = Scratch::new();
    let Some(ramfs) = Mount::new(&scratch, "ramfs") else {
        return;
    };
    let daemon = Daemon::start(&[]);
    let path = ramfs.path().join("data");
    fs::write(&path, [7; 9000]).unwrap();
    let client = daemon.client("t");
    warm(&daemon, &client.open(&path).unwrap(), &[7; 9000]);
    assert!(daemon.log().contains("its file system has no O_DIRECT"));
    // Another test's child may have the file open for a moment.
    eventually("it unmounts", || nix::mount::umount(ramfs.path()).is_ok());
    eventually("its blocks are let go", || {
        daemon.tenant("t").charged_bytes == 0
    });
}

#[test]
fn another_user_gets_no_byte_of_a_file_that_it_cannot_open_and_maps_no_frame() {
    if !need_root() {
        return;
    }
    let scratch = Scratch::new();
    let ((secret, secret_bytes), (public, public_bytes)) = (
        scratch.random_file("secret", 9000),
        scratch.random_file("public", 9000),
    );
    fs::set_permissions(&secret, fs::Permissions::from_mode(0o622)).unwrap();
    let daemon = Daemon::start(&[]);
    warm(
        &daemon,
        &daemon.client("owner").open(&secret).unwrap(),
        &secret_bytes,
    );
    Forked::run(|| {
        become_user(NOBODY);
        let client = daemon.client("owner");
        assert_eq!(
            client.open(&secret).unwrap_err().raw_os_error(),
            Some(libc::EACCES)
        );
        for flags in [nix::fcntl::OFlag::O_WRONLY, nix::fcntl::OFlag::O_PATH] {
            let file = client
                .adopt(nix::fcntl::open(&secret, flags, nix::sys::stat::Mode::empty()).unwrap());
            assert_eq!(
                file.read_at(&mut [0; 9], 0).unwrap_err().raw_os_error(),
                Some(libc::EBADF)
            );
        }
        (0..2).for_each(|_| check_all(&client.open(&public).unwrap(), &public_bytes));
        assert_eq!((client.stats().direct, client.stats().ring), (0, 2));
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let shared: Vec<_> = maps
            .split("/memfd:frcache-")
            .skip(1)
            .map(|rest| rest.split(' ').next().unwrap())
            .collect();
        assert!(
            shared.len() == 2 && shared.contains(&"lease") && shared.contains(&"lane"),
            "{shared:?}"
        );
    })
    .join();
    assert_eq!(
        daemon.tenant("owner").charged_bytes,
        3 * BLOCK as u64,
        "the other user named its tenant"
    );
}

#[test]
fn a_block_device_with_large_sectors_is_read_and_written() {
    let scratch = Scratch::new();
    let (path, mut bytes) = scratch.random_file("disk", 100 * BLOCK);
    let Some(device) = frcache_tests::LoopDevice::new(&path) else {
        return;
    };
    let daemon = Daemon::start(&[]);
    let file = open_rw(&daemon.client("t"), device.path());
    assert_eq!(file.size().unwrap(), bytes.len() as u64);
    warm(&daemon, &file, &bytes);
    file.write_at(b"new", 5000).unwrap();
    bytes[5000..5003].copy_from_slice(b"new");
    warm(&daemon, &file, &bytes);
    // A device ignores O_APPEND.
    let appending = std::fs::File::options().append(true).open(device.path());
    let appending = daemon.client("t").adopt(appending.unwrap());
    appending.write_at(b"far", 9000).unwrap();
    bytes[9000..9003].copy_from_slice(b"far");
    check_all(&file, &bytes);
    assert!(!daemon.log().contains("page cache"));
}
