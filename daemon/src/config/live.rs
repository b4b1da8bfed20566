//! What can change while the daemon runs.

use super::values::unknown;
use super::{Config, TenantConfig};

impl Config {
    /// The configured tenant of this name.
    pub fn tenant(&self, name: &str) -> Option<&TenantConfig> {
        self.tenants.iter().find(|tenant| tenant.name == name)
    }

    /// A configured tenant's index, by its name in any letter case.
    pub(crate) fn find_tenant(&self, name: &str) -> Result<usize, String> {
        let names: Vec<&str> = self.tenants.iter().map(|t| t.name.as_str()).collect();
        let found = names
            .iter()
            .position(|known| known.to_lowercase() == name.to_lowercase());
        found.ok_or_else(
            || match names.is_empty() || name.starts_with('/') || name.contains(':') {
                true => format!(
                    "{name:?} is not configured; use `frcachectl tenant add NAME cgroup=PATH`"
                ),
                false => unknown("tenant", name, &names),
            },
        )
    }

    /// Takes from `wanted` what can change without a restart, and names the keys that cannot.
    pub(crate) fn updated(&self, wanted: &Self) -> (Self, Vec<String>) {
        let updated = Self {
            sharing: wanted.sharing,
            knobs: wanted.knobs.clone(),
            replacement: wanted.replacement,
            grace: wanted.grace,
            spin: wanted.spin,
            miss_latency: wanted.miss_latency,
            miss_bytes_per_second: wanted.miss_bytes_per_second,
            operator_group: wanted.operator_group,
            tenants: wanted.tenants.clone(),
            ..self.clone()
        };
        let pairs = updated.entries().into_iter().zip(wanted.entries());
        let fixed = pairs.filter(|(got, wanted)| got != wanted);
        let fixed = fixed.map(|((key, _), _)| key).collect();
        (updated, fixed)
    }
}
