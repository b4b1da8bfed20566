//! What this machine and this user allow.

use std::fs;
use std::path::PathBuf;

use frcache_operator::parse_size;
use frcache_wire::socket;
use nix::unistd::{SysconfVar, geteuid, sysconf};

use crate::cgroup;

const MIB: u64 = 1 << 20;

/// The machine's memory or the cgroup's limit, whichever is less.
pub(super) fn memory_bytes() -> u64 {
    let physical =
        variable(SysconfVar::_PHYS_PAGES).saturating_mul(variable(SysconfVar::PAGE_SIZE));
    cgroup::memory_limit().map_or(physical, |limit| limit.min(physical))
}

/// The most that the cache may take: nine tenths of that memory, or else the reserved huge pages,
/// which a cgroup's limit does not count.
pub(super) fn allowed_bytes(huge_pages: bool) -> u64 {
    let reserved = if huge_pages { huge_bytes("nr") } else { 0 };
    (memory_bytes() / 10 * 9).max(reserved)
}

/// What the cache could take now, without pushing other programs out of memory.
pub(super) fn available_bytes(huge_pages: bool) -> u64 {
    let meminfo = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let line = meminfo
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:"));
    let available = line
        .and_then(|size| parse_size(size).ok())
        .unwrap_or(u64::MAX);
    let free = if huge_pages { huge_bytes("free") } else { 0 };
    available.min(allowed_bytes(false)).max(free)
}

fn huge_bytes(kind: &str) -> u64 {
    let count = fs::read_to_string(format!(
        "/sys/kernel/mm/hugepages/hugepages-2048kB/{kind}_hugepages"
    ));
    count
        .ok()
        .and_then(|count| count.trim().parse().ok())
        .unwrap_or(0)
        * 2
        * MIB
}

/// How many CPUs the machine has, online or not.
pub(super) fn cpu_count() -> u64 {
    variable(SysconfVar::_NPROCESSORS_CONF)
}

/// A limit that the system will not tell is no limit.
fn variable(name: SysconfVar) -> u64 {
    let value = sysconf(name).ok().flatten();
    value.map_or(u64::MAX, |value| value.unsigned_abs())
}

/// Small enough to be harmless: the cache is faulted in at once and never given back.
pub(super) fn default_dram_bytes() -> u64 {
    let ceiling = if geteuid().is_root() { 1024 } else { 256 } * MIB;
    (memory_bytes() / 8).min(ceiling).next_multiple_of(2 * MIB)
}

pub(super) fn default_socket() -> PathBuf {
    socket::from_environment().unwrap_or_else(socket::default_listen_socket)
}
