//! The keys, and what each one sets. A new key is one name in a list and one arm in a `match`.

use std::time::Duration;

use frcache_operator::parse_size_within;
use frcache_policy::{Knobs, Replacement, Sharing};

use super::values::{self, Parsed, folded, optional, unknown};
use super::{Config, TenantConfig, machine};

pub(super) const MAX_WORKERS: usize = 16;

const SECOND: Duration = Duration::from_secs(1);
const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);

const KEYS: &[&str] = &[
    "socket",
    "dram",
    "block_size",
    "workers",
    "cpus",
    "sharing",
    "replacement",
    "grace",
    "spin",
    "io_uring",
    "huge_pages",
    "miss_latency",
    "miss_bandwidth",
    "operator_group",
    "metrics_listen",
    "flash.path",
    "flash.size",
    "flash.engine",
    "flash.spdk_libraries",
    "flash.write_budget",
    "flash.checkpoint_interval",
];

/// Keys that say too little without their table.
const GENERIC: [&str; 3] = ["path", "size", "engine"];

pub(super) const TENANT_KEYS: &[&str] = &["name", "cgroup", "weight", "replacement", "direct"];

/// Every key outside a tenant, those in tables as `table.key`.
pub(super) fn all() -> Vec<String> {
    let knobs = Knobs::NAMES.iter().map(|n| format!("knobs.{}", folded(n)));
    KEYS.iter()
        .map(|&key| key.to_owned())
        .chain(knobs)
        .collect()
}

/// The proper spelling of a key outside a tenant. `flash_size` is `flash.size`, and `sigma` is `knobs.sigma`.
pub(super) fn canonical(key: &str) -> Parsed<String> {
    let (wanted, all) = (folded(key), all());
    let spelled = |known: &&String| {
        **known == wanted
            || known.replace('.', "_") == wanted
            || known
                .split_once('.')
                .is_some_and(|(_, own)| own == wanted && !GENERIC.contains(&own))
    };
    match all.iter().find(spelled) {
        Some(known) => Ok(known.clone()),
        None if wanted == "flash" => Ok("flash.path".into()),
        None if TENANT_KEYS.contains(&wanted.as_str()) => {
            Err(format!("the key {key:?} belongs to a [[tenant]]"))
        }
        None => Err(unknown("key", key, &all)),
    }
}

impl Config {
    /// Sets one key from text. The error names the key. [`Config::check`] must follow the last change.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let key = canonical(key)?;
        self.assign(&key, text)
            .map_err(|why| format!("{key}: {why}"))
    }

    pub(super) fn assign(&mut self, key: &str, text: &str) -> Parsed<()> {
        match key {
            "socket" => self.socket = values::path(text)?,
            "dram" => {
                self.dram_bytes = parse_size_within(text, machine::memory_bytes())
                    .map_err(|error| error.to_string())?;
            }
            "block_size" => self.block_bytes = values::block_size(text)?,
            "workers" => self.workers = values::number(text, 1..=MAX_WORKERS)?,
            "cpus" => self.cpus = optional(text, values::cpus)?.unwrap_or_default(),
            "sharing" => self.sharing = values::policy(text, &Sharing::ALL)?,
            "replacement" => self.replacement = values::policy(text, &Replacement::ALL)?,
            "grace" => self.grace = values::duration(text, MONTH)?,
            "spin" => self.spin = values::duration(text, MONTH)?,
            "io_uring" => self.io_uring = values::boolean(text)?,
            "huge_pages" => self.huge_pages = values::boolean(text)?,
            "miss_latency" => self.miss_latency = optional(text, |t| values::duration(t, SECOND))?,
            "miss_bandwidth" => self.miss_bytes_per_second = optional(text, values::bandwidth)?,
            "operator_group" => self.operator_group = optional(text, values::group)?,
            "metrics_listen" => self.metrics_listen = optional(text, values::address)?,
            "flash.path" => self.flash.path = optional(text, |text| Ok(text.to_owned()))?,
            "flash.size" => self.flash.bytes = optional(text, values::size)?,
            "flash.engine" => {
                self.flash.options.engine = text.parse().map_err(|why| format!("{why}"))?;
            }
            "flash.spdk_libraries" => self.flash.options.spdk_libraries = values::paths(text)?,
            "flash.write_budget" => self.flash.write_budget = values::bandwidth(text)?,
            "flash.checkpoint_interval" => {
                self.flash.checkpoint_interval = values::duration(text, MONTH)?;
            }
            knob => self.assign_knob(knob, text)?,
        }
        Ok(())
    }

    fn assign_knob(&mut self, key: &str, text: &str) -> Parsed<()> {
        let named = |name: &&&str| key.strip_prefix("knobs.") == Some(&folded(name));
        let name = Knobs::NAMES.iter().find(named);
        let name = name.ok_or_else(|| unknown("key", key, &all()))?;
        let value = text.trim().parse();
        let value = value.map_err(|_| format!("{text:?} is not a number"))?;
        self.knobs.set(name, value).map_err(|why| why.to_string())
    }
}

impl TenantConfig {
    /// Sets one key from text. The error names the key.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let known = folded(key);
        let assigned = match known.as_str() {
            "name" => values::tenant_name(text).map(|name| self.name = name),
            "cgroup" => optional(text, values::cgroup).map(|path| self.cgroup = path),
            "weight" => values::number(text, 0.001..=1e6).map(|weight| self.weight = weight),
            "replacement" => optional(text, |text| values::policy(text, &Replacement::ALL))
                .map(|policy| self.replacement = policy),
            "direct" => values::boolean(text).map(|direct| self.direct = direct),
            _ if canonical(key).is_ok() => {
                return Err(format!(
                    "the key {key:?} is not a tenant's; it goes above the first [[tenant]]"
                ));
            }
            _ => return Err(unknown("key", key, TENANT_KEYS)),
        };
        assigned.map_err(|why| format!("{known}: {why}"))
    }
}
