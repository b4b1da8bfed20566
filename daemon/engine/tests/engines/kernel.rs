//! The kernel's NVMe driver, as a block device and by passthrough, inside the guest.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, chown};
use std::process::Command;
use std::thread;

use frcache_engine::{Blocking, Device, Engine, Fault, Wake, open};
use frcache_guest::{BAD_OFFSET, Linux, NAMESPACE_BYTES, PCI_ADDRESS};

use crate::conformance::{self, fetch, store};
use crate::rig::{BLOCK, MIB, Worker, assert_refused, noise, target};

#[test]
fn passthrough_and_block_devices_work_on_linux_6_1() {
    on(Linux::V6_1);
}

#[test]
fn passthrough_and_block_devices_work_on_linux_6_12() {
    on(Linux::V6_12);
}

fn on(linux: Linux) {
    frcache_guest::inside(linux, &[], || {
        steps![linux;
            passthrough_conforms_with_both_sector_sizes,
            a_block_device_conforms,
            passthrough_writes_where_the_block_device_reads,
            a_media_error_is_reported,
            a_namespace_in_use_is_refused_by_either_name,
            passthrough_needs_privilege_only_on_an_old_kernel,
            an_unsuitable_device_is_refused,
            without_o_direct_the_fallback_says_so_and_conforms,
            a_file_that_another_user_owns_is_not_taken,
            an_unplugged_controller_gives_errors,
            polled_queues_are_used_where_they_are_safe,
            an_unplugged_controller_gives_errors,
        ];
    });
}

fn shell(line: &str) {
    assert!(
        Command::new("sh")
            .args(["-ec", line])
            .status()
            .unwrap()
            .success(),
        "{line}"
    );
}

fn whole(path: &str) -> Device {
    open(&target(path, Engine::Auto), None).unwrap()
}

fn buffers(linux: Linux, path: &str) -> &'static str {
    match (linux, path.contains("char")) {
        (Linux::V6_1, true) => "unregistered buffers",
        _ => "registered buffers",
    }
}

fn unplug() {
    fs::write(format!("/sys/bus/pci/devices/{PCI_ADDRESS}/remove"), "1").unwrap();
}

fn plug_in() {
    shell("echo 1 >/sys/bus/pci/rescan; link-namespaces");
}

fn passthrough_conforms_with_both_sector_sizes(linux: Linux) {
    for (path, sector_bytes) in [("/dev/ns/char1", 512), ("/dev/ns/char2", 4096)] {
        let info = whole(path).info().clone();
        assert_eq!(
            (info.engine, info.sector_bytes, info.bytes),
            (Engine::Passthrough, sector_bytes, NAMESPACE_BYTES)
        );
        assert_eq!(
            Worker::new(&whole(path)).queue.description(),
            format!("interrupts, {}", buffers(linux, path))
        );
        conformance::run(|| whole(path));
    }
}

fn a_block_device_conforms(_: Linux) {
    let info = whole("/dev/ns/block2").info().clone();
    assert_eq!(
        (info.engine, info.sector_bytes, info.bytes),
        (Engine::Uring, 4096, NAMESPACE_BYTES)
    );
    conformance::run(|| whole("/dev/ns/block2"));
}

fn passthrough_writes_where_the_block_device_reads(_: Linux) {
    for id in [1, 2] {
        let (bytes, offset) = (noise(id, MIB), (33 * MIB + BLOCK) as u64);
        store(&whole(&format!("/dev/ns/char{id}")), offset, &bytes);
        let mut found = vec![0; MIB];
        File::open(format!("/dev/ns/block{id}"))
            .unwrap()
            .read_exact_at(&mut found, offset)
            .unwrap();
        assert!(found == bytes);
    }
}

fn a_media_error_is_reported(_: Linux) {
    const UNRECOVERED_READ: Fault = Fault::Nvme(0x281);
    let fault = |path| {
        conformance::a_bad_sector_fails_only_the_reads_that_cover_it(&whole(path), BAD_OFFSET)
    };
    assert_eq!(fault("/dev/ns/char4"), UNRECOVERED_READ);
    assert_eq!(fault("/dev/ns/block4"), Fault::Os(libc::ENODATA));
}

fn a_namespace_in_use_is_refused_by_either_name(_: Linux) {
    let _held = [whole("/dev/ns/char2"), whole("/dev/ns/block4")];
    shell("mke2fs /dev/ns/block1 >/dev/null; mount /dev/ns/block1 /mnt");
    // Together, since each waits a while for the holder to go.
    thread::scope(|scope| {
        for (id, cause) in [(1, "mounted"), (2, "another daemon"), (4, "another daemon")] {
            for kind in ["char", "block"] {
                let target = target(format!("/dev/ns/{kind}{id}"), Engine::Auto);
                scope.spawn(move || assert_refused(&target, None, cause));
            }
        }
    });
    shell("umount /mnt");
}

