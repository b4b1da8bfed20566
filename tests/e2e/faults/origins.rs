//! Origins that hang and that fail, behind NBD and FUSE.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use frcache_tests::{Forked, Scratch, eventually, need_root, skip};
use frcache_wire::request::Op;
use nix::mount::{MntFlags, umount2};

use super::raw::{Raw, span, words};
use super::{BLOCK, Scene, assert_served};

/// A file whose reads can be made to hang or to fail.
struct Origin {
    server: Child,
    path: PathBuf,
    bytes: Vec<u8>,
    scratch: Scratch,
}

impl Origin {
    fn new() -> Option<Self> {
        let installed = |program| Command::new(program).arg("--version").output().is_ok();
        if !installed("nbdfuse") || !installed("nbdkit") || !Path::new("/dev/fuse").exists() {
            skip("it needs nbdfuse, nbdkit and FUSE");
            return None;
        }
        need_root().then_some(())?;
        let scratch = Scratch::new();
        let (_, bytes) = scratch.random_file("backing", 1024 * BLOCK);
        let (path, home) = (scratch.join("mount/file"), scratch.path().display());
        fs::create_dir(scratch.join("mount")).unwrap();
        let server = Command::new("nbdfuse")
            .arg(&path)
            .args(["--command", "nbdkit", "-s", "--exit-with-parent"])
            .args([
                "--filter=pause",
                "--filter=error",
                "file",
                "error-pread-rate=1",
            ])
            .arg(format!("file={home}/backing"))
            .arg(format!("pause-control={home}/pause"))
            .arg(format!("error-pread-file={home}/fail"))
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let origin = Self {
            server,
            path,
            bytes,
            scratch,
        };
        eventually("nbdfuse has mounted", || origin.path.exists());
        Some(origin)
    }

    /// Reads hang until the result is dropped.
    fn hang(&self) -> Hang {
        let mut hang = Hang(UnixStream::connect(self.scratch.join("pause")).unwrap());
        hang.0.write_all(b"p").unwrap();
        hang.0.read_exact(&mut [0]).unwrap();
        hang
    }
}

struct Hang(UnixStream);

impl Drop for Hang {
    fn drop(&mut self) {
        let _ = self.0.write_all(b"r").and_then(|()| self.0.read(&mut [0]));
        let _ = self.0.shutdown(std::net::Shutdown::Both);
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        // Any of these fails only if nbdfuse has ended already.
        let _ = umount2(&self.scratch.join("mount"), MntFlags::MNT_DETACH);
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

#[test]
fn a_hung_origin_holds_up_only_its_own_readers() {
    for io_uring in ["io_uring=true", "io_uring=false"] {
        let Some(origin) = Origin::new() else { return };
        let scene = Scene::new(&["--set", io_uring]);
        // In the bystander's own tenant, and with more reads than there are spare frames.
        let raw = Raw::connect(&scene.daemon, "bystander").unwrap();
        let handle = raw.open(File::open(&origin.path).unwrap()).unwrap();
        let mut lanes: Vec<_> = (0..4).map(|_| raw.lane().unwrap()).collect();
        eventually("the origin can be cached", || {
            lanes[0].ask(handle, Op::Read(span(0, 1))).is_some()
        });
        let (misses, hang) = (
            scene.daemon.tenant("bystander").counts.misses,
            origin.hang(),
        );
        for block in 1..1024 {
            let read = Op::Read(span(block * BLOCK, BLOCK));
            lanes[block / 256].post(words(block as u8, handle, read));
        }
        eventually("all the reads wait", || {
            scene.daemon.tenant("bystander").counts.misses == misses + 1023
        });

        scene.assert_serves();
        scene.assert_serves_a_newcomer();
        let (path, bytes) = scene.scratch.random_file("elsewhere", 200 * BLOCK);
        assert_served(&scene.client, &scene.client.open(path).unwrap(), &bytes);
        assert_eq!(lanes[0].ask(handle, Op::Read(span(0, 1))), Some(1), "a hit");
        assert!(lanes.iter_mut().all(|lane| lane.poll().is_none()));

        drop(hang);
        for block in 1..1024 {
            assert_eq!(lanes[block / 256].reply().value, Some(4096));
        }
        for (lane, bytes) in lanes.iter().zip(origin.bytes.chunks(256 * BLOCK)).skip(1) {
            assert!(lane.data(256 * BLOCK) == bytes);
        }
    }
}

#[test]
fn a_hung_origin_that_is_read_through_the_clients_own_descriptor_does_not_stop_the_worker() {
    let Some(origin) = Origin::new() else { return };
    let scene = Scene::new(&[]);
    let hang = origin.hang();
    let reader = Forked::run(|| {
        let file = (File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_DIRECT))
        .open(&origin.path)
        .unwrap();
        // SAFETY: neither call takes a pointer. The lease keeps the daemon from opening the file.
        unsafe {
            libc::signal(libc::SIGIO, libc::SIG_IGN);
            assert_eq!(
                libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK),
                0
            );
        }
        let raw = Raw::connect(&scene.daemon, "hung").unwrap();
        let (handle, mut lane) = (raw.open(&file).unwrap(), raw.lane().unwrap());
        for block in 0..200 {
            lane.post(words(
                block as u8,
                handle,
                Op::Read(span(block * BLOCK, BLOCK)),
            ));
        }
        std::thread::sleep(Duration::from_millis(100));
        nix::sys::signal::raise(nix::sys::signal::SIGSTOP).unwrap();
        (0..200).for_each(|_| assert_eq!(lane.reply().value, Some(4096)));
        assert!(lane.data(200 * BLOCK) == origin.bytes[..200 * BLOCK]);
    });
    // Were the test to fail, the reader could not be reaped while the origin hangs.
    let hang = { hang };
    reader.wait_until_stopped();
    scene.assert_logged("the daemon may not open it");
    scene.assert_serves();
    drop(hang);
    reader.signal(nix::sys::signal::SIGCONT);
    reader.join();
}

#[test]
fn a_failing_origin_gives_the_error_that_pread_gives_and_none_of_it_is_cached() {
    let Some(origin) = Origin::new() else { return };
    let scene = Scene::new(&[]);
    let file = scene.client.open(&origin.path).unwrap();
    assert_served(&scene.client, &file, &origin.bytes[..BLOCK]);

    let switch = origin.scratch.write("fail", "");
    let (mut buf, offset) = ([0; BLOCK], 500 * BLOCK as u64);
    let of_pread = File::open(&origin.path)
        .unwrap()
        .read_at(&mut buf, offset)
        .unwrap_err();
    assert_eq!(of_pread.raw_os_error(), Some(libc::EIO));
    let error = file.read_at(&mut buf, offset).unwrap_err();
    assert_eq!(error.raw_os_error(), of_pread.raw_os_error());
    let mut batch = scene.client.batch(1).unwrap();
    assert!(batch.submit(&file, buf, offset, 0).is_ok());
    let error = batch.wait().unwrap().result.unwrap_err();
    assert_eq!(error.raw_os_error(), of_pread.raw_os_error());
    assert_served(&scene.client, &file, &origin.bytes[..BLOCK]);
    scene.assert_serves_a_newcomer();

    fs::remove_file(switch).unwrap();
    assert_served(&scene.client, &file, &origin.bytes);
}
