//! SPDK, from this machine to the guest's NVMe/TCP target. It is never shown this machine's PCI bus.

use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs, thread};

use frcache_engine::{Device, Engine, Fault, Options, Target, open};
use frcache_guest::{BAD_OFFSET, BYSTANDER, NAMESPACE_BYTES, PCI_ADDRESS, TcpTarget};

use crate::conformance::{self, fetch, store};
use crate::rig::{BLOCK, MIB, Worker, assert_refused, noise};

fn target(id: &str, libraries: &[PathBuf]) -> Target {
    Target::parse(
        id,
        Options {
            engine: Engine::Auto,
            spdk_libraries: libraries.to_vec(),
        },
    )
    .unwrap()
}

/// The emulated target can be slow, so the timeout is long unless it is what is being tested.
fn tcp(remote: &TcpTarget, more: &str) -> Target {
    let timeout = if more.contains("timeout") {
        ""
    } else {
        "timeout:50"
    };
    target(
        &remote.transport_id(&format!("{more} {timeout}")),
        &remote.spdk_libraries,
    )
}

fn attach(remote: &TcpTarget, more: &str) -> Device {
    open(&tcp(remote, more), None).unwrap()
}

#[test]
fn spdk_works_with_an_nvme_controller() {
    if frcache_guest::is_inside() {
        return over_pcie(&env::var("DRIVER").unwrap());
    }
    let Some(mut remote) = TcpTarget::start() else {
        return;
    };
    steps![&mut remote;
        it_conforms_with_and_without_bounce_buffers,
        it_writes_where_the_target_reads,
        a_media_error_is_reported,
        a_wrong_name_or_a_namespace_in_use_is_refused,
        an_idle_connection_is_kept_alive,
        a_namespace_that_is_replaced_is_written_no_more,
        a_target_that_freezes_or_dies_gives_errors,
    ];
    frcache_guest::again_with_own_spdk_over_pcie(&[]);
}

fn it_conforms_with_and_without_bounce_buffers(remote: &mut TcpTarget) {
    for (more, sector_bytes, how) in [
        ("ns:1", 512, "polled, no bounce buffers"),
        ("ns:2 bounce:yes", 4096, "polled, bounce buffers"),
    ] {
        conformance::run(|| {
            let device = attach(remote, more);
            let info = device.info();
            assert_eq!(
                (info.engine, info.sector_bytes, info.bytes),
                (Engine::Spdk, sector_bytes, NAMESPACE_BYTES)
            );
            assert_eq!(Worker::new(&device).queue.description(), how);
            device
        });
    }
}

fn it_writes_where_the_target_reads(remote: &mut TcpTarget) {
    for id in [1, 2] {
        let block = format!("{:<BLOCK$}", format!("written to namespace {id}"));
        store(
            &attach(remote, &format!("ns:{id}")),
            9001 * BLOCK as u64,
            block.as_bytes(),
        );
        let found = remote.guest.run(&format!(
            "dd if=/dev/ns/block{id} bs=4k skip=9001 count=1 iflag=direct | tr -s ' '"
        ));
        assert!(found.contains(block.trim_end()), "{found}");
    }
}

fn a_media_error_is_reported(remote: &mut TcpTarget) {
    let device = attach(remote, "ns:4");
    let fault = conformance::a_bad_sector_fails_only_the_reads_that_cover_it(&device, BAD_OFFSET);
    assert!(matches!(fault, Fault::Nvme(_)), "{fault}");
}

fn a_wrong_name_or_a_namespace_in_use_is_refused(remote: &mut TcpTarget) {
    assert_refused(&tcp(remote, ""), None, "namespaces [1, 2, 4]; choose one");
    assert_refused(
        &tcp(remote, "ns:3"),
        None,
        "namespaces [1, 2, 4]; choose one",
    );
    assert_refused(
        &tcp(remote, "ns:1"),
        Some(NAMESPACE_BYTES + 1),
        "lower --flash-size",
    );
    for name in [":flash", ":host"] {
        let id = remote.transport_id("ns:1").replace(name, ":other");
        assert_refused(
            &target(&id, &remote.spdk_libraries),
            None,
            "could not attach",
        );
    }
    let _held = attach(remote, "ns:1");
    assert_refused(&tcp(remote, "ns:1"), None, "another daemon has it");
}