fn passthrough_needs_privilege_only_on_an_old_kernel(linux: Linux) {
    const USER: u32 = 1234;
    for path in ["/dev/ns/char1", "/dev/ns/block1"] {
        chown(path, Some(USER), None).unwrap();
    }
    let as_user = move || {
        // SAFETY: the bare system call changes this thread alone.
        let code = unsafe { libc::syscall(libc::SYS_setresuid, USER, USER, USER) };
        assert_eq!(code, 0);
        if linux == Linux::V6_1 {
            return assert_refused(
                &target("/dev/ns/char1", Engine::Auto),
                None,
                "CAP_SYS_ADMIN",
            );
        }
        let device = whole("/dev/ns/char1");
        store(&device, 0, &noise(9, MIB));
        Blocking::new(&device).unwrap().flush().unwrap();
        assert!(fetch(&device, 0, MIB) == noise(9, MIB));
    };
    thread::spawn(as_user).join().unwrap();
}

fn an_unsuitable_device_is_refused(_: Linux) {
    shell("blockdev --setro /dev/ns/block4; mv $(readlink /dev/ns/block2) /dev/hidden");
    for (path, engine, size, cause) in [
        (
            "/dev/ns/char1",
            Engine::Auto,
            Some(NAMESPACE_BYTES + 1),
            "lower --flash-size",
        ),
        (
            "/dev/ns/block1",
            Engine::Auto,
            Some(NAMESPACE_BYTES + 1),
            "lower --flash-size",
        ),
        (
            "/dev/ns/char1",
            Engine::Uring,
            None,
            "neither a file nor a block device",
        ),
        (
            "/dev/ns/block1",
            Engine::Passthrough,
            None,
            "such as /dev/ng0n1",
        ),
        ("/dev/nvme0", Engine::Auto, None, "such as /dev/ng0n1"),
        ("/dev/null", Engine::Auto, None, "such as /dev/ng0n1"),
        (
            "/dev/nvme9n1",
            Engine::Auto,
            Some(1 << 20),
            "no such device",
        ),
        ("/dev/ns/char2", Engine::Auto, None, "must be there too"),
        ("/dev/ns/char3", Engine::Auto, None, "metadata"),
        ("/dev/ns/char4", Engine::Auto, None, "read-only"),
        ("/dev/ns/block4", Engine::Auto, None, "read-only"),
    ] {
        assert_refused(&target(path, engine), size, cause);
    }
    shell("mv /dev/hidden $(readlink /dev/ns/block2)");
}

fn without_o_direct_the_fallback_says_so_and_conforms(_: Linux) {
    shell("mount -t ramfs ramfs /mnt");
    let open = || open(&target("/mnt/flash", Engine::Auto), Some(8 << 20)).unwrap();
    assert!(
        open()
            .info()
            .description
            .ends_with("fallback: the file system has no O_DIRECT")
    );
    conformance::run(open);
    shell("umount /mnt");
}

fn a_file_that_another_user_owns_is_not_taken(_: Linux) {
    fs::write("/tmp/planted", [0; BLOCK]).unwrap();
    chown("/tmp/planted", Some(1234), None).unwrap();
    let error = whole("/tmp/planted").reserve().unwrap_err().to_string();
    assert!(error.contains("user 1234 owns it"), "{error}");
}

fn an_unplugged_controller_gives_errors(_: Linux) {
    for path in ["/dev/ns/char1", "/dev/ns/block1"] {
        let fault = conformance::a_vanished_device_gives_errors(whole(path), unplug);
        println!("{path}: {fault}");
        plug_in();
    }
}

fn polled_queues_are_used_where_they_are_safe(linux: Linux) {
    fs::write("/sys/module/nvme/parameters/poll_queues", "1").unwrap();
    unplug();
    plug_in();
    for path in ["/dev/ns/char1", "/dev/ns/block1"] {
        let worker = Worker::new(&whole(path));
        let polls = linux == Linux::V6_12;
        let waiting = if polls { "polled reads" } else { "interrupts" };
        assert_eq!(
            worker.queue.description(),
            format!("{waiting}, {}", buffers(linux, path))
        );
        assert_eq!(matches!(worker.queue.wake(), Wake::Poll), polls);
        drop(worker);
        conformance::run(|| whole(path));
    }
}
