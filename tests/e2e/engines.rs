//! The daemon on NVMe: by passthrough in a guest, and by SPDK to a guest.

use std::fs::{self, OpenOptions};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use frcache::File;
use frcache_guest::{Linux, PCI_ADDRESS, TcpTarget};
use frcache_operator::FlashStatus;
use frcache_tests::{Daemon, Scratch, artefact, eventually, random_bytes};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const BLOCK: usize = 4096;
/// Four times the DRAM.
const BLOCKS: usize = 2048;

#[test]
fn the_daemon_serves_from_flash_by_passthrough_on_linux_6_1() {
    by_passthrough(Linux::V6_1, "interrupts, unregistered buffers");
}

#[test]
fn the_daemon_serves_from_flash_by_polled_passthrough_on_linux_6_12() {
    by_passthrough(Linux::V6_12, "polled reads, registered buffers");
}

fn by_passthrough(linux: Linux, how: &str) {
    frcache_guest::inside(linux, &[artefact("frcached")], || {
        let remove = format!("/sys/bus/pci/devices/{PCI_ADDRESS}/remove");
        let unplug = || fs::write(&remove, "1").unwrap();
        fs::write("/sys/module/nvme/parameters/poll_queues", "1").unwrap();
        unplug();
        let plug_in = "echo 1 >/sys/bus/pci/rescan && link-namespaces";
        assert!(
            Command::new("sh")
                .args(["-c", plug_in])
                .status()
                .unwrap()
                .success()
        );

        live_and_lose("/dev/ns/char1", &[], &["passthrough", how], unplug);
    });
}

#[test]
fn the_daemon_serves_from_flash_by_spdk() {
    if frcache_guest::is_inside() {
        let id = format!("trtype:PCIe traddr:{PCI_ADDRESS} ns:2");
        let libraries = frcache_guest::own_spdk().unwrap();
        return live_and_lose(
            &id,
            &libraries,
            &["SPDK over PCIe"],
            frcache_guest::deafen_controller,
        );
    }
    let Some(mut remote) = TcpTarget::start() else {
        return;
    };
    a_start_that_waits_for_a_silent_target_can_be_stopped(&remote.spdk_libraries);
    let id = remote.transport_id("ns:2");
    live_and_lose(&id, &remote.spdk_libraries, &["SPDK over TCP"], || {
        remote.guest.kill()
    });
    frcache_guest::again_with_own_spdk_over_pcie(&[artefact("frcached")]);
}

fn a_start_that_waits_for_a_silent_target_can_be_stopped(libraries: &[PathBuf]) {
    let (scratch, silent) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = silent.local_addr().unwrap().port();
    let mut command = Command::new(artefact("frcached"));
    command
        .args(["--dram", "1M", "--socket"])
        .arg(scratch.join("socket"));
    command.arg("--flash").arg(format!(
        "trtype:TCP traddr:127.0.0.1 trsvcid:{port} subnqn:nqn.2026-01.test.frcache:none"
    ));
    for library in libraries {
        command.arg("--spdk-library").arg(library);
    }
    let daemon = command
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    silent.set_nonblocking(true).unwrap();
    let mut connection = None;
    eventually("the daemon connects", || {
        connection = silent.accept().ok();
        connection.is_some()
    });
    kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM).unwrap();
    let output = daemon.wait_with_output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && log.contains("in the middle of the start"),
        "{log}"
    );
}

struct Data {
    path: PathBuf,
    bytes: Vec<u8>,
}

impl Data {
    fn open(&self, daemon: &Daemon) -> File {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .open(&self.path)
            .unwrap();
        daemon.client("reader").adopt(file)
    }

    /// Checks every block, and tells how many came from the origin.
    fn misses_in_a_pass(&self, daemon: &Daemon) -> u64 {
        let file = self.open(daemon);
        let before = daemon.tenant("reader").counts;
        let mut buffer = vec![0; 8 * BLOCK];
        for (index, expected) in self.bytes.chunks(buffer.len()).enumerate() {
            assert_eq!(
                file.read_at(&mut buffer, (index * expected.len()) as u64)
                    .unwrap(),
                expected.len()
            );
            assert!(buffer == expected, "stretch {index}");
        }
        let after = daemon.tenant("reader").counts;
        // A client that has given the daemon up reads the file, and that is not counted.
        let served = |counts: &frcache_operator::Counts| counts.reads - counts.misses;
        (BLOCKS as u64).saturating_sub(served(&after) - served(&before))
    }
}

fn flash(daemon: &Daemon) -> FlashStatus {
    daemon.status().flash.unwrap()
}

/// Fills the tier, restarts the daemon in both ways, and then has `lose` take the device away.
fn live_and_lose(device: &str, libraries: &[PathBuf], engine: &[&str], lose: impl FnOnce()) {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", BLOCKS * BLOCK);
    let mut data = Data { path, bytes };
    let mut arguments = vec!["--dram", "2M", "--workers", "2", "--flash", device];
    arguments.extend(
        libraries
            .iter()
            .map(PathBuf::as_path)
            .filter_map(Path::to_str)
            .flat_map(|path| ["--spdk-library", path]),
    );
    arguments.push("--flash-format");
    let mut daemon = Daemon::start(&arguments);
    daemon.arguments.pop();
    let described = flash(&daemon).engine;
    assert!(
        engine.iter().all(|words| described.contains(words)),
        "{described}"
    );

    // The tier turns blocks away while the device is behind, so a slow one takes more passes.
    eventually("a whole pass needs no origin", || {
        data.misses_in_a_pass(&daemon) == 0
    });
    assert!(flash(&daemon).counters.hits >= BLOCKS as u64 * 3 / 4);

    let news = random_bytes(1, 10 * BLOCK);
    data.open(&daemon).write_at(&news, 5000).unwrap();
    data.bytes[5000..][..news.len()].copy_from_slice(&news);
    eventually("the written blocks are cached too", || {
        data.misses_in_a_pass(&daemon) == 0
    });
    assert_sound(&daemon);

    assert!(daemon.stop().success());
    daemon.restart();
    assert_eq!(data.misses_in_a_pass(&daemon), 0, "after a clean stop");
    assert_sound(&daemon);

    daemon.restart();
    data.misses_in_a_pass(&daemon);
    eventually("it is warm again after a kill", || {
        data.misses_in_a_pass(&daemon) == 0
    });
    assert_sound(&daemon);

    lose();
    eventually("the flash is out of service", || {
        data.misses_in_a_pass(&daemon);
        flash(&daemon).state == FlashStatus::OUT_OF_SERVICE
    });
    assert!(data.misses_in_a_pass(&daemon) >= BLOCKS as u64 * 3 / 4);
    assert!(daemon.stop().success());
}

#[track_caller]
fn assert_sound(daemon: &Daemon) {
    let FlashStatus {
        state, counters, ..
    } = flash(daemon);
    let faults = counters.bad_blocks + counters.read_errors + counters.write_errors;
    assert_eq!((state.as_str(), faults), (FlashStatus::IN_SERVICE, 0));
}
