//! Cache files, on this machine's own kernel and file system.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::thread;

use frcache_engine::{Blocking, Device, Engine, Fault, open};
use tempfile::TempDir;

use crate::conformance::{self, fetch, store};
use crate::rig::{BLOCK, MIB, Worker, assert_refused, noise, target};

const SIZE: Option<u64> = Some(8 << 20);

fn scratch() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("flash");
    (dir, path)
}

/// Makes a system call fail on this thread and those that it starts, as a container's profile does.
fn forbid(call: libc::c_long, errno: libc::c_int) {
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, call as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the kernel copies the program.
    let code = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(code, 0);
}

fn on_its_own_thread(body: impl FnOnce() + Send) {
    thread::scope(|scope| scope.spawn(body).join().unwrap());
}

#[test]
fn io_uring_on_a_file_conforms() {
    let (_dir, path) = scratch();
    let open = || open(&target(&path, Engine::Auto), SIZE).unwrap();
    assert_eq!(
        open().info().description,
        "io_uring with O_DIRECT on a file"
    );
    assert_eq!(
        Worker::new(&open()).queue.description(),
        "interrupts, registered buffers"
    );
    conformance::run(open);
}

#[test]
fn without_io_uring_the_fallback_says_so_and_conforms() {
    let (_dir, path) = scratch();
    on_its_own_thread(|| {
        forbid(libc::SYS_io_uring_setup, libc::EPERM);
        assert_refused(
            &target(&path, Engine::Uring),
            SIZE,
            "use --flash-engine sync",
        );
        assert!(!path.exists());

        let open = || open(&target(&path, Engine::Auto), SIZE).unwrap();
        let info = open().info().clone();
        assert_eq!(info.engine, Engine::Sync);
        assert!(
            info.description
                .contains("fallback: io_uring is not available"),
            "{info:?}"
        );
        conformance::run(open);
    });
}

#[test]
fn buffers_that_cannot_be_registered_work_all_the_same() {
    let (_dir, path) = scratch();
    let device = open(&target(&path, Engine::Uring), SIZE).unwrap();
    store(&device, 0, &noise(1, BLOCK));
    // The kernel refuses to register memory that is not mapped, as it does past the memlock limit.
    // SAFETY: no request names the region.
    let region = unsafe { frcache_engine::Region::new(BLOCK as *mut u8, BLOCK) };
    let mut worker = Worker::new(&device);
    worker.queue = device.queue(&[region]).unwrap();
    assert!(
        worker
            .queue
            .description()
            .contains("unregistered buffers (")
    );
    worker.read(0, 0, 0, BLOCK);
    worker.settle();
    assert_eq!(worker.frames()[..BLOCK], noise(1, BLOCK));
}

#[test]
fn completions_are_polled_without_a_system_call_and_a_ring_that_takes_nothing_gives_errors() {
    let (_dir, path) = scratch();
    let device = open(&target(&path, Engine::Uring), SIZE).unwrap();
    store(&device, 0, &noise(1, MIB));
    let mut worker = Worker::new(&device);
    on_its_own_thread(|| {
        worker.read(0, 0, 0, MIB);
        worker.queue.kick();
        forbid(libc::SYS_io_uring_enter, libc::EAGAIN);
        assert_eq!(worker.results(), [Ok(())]);
        for _ in 0..2 {
            worker.read(0, 0, 0, BLOCK);
            assert_eq!(worker.results(), [Err(Fault::Gone)]);
        }
    });
}

#[test]
fn a_new_file_is_private_and_preallocated_and_blank_until_written() {
    let (_dir, path) = scratch();
    let facts = |device: &Device| {
        (
            device.info().created,
            device.info().found_bytes,
            device.info().bytes,
        )
    };
    let target = target(&path, Engine::Auto);
    assert_eq!(
        facts(&open(&target, Some((8 << 20) + 100)).unwrap()),
        (true, 0, 8 << 20)
    );
    let file = fs::metadata(&path).unwrap();
    assert_eq!((file.mode() & 0o7777, file.len()), (0o600, 8 << 20));
    assert!(file.blocks() * 512 >= 8 << 20);

    let device = open(&target, None).unwrap();
    assert_eq!(facts(&device), (false, 0, 8 << 20));
    store(&device, 7 << 20, &[1; BLOCK]);
    drop(device);
    assert_eq!(
        facts(&open(&target, None).unwrap()),
        (false, 8 << 20, 8 << 20)
    );
}

