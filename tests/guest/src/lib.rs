//! A QEMU guest with an emulated NVMe controller, for the tests that need one.
//!
//! `tests/guest/prepare` unpacks QEMU, two kernels and a build of SPDK. A test then either runs itself
//! [`inside`] a guest, or stays on the host and reaches the controller as a [`TcpTarget`].
//! In the guest, namespace 1 is `/dev/ns/block1` and `/dev/ns/char1`, and so on.
//!
//! | Namespace | Sector | |
//! |---|---|---|
//! | 1 | 512 | |
//! | 2 | 4096 | |
//! | 3 | 512 | with metadata; not served over TCP |
//! | 4 | 512 | cannot read the sector at [`BAD_OFFSET`] |

mod initramfs;
mod machine;
mod own_spdk;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};
use std::{env, fs, thread};

pub use machine::{BAD_OFFSET, Guest, Linux, NAMESPACE_BYTES, PCI_ADDRESS};
pub use own_spdk::{BYSTANDER, again_with_own_spdk_over_pcie, deafen_controller, own_spdk};

const INSIDE: &str = "FRCACHE_INSIDE_GUEST";
const OWN_SPDK: &str = "FRCACHE_SPDK_DIRS";
const SUBSYSTEM_NQN: &str = "nqn.2026-01.test.frcache:flash";
const HOST_NQN: &str = "nqn.2026-01.test.frcache:host";

/// What `prepare` made. If it has not run, says that the test is skipped, or under CI fails it.
fn fixtures() -> Option<PathBuf> {
    let program = env::current_exe().unwrap();
    let found = program
        .ancestors()
        .map(|dir| dir.join("guest"))
        .find(|dir| dir.join("stamp").exists());
    if found.is_none() {
        let why = "there is no guest; run tests/guest/prepare";
        assert!(env::var("CI").as_deref() != Ok("true"), "{why}");
        // Not `eprintln`, which the test runner would swallow.
        let line = format!("skipped {}: {why}\n", test_name());
        _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }
    found
}

fn test_name() -> String {
    thread::current()
        .name()
        .expect("the test runner names a test's thread")
        .to_owned()
}

/// Whether this process runs in a guest.
pub fn is_inside() -> bool {
    env::var_os(INSIDE).is_some()
}

/// Runs `body` in a new guest that has `programs` at the paths that they have here.
///
/// On the host this boots the guest and runs the calling test again in it.
pub fn inside(linux: Linux, programs: &[PathBuf], body: impl FnOnce()) {
    if is_inside() {
        return body();
    }
    let mut programs = programs.to_vec();
    programs.push(env::current_exe().unwrap());
    if let Some(mut guest) = Guest::boot(linux, &programs, &[]) {
        guest.run_this_test("");
    }
}

impl Guest {
    /// Runs the calling test in the guest, which must have its program, with more `variables` set.
    fn run_this_test(&mut self, variables: &str) {
        let (program, name) = (env::current_exe().unwrap(), test_name());
        let spdk = env::var(OWN_SPDK)
            .map(|dirs| format!("{OWN_SPDK}='{dirs}'"))
            .unwrap_or_default();
        let output = self.run(&format!(
            "{INSIDE}=1 CI=true FRCACHE_BUILT=1 {spdk} {variables} '{}' --exact {name} --nocapture --color never",
            program.display()
        ));
        assert!(
            output.contains("ok. 1 passed"),
            "{name} did not run in the guest"
        );
    }
}

fn libraries_in(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut libraries: Vec<_> = paths
        .filter(|path| path.extension() == Some("so".as_ref()))
        .collect();
    libraries.sort();
    libraries
}

/// A guest that serves its namespaces by Linux's NVMe/TCP target, on a loopback port of the host.
pub struct TcpTarget {
    /// The machine, to freeze or to kill.
    pub guest: Guest,
    /// The SPDK to reach it with.
    pub spdk_libraries: Vec<PathBuf>,
    address: SocketAddr,
}

impl TcpTarget {
    /// `None` if the test is to be skipped.
    pub fn start() -> Option<Self> {
        let fixture = libraries_in(&fixtures()?.join("spdk"));
        // The unpacked SPDK aborts if two controllers have one address, whatever their ports.
        static NEXT: AtomicU8 = AtomicU8::new(1);
        let host = Ipv4Addr::new(127, 0, 0, NEXT.fetch_add(1, Ordering::Relaxed));
        let address = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
        let network = format!("user,id=net,restrict=on,hostfwd=tcp:{address}-:4420");
        let mut guest = Guest::boot(
            Linux::V6_1,
            &[],
            &[
                "-netdev",
                &network,
                "-device",
                "virtio-net-pci,netdev=net,romfile=",
            ],
        )?;
        guest.run(&format!("serve_namespaces {SUBSYSTEM_NQN} {HOST_NQN}"));
        Some(Self {
            guest,
            spdk_libraries: own_spdk().unwrap_or(fixture),
            address,
        })
    }

    /// The transport id of the subsystem, with `more` words such as `ns:1`.
    pub fn transport_id(&self, more: &str) -> String {
        let (host, port) = (self.address.ip(), self.address.port());
        format!(
            "trtype:TCP traddr:{host} trsvcid:{port} subnqn:{SUBSYSTEM_NQN} hostnqn:{HOST_NQN} {more}"
        )
    }
}
