//! Limits on the page cache: memory cgroups below our own, in either version.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command};

use anyhow::{Context, Result};

use crate::cleanup::{self, Guard};

/// Our own memory cgroup, ready for children.
pub struct Limits {
    own: PathBuf,
    /// The name of the file that holds a limit.
    control: &'static str,
    _delegation: Option<Guard>,
}

/// A cgroup with a limit. It is removed when this is dropped, after its processes have ended.
pub struct Limit {
    path: PathBuf,
    _removal: Guard,
}

/// Our memory cgroup at the usual mount point, and whether it is of version 2.
fn locate(membership: &str) -> Option<(PathBuf, bool)> {
    let path_for = |controller: &str| {
        membership.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
            controllers
                .split(',')
                .any(|it| it == controller)
                .then_some(path)
        })
    };
    let top = Path::new("/sys/fs/cgroup");
    match path_for("memory") {
        Some(path) => Some((top.join("memory").join(path), false)),
        None => Some((top.join(path_for("")?), true)),
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn make(own: &Path, name: &str) -> Result<PathBuf> {
    let path = own.join(format!("frcache-bench-{}-{name}", process::id()));
    fs::create_dir(&path).with_context(|| format!("cannot make {}", path.display()))?;
    Ok(path)
}

/// Gives the children of a version 2 cgroup the memory controller. A cgroup that does so can have
/// no processes itself, so we move down into a child meanwhile.
fn delegate(own: &Path) -> Result<Option<Guard>> {
    let control = own.join("cgroup.subtree_control");
    if fs::read_to_string(&control)?.contains("memory") {
        return Ok(None);
    }
    let leaf = make(own, "self")?;
    let undo = cleanup::defer({
        let (own, control, leaf) = (own.to_owned(), control.clone(), leaf.clone());
        move || {
            let _ = fs::write(control, "-memory");
            let _ = fs::write(own.join("cgroup.procs"), "0");
            let _ = fs::remove_dir(leaf);
        }
    });
    write(&leaf.join("cgroup.procs"), "0")?;
    write(&control, "+memory").context("run under `systemd-run --scope -p Delegate=yes`")?;
    Ok(Some(undo))
}

impl Limits {
    pub fn new() -> Result<Self> {
        let membership = fs::read_to_string("/proc/self/cgroup")?;
        let (own, unified) = locate(&membership).context("there is no memory controller")?;
        let (control, _delegation) = match unified {
            true => ("memory.max", delegate(&own)?),
            false => ("memory.limit_in_bytes", None),
        };
        Ok(Self {
            own,
            control,
            _delegation,
        })
    }

    pub fn create(&self, name: &str, bytes: u64) -> Result<Limit> {
        let path = make(&self.own, name)?;
        let removed = path.clone();
        let _removal = cleanup::defer(move || drop(fs::remove_dir(removed)));
        write(&path.join(self.control), &bytes.to_string())?;
        Ok(Limit { path, _removal })
    }
}

impl Limit {
    /// Has `command` start inside the cgroup.
    pub fn confine(&self, command: &mut Command) -> Result<()> {
        let mut members = fs::File::options()
            .write(true)
            .open(self.path.join("cgroup.procs"))?;
        // SAFETY: the closure makes one system call and allocates nothing, as is required after fork.
        unsafe { command.pre_exec(move || members.write_all(b"0")) };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_memory_controller_is_found_in_either_version() {
        let hybrid = locate("4:cpu,memory:/a/b\n0::/c\n");
        assert_eq!(hybrid, Some(("/sys/fs/cgroup/memory/a/b".into(), false)));
        let unified = locate("1:name=systemd:/x\n0::/user.slice/a:b.scope\n");
        let expected = "/sys/fs/cgroup/user.slice/a:b.scope";
        assert_eq!(unified, Some((expected.into(), true)));
        assert_eq!(locate("1:cpu:/\n"), None);
    }
}
