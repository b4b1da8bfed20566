//! The daemon's settings: the defaults, then the configuration file, then the flags.
//!
//! The file, the flags and a live change all go through [`Config::set`] and then [`Config::check`].

mod check;
mod document;
mod flags;
mod keys;
mod live;
mod machine;
mod render;
#[cfg(test)]
mod tests;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use frcache_policy::{Knobs, Replacement, Sharing};

pub use flags::Flags;
pub(crate) use values::unknown;

/// Everything that an operator can set. docs/configuration.md describes each key.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where the daemon listens.
    pub socket: PathBuf,
    /// The size of the cache in DRAM, not always a whole number of blocks.
    pub dram_bytes: u64,
    /// A power of two, from 4 KiB to 1 MiB.
    pub block_bytes: u32,
    /// From 1 to 16.
    pub workers: usize,
    /// A CPU for each worker, or empty if the daemon is to choose.
    pub cpus: Vec<usize>,
    /// How tenants share the cache.
    pub sharing: Sharing,
    /// The policies' parameters.
    pub knobs: Knobs,
    /// The replacement policy of tenants that have none of their own.
    pub replacement: Replacement,
    /// How long a tenant with no client keeps its claim to a share.
    pub grace: Duration,
    /// How long a worker polls after its last request.
    pub spin: Duration,
    /// Whether to use io_uring, where the kernel allows it.
    pub io_uring: bool,
    /// Whether to use huge pages, where there are any.
    pub huge_pages: bool,
    /// The latency of a miss, in place of the measured one.
    pub miss_latency: Option<Duration>,
    /// The bandwidth of misses, in place of the measured one.
    pub miss_bytes_per_second: Option<u64>,
    /// The group whose members are operators, beside root and the daemon's user.
    pub operator_group: Option<u32>,
    /// Where to serve metrics over HTTP.
    pub metrics_listen: Option<SocketAddr>,
    /// The flash tier.
    pub flash: FlashConfig,
    /// The configured tenants. Any other cgroup is a tenant of weight 1.
    pub tenants: Vec<TenantConfig>,
    /// The flags that these settings were loaded by, for loading them again.
    pub flags: Flags,
}

/// The `[flash]` table.
#[derive(Clone, Debug, PartialEq)]
pub struct FlashConfig {
    /// A file, a device or an SPDK transport id. Without one there is no flash tier.
    pub path: Option<String>,
    /// How much of it to use, if not all.
    pub bytes: Option<u64>,
    /// How to reach it.
    pub options: frcache_engine::Options,
    /// The most that is written to it, in bytes a second.
    pub write_budget: u64,
    /// How often its index is saved.
    pub checkpoint_interval: Duration,
    /// Whether to overwrite whatever it holds. Only a flag sets this, so that a file cannot do so at every start.
    pub format: bool,
}

/// One `[[tenant]]` table.
#[derive(Clone, Debug, PartialEq)]
pub struct TenantConfig {
    /// Unique; never starts with `/` or holds a `:`, as the names of unconfigured tenants do.
    pub name: String,
    /// An absolute path with no trailing slash. Without one, only trusted clients that name the tenant are in it.
    pub cgroup: Option<String>,
    /// Its share, relative to the other tenants'.
    pub weight: f64,
    /// Its replacement policy, if not the default one.
    pub replacement: Option<Replacement>,
    /// Whether its clients are trusted with the direct path.
    pub direct: bool,
}

/// A setting that cannot be used, in one line that says where it is and why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl Default for Config {
    /// Settings that suit this user on this machine.
    fn default() -> Self {
        Self {
            socket: machine::default_socket(),
            dram_bytes: machine::default_dram_bytes(),
            block_bytes: 4096,
            workers: 1,
            cpus: Vec::new(),
            sharing: Sharing::default(),
            knobs: Knobs::default(),
            replacement: Replacement::default(),
            grace: Duration::from_secs(60),
            spin: Duration::from_micros(200),
            io_uring: true,
            huge_pages: true,
            miss_latency: None,
            miss_bytes_per_second: None,
            operator_group: None,
            metrics_listen: None,
            flash: FlashConfig::default(),
            tenants: Vec::new(),
            flags: Flags::default(),
        }
    }
}

impl Default for FlashConfig {
    fn default() -> Self {
        Self {
            path: None,
            bytes: None,
            options: frcache_engine::Options::default(),
            write_budget: 256 << 20,
            checkpoint_interval: Duration::from_secs(1),
            format: false,
        }
    }
}

impl TenantConfig {
    /// A tenant with the settings that an unconfigured one has.
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            cgroup: None,
            weight: 1.0,
            replacement: None,
            direct: false,
        }
    }
}
