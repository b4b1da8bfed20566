//! The facts that the checks judge.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use frcache_operator::Status;

use crate::context::Context;

#[derive(Default)]
pub struct Machine {
    pub socket: PathBuf,
    /// The modes of the socket and of its directory, where they can be seen.
    pub socket_mode: Option<u32>,
    pub directory_mode: Option<u32>,
    pub status: Option<Status>,
    /// Why there is no status.
    pub unreachable: String,
    pub kernel: (u32, u32),
    pub free_huge_pages: u64,
    pub total_huge_pages: u64,
    /// The daemon's soft limits, or else this process's. `None` is unlimited.
    pub memlock_bytes: Option<u64>,
    pub descriptors: Option<u64>,
    /// Why this process cannot make a ring.
    pub io_uring_error: Option<String>,
    pub io_uring_disabled: bool,
    pub cgroup_v2: bool,
    pub cgroup_v1: bool,
    pub proc_hides_processes: bool,
    pub cpus: usize,
    pub preload: Option<PathBuf>,
}

impl Machine {
    pub fn examine(context: &Context) -> Self {
        let status = context.operator().and_then(|daemon| Ok(daemon.status()?));
        let unreachable = status.as_ref().err().map(ToString::to_string);
        let status = status.ok();
        let process = status.as_ref().map_or("self".into(), |s| s.pid.to_string());
        let (limits, mounts) = (
            read(&format!("/proc/{process}/limits")),
            read("/proc/mounts"),
        );
        let mounted = |kind| mounts.lines().find(|l| l.split(' ').nth(2) == Some(kind));
        let huge_pages = |name| {
            let path = format!("/sys/kernel/mm/hugepages/hugepages-2048kB/{name}_hugepages");
            read(&path).trim().parse().unwrap_or(0)
        };
        let release = read("/proc/sys/kernel/osrelease");
        let mut version = release.split(['.', '-']).map(|n| n.parse().unwrap_or(0));
        let socket = std::path::absolute(&context.socket).unwrap_or_default();
        let preload = std::env::var_os("FRCACHE_PRELOAD").map(PathBuf::from);
        Self {
            socket_mode: mode(&socket),
            directory_mode: socket.parent().and_then(mode),
            socket,
            status,
            unreachable: unreachable.unwrap_or_default(),
            kernel: (version.next().unwrap_or(0), version.next().unwrap_or(0)),
            free_huge_pages: huge_pages("free"),
            total_huge_pages: huge_pages("nr"),
            memlock_bytes: limit(&limits, "Max locked memory"),
            descriptors: limit(&limits, "Max open files"),
            io_uring_error: io_uring::IoUring::new(2).err().map(|e| e.to_string()),
            io_uring_disabled: matches!(
                read("/proc/sys/kernel/io_uring_disabled").trim(),
                "1" | "2"
            ),
            cgroup_v2: mounted("cgroup2").is_some(),
            cgroup_v1: mounted("cgroup").is_some(),
            proc_hides_processes: mounted("proc").is_some_and(|line| line.contains("hidepid=")),
            cpus: read("/proc/cpuinfo")
                .lines()
                .filter(|l| l.starts_with("processor"))
                .count(),
            preload: crate::run::library(preload.as_deref()).ok(),
        }
    }
}

/// A file that this kernel lacks reads as empty.
fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn mode(path: &Path) -> Option<u32> {
    Some(path.metadata().ok()?.mode() & 0o7777)
}

fn limit(limits: &str, name: &str) -> Option<u64> {
    let values = limits.lines().find_map(|line| line.strip_prefix(name))?;
    values.split_whitespace().next()?.parse().ok()
}