fn an_idle_connection_is_kept_alive(remote: &mut TcpTarget) {
    let device = attach(remote, "ns:1");
    let mut worker = Worker::new(&device);
    // The target drops a host that has been silent for 10 s.
    thread::sleep(Duration::from_secs(12));
    worker.read(0, 0, 0, BLOCK);
    assert_eq!(worker.results(), [Ok(())]);
}

fn a_namespace_that_is_replaced_is_written_no_more(remote: &mut TcpTarget) {
    let device = attach(remote, "ns:1");
    let mut worker = Worker::new(&device);
    remote.guest.run(
        "cd /sys/kernel/config/nvmet/subsystems/*/namespaces/1 && echo 0 >enable && echo 1 >enable",
    );
    // Reads do no harm while the notice is on its way.
    let noticed = (0..600).any(|_| {
        thread::sleep(Duration::from_millis(50));
        worker.read(0, 0, 0, BLOCK);
        worker.results() != [Ok(())]
    });
    worker.write(0, 0, 0, BLOCK);
    assert_eq!((noticed, worker.results()), (true, vec![Err(Fault::Gone)]));
}

fn a_target_that_freezes_or_dies_gives_errors(remote: &mut TcpTarget) {
    let device = attach(remote, "ns:1 timeout:5");
    let fault = conformance::a_vanished_device_gives_errors(device, || remote.guest.freeze());
    assert_eq!(fault, Fault::Gone);

    *remote = TcpTarget::start().unwrap();
    let device = attach(remote, "ns:1 timeout:120");
    let fault = conformance::a_vanished_device_gives_errors(device, || remote.guest.kill());
    assert_eq!(fault, Fault::Gone);
}

fn over_pcie(driver: &str) {
    let libraries = frcache_guest::own_spdk().unwrap();
    let target = |more: &str| {
        target(
            &format!("trtype:PCIe traddr:{PCI_ADDRESS} {more}"),
            &libraries,
        )
    };
    let attach = |more| open(&target(more), None).unwrap();
    let how = if driver == "vfio-pci" {
        "polled, buffers mapped in the IOMMU"
    } else {
        "polled, bounce buffers"
    };
    assert_eq!(Worker::new(&attach("ns:1")).queue.description(), how);
    conformance::run(|| attach("ns:1"));
    conformance::run(|| attach("ns:2"));
    assert_refused(&target("ns:3"), None, "metadata");
    let fault =
        conformance::a_bad_sector_fails_only_the_reads_that_cover_it(&attach("ns:4"), BAD_OFFSET);
    assert_eq!(fault, Fault::Nvme(0x281));

    let is_bus_master =
        |address| fs::read(format!("/sys/bus/pci/devices/{address}/config")).unwrap()[4] & 4 != 0;
    let device = attach("ns:1 timeout:2");
    store(&device, 0, &noise(1, MIB));
    assert!(fetch(&device, 0, MIB) == noise(1, MIB));
    assert!(is_bus_master(PCI_ADDRESS) && !is_bus_master(BYSTANDER));

    assert_eq!(
        conformance::a_vanished_device_gives_errors(device, frcache_guest::deafen_controller),
        Fault::Gone
    );
    assert!(!is_bus_master(PCI_ADDRESS));
}

#[test]
fn a_missing_or_unsuitable_library_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let text = dir.path().join("notes.so");
    fs::write(&text, "not a library, ".repeat(10)).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let id =
        &format!("trtype:TCP traddr:127.0.0.1 trsvcid:{port} subnqn:nqn.2026-01.test.frcache:none");
    for (library, cause) in [
        (
            dir.path().join("libspdk_nvme.so"),
            "libspdk_nvme.so: cannot open shared object file",
        ),
        (dir.path().into(), "configure SPDK --with-shared"),
        (text, "notes.so: invalid ELF header"),
        ("".into(), "is not a file name"),
        (
            "libm.so.6".into(),
            "no --spdk-library has the function spdk_nvme_probe",
        ),
    ] {
        assert_refused(&target(id, &[library]), None, cause);
    }
}

#[test]
fn a_target_and_an_engine_that_do_not_match_are_refused() {
    let id = "trtype:TCP traddr:127.0.0.1 subnqn:a";
    for (flash, engine, cause) in [
        (id, Engine::Auto, "--spdk-library"),
        (id, Engine::Uring, "needs a path"),
        ("flash.bin", Engine::Spdk, "needs a transport id"),
        ("trtype:TCP", Engine::Auto, "needs traddr"),
        (" ", Engine::Auto, "give a path"),
    ] {
        let error = Target::parse(
            flash,
            Options {
                engine,
                ..Options::default()
            },
        )
        .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
