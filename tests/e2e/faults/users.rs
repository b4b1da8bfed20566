//! Two real users, one of whom is after the other's bytes.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use frcache_tests::{Forked, NOBODY, become_user, need_root, random_bytes};
use frcache_wire::mapping::{Access, Mapping};
use frcache_wire::message::{Answer, Call, Hello, Part, Role};
use frcache_wire::request::{Handle, Op, Tag};
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::Mode;

use super::raw::{Line, Raw, announce, span, words};
use super::{BLOCK, Scene, assert_served};

const OWNER: u32 = 61_001;

/// Every byte of the secret. No other file here has it.
const SECRET: u8 = 0xA7;

const STRIPE: usize = 64 * BLOCK;

fn as_user(user: u32, body: impl FnOnce()) -> Forked {
    Forked::run(|| {
        become_user(user);
        body();
    })
}

/// Has the owner fill every frame with a file that others may only write, and keep it open.
fn cache_a_secret(scene: &Scene) -> (PathBuf, Forked) {
    let bytes = vec![SECRET; 4 << 20];
    let path = scene.scratch.write("secret", &bytes);
    chown(&path, Some(OWNER), None).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o602)).unwrap();
    let owner = as_user(OWNER, || {
        let client = scene.daemon.client("");
        let file = client.open(&path).unwrap();
        assert_served(&client, &file, &bytes);
        nix::sys::signal::raise(nix::sys::signal::SIGSTOP).unwrap();
    });
    owner.wait_until_stopped();
    (path, owner)
}

fn open(path: &Path, flags: OFlag) -> File {
    nix::fcntl::open(path, flags, Mode::empty()).unwrap().into()
}

#[test]
fn guessed_handles_and_descriptors_with_no_right_to_read_give_no_byte() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&["--dram", "1M"]);
    let (secret, _owner) = cache_a_secret(&scene);
    let last = Op::Read(span((4 << 20) - BLOCK, BLOCK));
    as_user(NOBODY, || {
        let raw = Raw::connect(&scene.daemon, "").unwrap();
        let mut lane = raw.lane().unwrap();
        let closed = raw.open(File::open(&scene.path).unwrap()).unwrap();
        raw.call(Call::Close(closed));
        for guess in (0..8).chain([1 << 16, u32::MAX]).map(Handle) {
            assert_eq!(lane.ask(guess, last), None);
            for call in [
                Call::Revalidate(guess),
                Call::Pin(guess, true),
                Call::Close(guess),
            ] {
                assert!(matches!(raw.call(call), Answer::Refused { .. }));
            }
        }
        assert!(!lane.data(STRIPE).contains(&SECRET));
        for flags in [OFlag::O_WRONLY, OFlag::O_PATH] {
            let raw = Raw::connect(&scene.daemon, "").unwrap();
            let (handle, mut lane) = (raw.open(open(&secret, flags)).unwrap(), raw.lane().unwrap());
            lane.post(words(0, handle, last));
            raw.line.assert_ended();
            assert!(!lane.data(STRIPE).contains(&SECRET));
        }
    })
    .join();
    scene.assert_logged("its descriptor gives no right to");
    scene.assert_serves();
}

#[test]
fn a_frame_shows_nothing_of_its_last_owner_past_the_end_of_a_file() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&["--dram", "1M"]);
    let _owner = cache_a_secret(&scene);
    let short = scene.scratch.write("short", [1; 100]);
    chown(&short, Some(NOBODY), None).unwrap();
    as_user(NOBODY, || {
        let (raw, file) = (
            Raw::connect(&scene.daemon, "").unwrap(),
            open(&short, OFlag::O_RDWR),
        );
        let (handle, mut lane) = (raw.open(&file).unwrap(), raw.lane().unwrap());
        assert!(lane.data(4 * STRIPE).iter().all(|&byte| byte == 0));
        for (offset, count) in [(0, 100), (0, 100), (99, 1), (100, 0), (BLOCK, 0)] {
            assert_eq!(
                lane.ask(handle, Op::Read(span(offset, 2 * BLOCK))),
                Some(count)
            );
        }
        // It hands over one byte of each block, and says that the file is long.
        for block in 0..40 {
            let (sighting, _) =
                frcache_wire::fingerprint::Sighting::take(file.as_raw_fd()).unwrap();
            let lease = Mapping::new(raw.part(Part::Lease).as_fd(), 16, Access::Read).unwrap();
            let epoch = lease.view::<frcache_wire::lease::Lease>(0).epoch();
            let announcement = Op::Announce {
                offset: (block * BLOCK) as u64,
                len: BLOCK as u64,
                before: Some((sighting, epoch)),
            };
            if lane.ask(handle, announcement).is_some() {
                assert_eq!(lane.ask(handle, Op::Give(span(block * BLOCK, 1))), Some(0));
                let after = Some((sighting, 1 << 30));
                lane.ask(handle, Op::Commit { after });
            }
            for (offset, len) in [(1, 50), (0, BLOCK), (BLOCK, BLOCK)] {
                lane.ask(handle, Op::Read(span(block * BLOCK + offset, len)));
                assert!(!lane.data(BLOCK).contains(&SECRET));
            }
        }
    })
    .join();
}

