//! Finds settings that contradict each other or the machine.

use frcache_operator::format_size;
use frcache_policy::TenantId;

use super::{Config, machine};

/// The longest path that fits a `sockaddr_un`.
const MAX_SOCKET_BYTES: usize = 107;

/// A worker needs room for a few blocks in flight beside those that it keeps.
const MIN_BLOCKS_PER_WORKER: u64 = 16;

/// Configured tenants must leave room for the cgroups that are not.
const MAX_TENANTS: usize = TenantId::LIMIT / 2;

/// A setting that is wrong only in view of another.
pub(super) struct Conflict {
    pub tenant: Option<usize>,
    pub key: &'static str,
    pub why: String,
}

impl Config {
    /// Checks that the settings agree with each other and fit the machine. The error names a key.
    pub fn check(&self) -> Result<(), String> {
        match self.conflict() {
            Some(Conflict { key, why, .. }) => Err(format!("{key}: {why}")),
            None => Ok(()),
        }
    }

    /// Checks that the memory is there to be taken, since the kernel's answer would be to kill something.
    pub(crate) fn check_available_memory(&self) -> Result<(), String> {
        let available = machine::available_bytes(self.huge_pages);
        if self.dram_bytes <= available {
            return Ok(());
        }
        let (dram, available) = (format_size(self.dram_bytes), format_size(available));
        Err(format!(
            "only {available} of memory is available for a cache of {dram}; ask for less with --dram"
        ))
    }

    pub(super) fn conflict(&self) -> Option<Conflict> {
        let general = self.general_conflict().map(|(key, why)| Conflict {
            tenant: None,
            key,
            why,
        });
        general.or_else(|| (0..self.tenants.len()).find_map(|index| self.tenant_conflict(index)))
    }

    fn general_conflict(&self) -> Option<(&'static str, String)> {
        let dram = format_size(self.dram_bytes);
        let least = MIN_BLOCKS_PER_WORKER * u64::from(self.block_bytes) * self.workers as u64;
        if self.dram_bytes < least {
            let least = format_size(least);
            let why = format!(
                "{dram} is too small; {MIN_BLOCKS_PER_WORKER} blocks for each worker take {least}"
            );
            return Some(("dram", why));
        }
        if self.dram_bytes > machine::allowed_bytes(self.huge_pages) {
            let memory = format_size(machine::memory_bytes());
            let why = format!(
                "{dram} is over 90% of the {memory} of memory that this machine and cgroup allow"
            );
            return Some(("dram", why));
        }
        if !self.cpus.is_empty() && self.cpus.len() != self.workers {
            let (cpus, workers) = (self.cpus.len(), self.workers);
            let why = format!("{cpus} listed, but workers is {workers}; each worker has one CPU");
            return Some(("cpus", why));
        }
        if self.socket.as_os_str().len() > MAX_SOCKET_BYTES {
            let why = format!("a socket's path has at most {MAX_SOCKET_BYTES} bytes");
            return Some(("socket", why));
        }
        self.flash_conflict()
    }

    fn flash_conflict(&self) -> Option<(&'static str, String)> {
        let flash = &self.flash;
        let Some(path) = &flash.path else {
            let key = match flash.bytes {
                Some(_) => "flash.size",
                None if flash.format => "--flash-format",
                None => return None,
            };
            let why = "there is no flash tier; give flash.path or --flash";
            return Some((key, why.into()));
        };
        let refusal = frcache_engine::Target::parse(path, flash.options.clone()).err()?;
        Some(("flash.path", refusal.to_string()))
    }

    fn tenant_conflict(&self, index: usize) -> Option<Conflict> {
        let (tenant, earlier) = (&self.tenants[index], &self.tenants[..index]);
        let conflict = |key, why| {
            Some(Conflict {
                tenant: Some(index),
                key,
                why,
            })
        };
        if tenant.name.is_empty() {
            return conflict("name", "this tenant has none".into());
        }
        if index >= MAX_TENANTS {
            let why = format!("at most {MAX_TENANTS} tenants can be configured");
            return conflict("name", why);
        }
        let lower = tenant.name.to_lowercase();
        if let Some(twin) = earlier.iter().find(|t| t.name.to_lowercase() == lower) {
            return conflict("name", format!("there is already a tenant {:?}", twin.name));
        }
        let cgroup = tenant.cgroup.as_ref()?;
        let owner = earlier.iter().find(|t| t.cgroup == tenant.cgroup)?;
        let why = format!("{cgroup:?} already belongs to the tenant {:?}", owner.name);
        conflict("cgroup", why)
    }
}
