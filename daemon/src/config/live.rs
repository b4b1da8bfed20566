//! What can change while the daemon runs.

use std::path::Path;

use super::values::unknown;
use super::{Config, TenantConfig};

impl Config {
    /// The configured tenant of this name.
    pub fn tenant(&self, name: &str) -> Option<&TenantConfig> {
        self.tenants.iter().find(|tenant| tenant.name == name)
    }

    /// A configured tenant's index, by its name in any letter case.
    fn place_of(&self, name: &str) -> Option<usize> {
        let lower = name.to_lowercase();
        self.tenants
            .iter()
            .position(|tenant| tenant.name.to_lowercase() == lower)
    }

    /// The same, or else what to tell the operator.
    pub(crate) fn find_tenant(&self, name: &str) -> Result<usize, String> {
        let names: Vec<&str> = self.tenants.iter().map(|t| t.name.as_str()).collect();
        self.place_of(name).ok_or_else(|| {
            match names.is_empty() || name.starts_with('/') || name.contains(':') {
                true => format!(
                    "{name:?} is not configured; use `frcachectl tenant add NAME cgroup=PATH`"
                ),
                false => unknown("tenant", name, &names),
            }
        })
    }

    /// A tenant's name as it is configured, if it is so in any letter case.
    pub(crate) fn spelling_of<'a>(&'a self, name: &'a str) -> &'a str {
        self.place_of(name)
            .map_or(name, |place| &self.tenants[place].name)
    }

    /// The index of the tenant with the longest cgroup path that `cgroup` is at or below.
    pub(crate) fn covering(tenants: &[TenantConfig], cgroup: &str) -> Option<usize> {
        let paths = tenants.iter().enumerate();
        paths
            .filter_map(|(index, tenant)| Some((index, tenant.cgroup.as_deref()?)))
            .filter(|(_, prefix)| Path::new(cgroup).starts_with(prefix))
            .max_by_key(|(_, prefix)| prefix.len())
            .map(|(index, _)| index)
    }

    /// A cgroup that has direct hits under `new` and not under these settings.
    pub(crate) fn newly_direct<'a>(&'a self, new: &'a Self) -> Option<&'a str> {
        let is_direct = |config: &Self, cgroup| {
            Self::covering(&config.tenants, cgroup)
                .is_some_and(|place| config.tenants[place].direct)
        };
        // Any other cgroup fares as the longest of these above it.
        let tenants = self.tenants.iter().chain(&new.tenants);
        tenants
            .filter_map(|tenant| tenant.cgroup.as_deref())
            .find(|cgroup| is_direct(new, cgroup) && !is_direct(self, cgroup))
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
