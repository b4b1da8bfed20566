//! Reads `/proc/PID/cgroup` and the cgroup file systems, on v2, hybrid and v1 hosts.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

/// The v2 hierarchy lists no controller.
const UNIFIED: &str = "";

/// The hierarchies that can tell tenants apart, best first.
const PREFERRED: [&str; 6] = [UNIFIED, "name=systemd", "memory", "blkio", "pids", "cpu"];

/// A process's place in one hierarchy.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Membership {
    controller: &'static str,
    /// Relative to the daemon's cgroup namespace: outside it, the path starts with `/..`.
    pub path: PathBuf,
}

/// Who can make cgroups along a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delegation {
    /// Trusted users only.
    None,
    /// An untrusted user can, below this many leading components.
    Below(usize),
    /// The cgroup is out of the daemon's sight.
    Unknown,
}

impl Membership {
    /// The first preferred hierarchy in which the process is not in the root cgroup, or else the root.
    pub fn choose(proc_cgroup: &[u8]) -> Option<Self> {
        PREFERRED
            .iter()
            .filter_map(|controller| Self::of(proc_cgroup, controller))
            .min_by_key(|member| member.path == Path::new("/"))
    }

    fn of(proc_cgroup: &[u8], controller: &'static str) -> Option<Self> {
        proc_cgroup.split(|&b| b == b'\n').find_map(|line| {
            let mut fields = line.splitn(3, |&b| b == b':').skip(1);
            let (controllers, path) = (fields.next()?, fields.next()?);
            lists(controllers, controller).then(|| Self {
                controller,
                path: OsStr::from_bytes(path).into(),
            })
        })
    }

    /// Finds the topmost cgroup on the path in which an untrusted user can make children.
    pub fn delegation(&self, mountinfo: &[u8], trusted: impl Fn(u32) -> bool) -> Delegation {
        let Some(directories) = self.directories(mountinfo) else {
            return Delegation::Unknown;
        };
        let depth = self.path.components().count() - 1;
        for (above, directory) in directories.iter().enumerate().rev() {
            let Ok(stat) = fs::metadata(directory) else {
                return Delegation::Unknown;
            };
            let open_to_group = stat.mode() & 0o020 != 0 && stat.gid() != 0;
            if !trusted(stat.uid()) || open_to_group || stat.mode() & 0o002 != 0 {
                return Delegation::Below(depth - above);
            }
        }
        Delegation::None
    }

    /// The cgroup's directory, then those of its ancestors as far as they are mounted.
    fn directories(&self, mountinfo: &[u8]) -> Option<Vec<PathBuf>> {
        mountinfo.split(|&b| b == b'\n').find_map(|line| {
            let fields: Vec<&[u8]> = line.split(|&b| b == b' ').collect();
            let [_, _, _, root, point, .., kind, _, options] = fields[..] else {
                return None;
            };
            let ours = match self.controller {
                UNIFIED => kind == b"cgroup2",
                controller => kind == b"cgroup" && lists(options, controller),
            };
            let below = self.path.strip_prefix(unescape(root)).ok()?;
            let inside = below.components().all(|c| c != Component::ParentDir);
            let point = unescape(point);
            (ours && inside).then(|| below.ancestors().map(|a| point.join(a)).collect())
        })
    }
}

/// The tightest memory limit of the daemon's own cgroup and its ancestors.
pub(crate) fn memory_limit() -> Option<u64> {
    let own = fs::read("/proc/self/cgroup").ok()?;
    limit_of(&own, &fs::read("/proc/self/mountinfo").ok()?)
}

fn limit_of(proc_cgroup: &[u8], mountinfo: &[u8]) -> Option<u64> {
    [(UNIFIED, "memory.max"), ("memory", "memory.limit_in_bytes")]
        .into_iter()
        .filter_map(|(controller, file)| {
            Membership::of(proc_cgroup, controller)?
                .directories(mountinfo)?
                .iter()
                .filter_map(|dir| fs::read_to_string(dir.join(file)).ok()?.trim().parse().ok())
                .min()
        })
        .min()
}

fn lists(list: &[u8], item: &str) -> bool {
    list.split(|&b| b == b',').any(|one| one == item.as_bytes())
}

/// Undoes mountinfo's octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let escaped = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn chosen(text: &str) -> Option<PathBuf> {
        Membership::choose(text.as_bytes()).map(|member| member.path)
    }

    #[test]
    fn the_hierarchy_that_tells_processes_apart_is_chosen() {
        assert_eq!(chosen("0::/a/b:c\n"), Some("/a/b:c".into()));
        assert_eq!(chosen("4:memory:/m\n0::/u\n"), Some("/u".into()));
        assert_eq!(chosen("4:memory:/m\n0::/\n"), Some("/m".into()));
        assert_eq!(
            chosen("2:cpuacct,cpu:/c\n1:name=systemd:/\n"),
            Some("/c".into())
        );
        assert_eq!(chosen("4:memory:/\n0::/\n"), Some("/".into()));
        assert_eq!(chosen(""), None);
    }

    /// A stand-in for a v2 hierarchy whose cgroup `/host` is mounted on a name with a space.
    fn mounted() -> (tempfile::TempDir, PathBuf, Vec<u8>) {
        let scratch = tempfile::tempdir().unwrap();
        let point = scratch.path().join("c g");
        fs::create_dir_all(point.join("a/b/c")).unwrap();
        for directory in ["", "a", "a/b", "a/b/c"] {
            fs::set_permissions(point.join(directory), PermissionsExt::from_mode(0o755)).unwrap();
        }
        let at = scratch.path().display();
        let line = format!("30 1 0:26 /host {at}/c\\040g rw shared:4 - cgroup2 cgroup2 rw\n");
        (scratch, point, line.into_bytes())
    }

    #[test]
    fn delegation_starts_at_the_topmost_cgroup_that_an_untrusted_user_can_write() {
        let (_scratch, point, mountinfo) = mounted();
        let of = |text: &str, trust| {
            let member = Membership::choose(text.as_bytes()).unwrap();
            member.delegation(&mountinfo, |_| trust)
        };
        assert_eq!(of("0::/host/a/b/c", true), Delegation::None);
        assert_eq!(of("0::/host/a/b/c", false), Delegation::Below(1));
        fs::set_permissions(point.join("a/b"), PermissionsExt::from_mode(0o777)).unwrap();
        assert_eq!(of("0::/host/a/b/c", true), Delegation::Below(3));
        assert_eq!(of("0::/../elsewhere", true), Delegation::Unknown);
        assert_eq!(of("0::/host/gone", true), Delegation::Unknown);
    }

    #[test]
    fn the_memory_limit_is_the_tightest_of_all_ancestors() {
        let (_scratch, point, mountinfo) = mounted();
        assert_eq!(limit_of(b"0::/host/a/b/c", &mountinfo), None);
        for (directory, limit) in [("a", "1000\n"), ("a/b", "2000\n"), ("a/b/c", "max\n")] {
            fs::write(point.join(directory).join("memory.max"), limit).unwrap();
        }
        assert_eq!(limit_of(b"0::/host/a/b/c", &mountinfo), Some(1000));
    }
}
