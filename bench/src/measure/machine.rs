//! What the kernel says of this machine and its processes.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::table;

/// What a figure was measured on.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Machine {
    cpu: String,
    cores: usize,
    memory_bytes: u64,
    kernel: String,
    /// Whether this is a release build. No other gives figures worth quoting.
    optimised: bool,
}

impl Machine {
    /// Describes this machine.
    pub fn this() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        Self {
            cpu: field(&read("/proc/cpuinfo"), "model name")
                .unwrap_or(std::env::consts::ARCH)
                .into(),
            cores: super::cpu::allowed().len(),
            memory_bytes: kib_fields("/proc/meminfo", &["MemTotal"]).unwrap_or(0),
            kernel: read("/proc/sys/kernel/osrelease").trim().into(),
            optimised: !cfg!(debug_assertions),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            cpu, cores, kernel, ..
        } = self;
        write!(
            f,
            "{cpu}, {cores} cores, {}, Linux {kernel}",
            table::bytes(self.memory_bytes)
        )?;
        if !self.optimised {
            write!(
                f,
                "\nThis is a debug build: use --release for figures worth quoting."
            )?;
        }
        Ok(())
    }
}

/// The time of all cores since the start, in ticks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticks {
    busy: u64,
    /// When a core had work, and the hypervisor ran something else.
    stolen: u64,
}

impl Ticks {
    /// The counts now, or zeros if the kernel gives none.
    pub fn now() -> Self {
        Self::parse(&std::fs::read_to_string("/proc/stat").unwrap_or_default()).unwrap_or_default()
    }

    fn parse(stat: &str) -> Option<Self> {
        let mut counts = stat.split_whitespace().skip(1).map(str::parse::<u64>);
        let [user, nice, system, _, _, irq, softirq, stolen] =
            std::array::from_fn(|_| counts.next()?.ok());
        Some(Self {
            busy: user? + nice? + system? + irq? + softirq?,
            stolen: stolen?,
        })
    }

    /// The part of the time wanted since `earlier` that was stolen.
    pub fn stolen_since(self, earlier: Self) -> f64 {
        let stolen = self.stolen.saturating_sub(earlier.stolen);
        stolen as f64 / (stolen + self.busy.saturating_sub(earlier.busy)).max(1) as f64
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

/// The sum, in bytes, of those of the named `kB` fields that a file of `/proc` has.
pub fn kib_fields(path: impl AsRef<Path>, names: &[&str]) -> Result<u64> {
    let path = path.as_ref();
    let text =
        std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    (names.iter())
        .filter_map(|name| field(&text, name)?.strip_suffix(" kB")?.parse::<u64>().ok())
        .reduce(|sum, kib| sum + kib)
        .map(|kib| kib * 1024)
        .with_context(|| format!("{} has no {}", path.display(), names.join(" or ")))
}

/// How much memory can be had without swapping, within the limits of our cgroup.
pub fn available_memory() -> Result<u64> {
    let available = kib_fields("/proc/meminfo", &["MemAvailable"])?;
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = groups.lines().flat_map(|line| {
        let (root, file, group) = match line.split_once(":memory:") {
            Some((_, group)) => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            None => (
                "/sys/fs/cgroup",
                "memory.max",
                line.strip_prefix("0::").unwrap_or(""),
            ),
        };
        Path::new(group.trim_start_matches('/'))
            .ancestors()
            .filter_map(move |group| {
                let limit = std::fs::read_to_string(Path::new(root).join(group).join(file));
                limit.ok()?.trim().parse::<u64>().ok()
            })
    });
    Ok(limits.fold(available, u64::min))
}

/// Fails unless `bytes` of memory are available.
pub fn ensure_memory(bytes: u64) -> Result<()> {
    let available = available_memory()?;
    ensure!(
        bytes <= available,
        "this needs {} of memory, and {} is available",
        table::bytes(bytes),
        table::bytes(available)
    );
    Ok(())
}

/// Raises the limit on open files as far as it goes, and fails if that is below `needed`.
pub fn ensure_descriptors(needed: u64) -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        needed <= hard,
        "this needs {needed} open files, and `ulimit -Hn` allows {hard}"
    );
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stolen_time_is_a_part_of_the_time_that_was_wanted() {
        let early = Ticks::parse("cpu  10 0 10 500 7 0 0 5 0 0\ncpu0 1 1").unwrap();
        let late = Ticks::parse("cpu  60 5 25 900 70 2 3 30 0 0\n").unwrap();
        assert_eq!(late.stolen_since(early), 0.25);
        assert!(Ticks::parse("cpu  1 2 3 4").is_none());
    }
}