#[test]
fn an_existing_file_is_left_alone_until_it_is_reserved() {
    for len in [5000, 9 * MIB] {
        let (_dir, path) = scratch();
        let bytes = noise(1, len);
        fs::write(&path, &bytes).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();

        let device = open(&target(&path, Engine::Auto), SIZE).unwrap();
        assert_eq!(
            (device.info().created, device.info().found_bytes),
            (false, len as u64)
        );
        assert_eq!(fetch(&device, 0, BLOCK), bytes[..BLOCK]);
        assert!(fs::read(&path).unwrap() == bytes);
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o7777, 0o644);

        device.reserve().unwrap();
        let file = fs::metadata(&path).unwrap();
        assert_eq!((file.mode() & 0o7777, Some(file.len())), (0o600, SIZE));
        assert_eq!(fetch(&device, 0, BLOCK), bytes[..BLOCK]);
    }
}

#[test]
fn a_file_cut_inside_a_block_gives_an_error_and_never_part_of_one() {
    for engine in [Engine::Uring, Engine::Sync] {
        let (_dir, path) = scratch();
        let device = open(&target(&path, engine), SIZE).unwrap();
        store(&device, 0, &noise(1, MIB));
        File::options()
            .write(true)
            .open(&path)
            .unwrap()
            .set_len(2 * BLOCK as u64 + 700)
            .unwrap();

        let mut io = Blocking::new(&device).unwrap();
        for (first, blocks, result) in [
            (0, 2, Ok(())),
            (0, 3, Err(Fault::Short)),
            (2, 1, Err(Fault::Short)),
            (9, 1, Err(Fault::Short)),
        ] {
            assert_eq!(
                io.read(first * BLOCK as u64, &mut vec![0; blocks * BLOCK]),
                result,
                "{engine}"
            );
        }
    }
}

#[test]
fn a_file_is_refused_to_others_while_any_queue_lives() {
    let (dir, path) = scratch();
    let alias = dir.path().join("alias");
    symlink(&path, &alias).unwrap();
    let worker = Worker::new(&open(&target(&path, Engine::Auto), SIZE).unwrap());
    assert_refused(&target(&alias, Engine::Auto), SIZE, "another daemon has it");

    // A holder that is on its way out is waited for.
    thread::spawn(move || {
        thread::sleep(std::time::Duration::from_millis(50));
        drop(worker);
    });
    open(&target(&alias, Engine::Auto), SIZE).unwrap();
}

#[test]
fn a_path_that_cannot_be_a_cache_is_refused_and_nothing_is_left_behind() {
    let (dir, path) = scratch();
    let (pipe, link) = (dir.path().join("pipe"), dir.path().join("link"));
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    symlink(&path, &link).unwrap();
    for (path, engine, size, cause) in [
        (&path, Engine::Auto, None, "give --flash-size"),
        (&path, Engine::Auto, Some(100), "raise --flash-size"),
        (
            &path,
            Engine::Auto,
            Some(1 << 60),
            "are free; lower --flash-size",
        ),
        (
            &path,
            Engine::Auto,
            Some(u64::MAX),
            "are free; lower --flash-size",
        ),
        (&path, Engine::Passthrough, SIZE, "No such file"),
        (&path.join("below"), Engine::Auto, SIZE, "cannot create it"),
        (&dir.path().into(), Engine::Auto, SIZE, "is a directory"),
        (
            &pipe,
            Engine::Auto,
            SIZE,
            "neither a file nor a block device",
        ),
        (&pipe, Engine::Passthrough, SIZE, "such as /dev/ng0n1"),
        (&link, Engine::Auto, SIZE, "is a link"),
    ] {
        assert_refused(&target(path, engine), size, cause);
    }
    assert!(!path.exists());
}

#[test]
fn engines_are_named_in_any_letter_case() {
    for (name, engine) in [
        ("IO_URING", Engine::Uring),
        (" Spdk\r", Engine::Spdk),
        ("sync", Engine::Sync),
    ] {
        assert_eq!(name.parse::<Engine>().unwrap(), engine);
    }
    let error = "aio".parse::<Engine>().unwrap_err().to_string();
    assert!(
        error.contains("auto, uring, passthrough, spdk, sync"),
        "{error}"
    );
}