#[test]
fn an_untrusted_client_is_handed_only_the_lease_and_its_own_and_can_spoil_neither() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&[]);
    as_user(NOBODY, || {
        let raw = Raw::connect(&scene.daemon, "bystander").unwrap();
        assert_eq!(raw.welcome.parts, [Part::Lease, Part::Doorbell(0)]);
        assert_eq!(raw.handed.len(), 2);
        assert_read_only(raw.part(Part::Lease));
        let lane = raw.lane().unwrap();
        for len in [0, 1 << 40] {
            assert_eq!(
                lane.file.set_len(len).unwrap_err().raw_os_error(),
                Some(libc::EPERM)
            );
        }
        assert!(fs::read_dir(format!("/proc/{}/fd", scene.daemon.pid())).is_err());
        let lease_file = frcache_wire::lease::file_path(scene.daemon.socket());
        assert!(File::options().write(true).open(lease_file).is_err());
    })
    .join();
    assert_eq!(scene.daemon.tenant("bystander").clients, 1);
    scene.assert_serves();
}

#[test]
fn a_client_with_the_direct_path_cannot_write_to_the_cache() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&[]);
    Forked::run(|| {
        let raw = Raw::connect(&scene.daemon, "direct").unwrap();
        become_user(NOBODY);
        for part in [Part::Records, Part::Index(0), Part::Frames(0)] {
            assert_read_only(raw.part(part));
        }
    })
    .join();
    scene.assert_serves();
}

fn assert_read_only(memory: &File) {
    let link = format!("/proc/self/fd/{}", memory.as_raw_fd());
    let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    assert!(memory.write_at(&[1], 0).is_err());
    assert!(memory.set_len(0).is_err());
    assert!(fallocate(memory, hole, 0, 8).is_err());
    assert!(
        memory
            .set_permissions(Permissions::from_mode(0o666))
            .is_err()
    );
    assert!(File::options().write(true).open(link).is_err());
    assert!(Mapping::new(memory.as_fd(), 8, Access::ReadWrite).is_err());
    let mapping = Mapping::new(memory.as_fd(), 8, Access::Read).unwrap();
    // SAFETY: the page is this mapping's, and nothing else is done with it.
    let writable =
        unsafe { libc::mprotect(mapping.bytes(0, 1).as_ptr().cast(), 1, libc::PROT_WRITE) };
    assert_eq!(writable, -1);
}

#[test]
fn one_who_may_only_read_a_file_neither_alters_nor_drops_what_others_read_of_it() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&[]);
    let misses = scene.daemon.tenant("bystander").counts.misses;
    as_user(NOBODY, || {
        let file = File::open(&scene.path).unwrap();
        for op in [
            announce(0, BLOCK),
            Op::Give(span(0, BLOCK)),
            Op::Commit { after: None },
        ] {
            let raw = Raw::connect(&scene.daemon, "").unwrap();
            let (handle, mut lane) = (raw.open(&file).unwrap(), raw.lane().unwrap());
            // What it does to its own copy of a block stays there.
            assert_eq!(lane.ask(handle, Op::Read(span(0, BLOCK))), Some(4096));
            lane.memory.data(Tag(0), 0, BLOCK).write(&[0; BLOCK]);
            raw.call(Call::Revalidate(handle));
            lane.post(words(0, handle, op));
            raw.line.assert_ended();
        }
        let notice = Hello::new(Role::Notice, "").encode();
        assert_eq!(
            Line::dial(&scene.daemon).ask(&notice, &[file.as_fd()]).0,
            Answer::Done
        );
    })
    .join();
    scene.assert_logged("its descriptor gives no right to");
    scene.assert_serves();
    assert_eq!(scene.daemon.tenant("bystander").counts.misses, misses);
}

#[test]
fn a_descriptor_that_is_open_for_writing_but_cannot_write_alters_nothing() {
    let scene = Scene::new(&[]);
    let bytes = random_bytes(1, BLOCK);
    let mut sealed = File::from(
        memfd_create(
            "sealed",
            MFdFlags::MFD_ALLOW_SEALING | MFdFlags::MFD_CLOEXEC,
        )
        .unwrap(),
    );
    sealed.write_all(&bytes).unwrap();
    fcntl(&sealed, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_WRITE)).unwrap();
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let (handle, mut lane) = (raw.open(&sealed).unwrap(), raw.lane().unwrap());
    lane.ask(handle, announce(0, BLOCK));
    assert_eq!(lane.ask(handle, Op::Give(span(0, BLOCK))), None);
    lane.ask(handle, Op::Commit { after: None });
    assert_served(&scene.client, &scene.client.adopt(sealed), &bytes);
}
