//! Dying at a bad moment, and starting where the kernel refuses things.

use std::io;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use frcache_tests::{Daemon, Forked, NOBODY, artefact, eventually, need_root};
use frcache_wire::message::{Call, Hello, Role};
use frcache_wire::request::Op;
use nix::sys::resource::{Resource, setrlimit};

use super::raw::{Line, Raw, span, words};
use super::{BLOCK, Scene};

#[test]
fn a_client_killed_at_any_byte_of_its_handshake_leaves_nothing() {
    let scene = Scene::new(&[]);
    let before = scene.daemon.descriptors().len();
    let frames = [
        Hello::new(Role::Client, "doomed").encode(),
        Call::OpenLane { notify: true }.encode(),
    ];
    let frames = frames.map(|body| [&(body.len() as u32).to_le_bytes(), &body[..]].concat());
    let bytes = frames.concat();
    for sent in 0..=bytes.len() {
        let child = Forked::run(|| {
            let line = Line::dial(&scene.daemon);
            line.put(&bytes[..sent], &[]).unwrap();
            nix::sys::signal::raise(nix::sys::signal::SIGSTOP).unwrap();
        });
        child.wait_until_stopped();
    }
    scene.assert_serves_a_newcomer();
    scene.assert_descriptors_fall_to(before);
    eventually("only the bystander is a client", || {
        let tenants = scene.daemon.status().tenants;
        tenants.iter().map(|tenant| tenant.clients).sum::<u64>() == 1
    });
}

#[test]
fn a_daemon_killed_as_it_starts_or_in_a_handshake_does_not_block_the_next() {
    let mut scene = Scene::new(&[]);
    let halfway = Line::dial(&scene.daemon);
    halfway.put(&[20, 0, 0, 0, b'f'], &[]).unwrap();
    scene.daemon.kill();
    halfway.assert_ended();
    let program = artefact("frcached");
    for step in 0..20 {
        let mut command = Command::new(&program);
        command
            .args(["--dram", "1M", "--socket"])
            .arg(scene.daemon.socket());
        let mut doomed = command.stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_micros(300 * step * step));
        doomed.kill().unwrap();
        assert_eq!(doomed.wait().unwrap().code(), None, "one could not start");
    }
    scene.daemon.restart();
    scene.assert_serves();
}

#[test]
fn a_client_that_comes_back_before_its_old_connection_is_cleared_away_is_served() {
    let scene = Scene::new(&["--dram", "128K"]);
    let (before, file) = (
        scene.daemon.descriptors().len(),
        std::fs::File::open(&scene.path).unwrap(),
    );
    let mut old = None;
    let start = Instant::now();
    for round in (0..300).take_while(|&round| round < 30 || start.elapsed().as_secs() < 3) {
        // Half the time the old connection outlives the new one's start.
        old.take_if(|_| round % 2 == 0);
        let raw = Raw::connect(&scene.daemon, "returner").unwrap();
        let (handle, mut lane) = (raw.open(&file).unwrap(), raw.lane().unwrap());
        let offset = round % 64 * BLOCK;
        assert_eq!(lane.ask(handle, Op::Read(span(offset, BLOCK))), Some(4096));
        assert!(lane.data(BLOCK) == scene.bytes[offset..][..BLOCK]);
        lane.post(words(1, handle, Op::Read(span(0, 64 * BLOCK))));
        drop(lane);
        old = Some(raw);
    }
    drop(old);
    scene.assert_descriptors_fall_to(before);
    assert_eq!(scene.daemon.tenant("returner").clients, 0);
}

/// Makes `io_uring_setup` fail, as a container's filter or an old kernel's memlock limit does.
fn refuse_io_uring<const ERRNO: i32>() -> io::Result<()> {
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(
            libc::BPF_JMP | libc::BPF_JEQ,
            1,
            libc::SYS_io_uring_setup as u32,
        ),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | ERRNO as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    nix::sys::prctl::set_no_new_privs()?;
    // SAFETY: the kernel copies the program, which is live.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

#[test]
fn where_io_uring_is_refused_it_says_so_and_serves_by_threads() {
    for prepare in [
        refuse_io_uring::<{ libc::EPERM }>,
        refuse_io_uring::<{ libc::ENOMEM }>,
    ] {
        let scratch = frcache_tests::Scratch::new();
        let flash = scratch.join("flash");
        let flags = ["--flash", flash.to_str().unwrap(), "--flash-size", "8M"];
        let scene = Scene::around(Daemon::start_prepared(None, &flags, prepare));
        let status = scene.daemon.status();
        assert!(!status.workers[0].io_uring);
        assert_eq!(status.flash.unwrap().state, "in-service");
        scene.assert_logged("io_uring is not available");
    }
}

#[test]
fn an_ordinary_user_who_may_lock_no_memory_is_served() {
    if !need_root() {
        return;
    }
    let scene = Scene::around(Daemon::start_prepared(Some(NOBODY), &[], || {
        Ok(setrlimit(Resource::RLIMIT_MEMLOCK, 0, 0)?)
    }));
    scene.assert_serves_a_newcomer();
}

#[test]
fn reserved_huge_pages_are_used_unless_a_cgroup_forbids_touching_them() {
    use std::fs::{create_dir, write};
    frcache_guest::inside(frcache_guest::Linux::V6_1, &[artefact("frcached")], || {
        write("/proc/sys/vm/nr_hugepages", "32").unwrap();
        write("/sys/fs/cgroup/cgroup.subtree_control", "+hugetlb").unwrap();
        create_dir("/sys/fs/cgroup/tight").unwrap();
        write("/sys/fs/cgroup/tight/hugetlb.2MB.max", "4M").unwrap();
        let pages = |prepare| {
            let scene = Scene::around(Daemon::start_prepared(None, &[], prepare));
            scene.daemon.status().dram.pages
        };
        assert_eq!(pages(|| Ok(())), "hugetlb");
        assert_ne!(
            pages(|| write("/sys/fs/cgroup/tight/cgroup.procs", "0")),
            "hugetlb"
        );
    });
}
