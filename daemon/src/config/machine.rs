//! What this machine and this user allow.

use std::path::PathBuf;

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
