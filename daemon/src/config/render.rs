//! From settings back to text: the file that would give them, and how two sets differ.

use std::path::Path;
use std::time::Duration;

use frcache_operator::plain_json;
use frcache_policy::Knobs;
use serde_json::{Map, Value, json};

use super::{Config, TenantConfig};

/// Keys and their values, in the order of the reference. Null is a key that is not set.
type Entries = Vec<(String, Value)>;

impl Config {
    /// Every key outside a tenant.
    pub(super) fn entries(&self) -> Entries {
        let flash = &self.flash;
        let libraries = flash.options.spdk_libraries.iter();
        let general = [
            ("socket", json!(path(&self.socket))),
            ("dram", json!(size(self.dram_bytes))),
            ("block_size", json!(size(self.block_bytes.into()))),
            ("workers", json!(self.workers)),
            ("cpus", json!(self.cpus)),
            ("sharing", json!(self.sharing.name())),
            ("replacement", json!(self.replacement.name())),
            ("grace", json!(duration(self.grace))),
            ("spin", json!(duration(self.spin))),
            ("io_uring", json!(self.io_uring)),
            ("huge_pages", json!(self.huge_pages)),
            ("miss_latency", json!(self.miss_latency.map(duration))),
            (
                "miss_bandwidth",
                json!(self.miss_bytes_per_second.map(rate)),
            ),
            ("operator_group", json!(self.operator_group)),
            ("metrics_listen", json!(self.metrics_listen)),
            ("flash.path", json!(flash.path)),
            ("flash.size", json!(flash.bytes.map(size))),
            ("flash.engine", json!(flash.options.engine.name())),
            ("flash.spdk_libraries", libraries.map(|l| path(l)).collect()),
            ("flash.write_budget", json!(rate(flash.write_budget))),
            (
                "flash.checkpoint_interval",
                json!(duration(flash.checkpoint_interval)),
            ),
        ];
        let knob = |name: &&str| (format!("knobs.{name}"), json!(self.knobs.get(name)));
        owned(general)
            .into_iter()
            .chain(Knobs::NAMES.iter().map(knob))
            .collect()
    }

    /// The text of a configuration file that gives these settings.
    pub(crate) fn to_toml(&self) -> String {
        // TOML reads these JSON values as JSON does.
        let line = |key: &str, value: &Value| match value {
            Value::Null => String::new(),
            _ => format!("{key} = {}\n", plain_json(&value.to_string())),
        };
        let (mut text, mut open) = (String::new(), String::new());
        for (key, value) in self.entries() {
            let (table, key) = key.split_once('.').unwrap_or(("", &key));
            if table != open {
                text += &format!("\n[{table}]\n");
                table.clone_into(&mut open);
            }
            text += &line(key, &value);
        }
        for tenant in &self.tenants {
            text += "\n[[tenant]]\n";
            text.extend(tenant.entries().iter().map(|(key, value)| line(key, value)));
        }
        text
    }

    /// The settings, laid out as in a configuration file.
    pub(crate) fn to_json(&self) -> Value {
        let tenants = self
            .tenants
            .iter()
            .map(|tenant| Map::from_iter(tenant.entries()));
        let mut settings = json!({ "tenant": tenants.collect::<Vec<_>>() });
        for (key, value) in self.entries() {
            match key.split_once('.') {
                Some((table, key)) => settings[table][key] = value,
                None => settings[key] = value,
            }
        }
        settings
    }

    /// A line for each way in which `new` differs.
    pub(crate) fn changes(&self, new: &Self) -> Vec<String> {
        let mut lines = differences("", self.entries(), new.entries());
        let title = |tenant: &TenantConfig| format!("tenant {}: ", shown(&json!(tenant.name)));
        for tenant in &new.tenants {
            let old = self.tenant(&tenant.name).cloned().unwrap_or_else(|| {
                lines.push(title(tenant) + "added");
                TenantConfig::named(&tenant.name)
            });
            lines.extend(differences(&title(tenant), old.entries(), tenant.entries()));
        }
        let removed = self
            .tenants
            .iter()
            .filter(|old| new.tenant(&old.name).is_none());
        lines.extend(removed.map(|tenant| title(tenant) + "removed"));
        lines
    }
}

impl TenantConfig {
    fn entries(&self) -> Entries {
        owned([
            ("name", json!(self.name)),
            ("cgroup", json!(self.cgroup)),
            ("weight", json!(self.weight)),
            (
                "replacement",
                json!(self.replacement.map(|policy| policy.name())),
            ),
            ("direct", json!(self.direct)),
        ])
    }
}

fn owned(entries: impl IntoIterator<Item = (&'static str, Value)>) -> Entries {
    entries
        .into_iter()
        .map(|(key, value)| (key.into(), value))
        .collect()
}

fn differences(title: &str, old: Entries, new: Entries) -> Vec<String> {
    let pairs = old.into_iter().zip(new).filter(|(old, new)| old != new);
    let line = |((key, old), (_, new))| format!("{title}{key}: {} -> {}", shown(&old), shown(&new));
    pairs.map(line).collect()
}

fn shown(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        value => plain_json(&value.to_string()),
    }
}

fn path(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

/// In the largest unit that is exact.
fn size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let exact = units
        .into_iter()
        .find(|&(bits, _)| bytes.trailing_zeros() >= bits);
    let (bits, unit) = exact.unwrap_or((0, "B"));
    format!("{}{unit}", bytes >> bits)
}

fn rate(bytes_per_second: u64) -> String {
    size(bytes_per_second) + "/s"
}

fn duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}
