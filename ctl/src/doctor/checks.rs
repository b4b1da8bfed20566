//! One function for each check. With a daemon, they judge what it got; without, what it would get.

use std::path::Path;

use frcache_operator::format_size;

use super::machine::Machine;
use super::{Finding, State};
use crate::figures::plural;

const HUGE_PAGE_BYTES: u64 = 2 << 20;

/// The first kernel with `MADV_COLLAPSE` on shared memory.
const COLLAPSING_KERNEL: (u32, u32) = (6, 1);

/// The size of root's cache when none is configured.
const DEFAULT_DRAM_BYTES: u64 = 1 << 30;

/// The usual limit, which is enough for the rings.
const RING_MEMLOCK_BYTES: u64 = 8 << 20;

const ENOUGH_DESCRIPTORS: u64 = 8192;

const RESTART: &str = "sudo systemctl restart frcached";

/// A state, what was found, and the command that mends it.
type Verdict = (State, String, Option<String>);

fn ok(detail: impl Into<String>) -> Verdict {
    (State::Ok, detail.into(), None)
}

fn warn(detail: impl Into<String>, mend: impl Into<String>) -> Verdict {
    (State::Warn, detail.into(), Some(mend.into()))
}

fn fail(detail: impl Into<String>, mend: impl Into<String>) -> Verdict {
    (State::Fail, detail.into(), Some(mend.into()))
}

pub fn all(machine: &Machine) -> Vec<Finding> {
    let verdicts = [
        ("daemon", Some(daemon(machine))),
        ("socket", socket(machine)),
        ("huge pages", Some(huge_pages(machine))),
        ("memlock", Some(memlock(machine))),
        ("open files", Some(descriptors(machine))),
        ("io_uring", Some(io_uring(machine))),
        ("cgroups", Some(cgroups(machine))),
        ("pinning", Some(pinning(machine))),
        ("flash", flash(machine)),
        ("preload", Some(preload(machine))),
    ];
    let finding = |(check, verdict): (_, Option<Verdict>)| {
        verdict.map(|(state, detail, mend)| Finding {
            check,
            state,
            detail,
            mend,
        })
    };
    verdicts.into_iter().filter_map(finding).collect()
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}

fn edit_unit(line: &str) -> String {
    format!("sudo systemctl edit frcached && {RESTART}   # add {line}")
}

fn daemon(machine: &Machine) -> Verdict {
    match &machine.status {
        Some(status) => ok(format!(
            "frcached {} answers, as process {}",
            status.version, status.pid
        )),
        None => fail(
            &machine.unreachable,
            "sudo systemctl start frcached   # or just: frcached",
        ),
    }
}

fn socket(machine: &Machine) -> Option<Verdict> {
    let (socket, directory) = (quoted(&machine.socket), quoted(machine.socket.parent()?));
    let directory_mode = machine.directory_mode?;
    let sticky = directory_mode & 0o1000 != 0;
    if directory_mode & 0o002 != 0 && !sticky {
        let detail = "anyone can replace the socket, and be handed the clients' files";
        return Some(fail(detail, format!("sudo chmod o-w {directory}")));
    }
    Some(match machine.socket_mode? {
        mode if mode & 0o002 == 0 => {
            let detail = format!("its mode is {mode:o}, so other users cannot connect");
            warn(detail, format!("sudo chmod 666 {socket}"))
        }
        _ if directory_mode & 0o001 == 0 => ok(format!("{socket} is in a private directory")),
        _ => ok(format!("every user can connect to {socket}")),
    })
}

fn huge_pages(machine: &Machine) -> Verdict {
    let dram = machine.status.as_ref().map(|status| &status.dram);
    // The indexes and the frames in flight take a few more.
    let needed =
        (dram.map_or(DEFAULT_DRAM_BYTES, |d| d.bytes) / 100 * 104).div_ceil(HUGE_PAGE_BYTES) + 8;
    let pages = machine.total_huge_pages + needed.saturating_sub(machine.free_huge_pages);
    let mend = format!("sudo sysctl vm.nr_hugepages={pages} && {RESTART}");
    match dram {
        Some(dram) if dram.bytes < HUGE_PAGE_BYTES => ok("the cache is smaller than one"),
        Some(dram) if dram.huge_bytes >= dram.bytes => {
            ok(format!("all of the cache is in them ({})", dram.pages))
        }
        Some(dram) => {
            let small = format_size(dram.bytes - dram.huge_bytes);
            warn(
                format!("{small} of the cache is in small pages, which slows hits"),
                mend,
            )
        }
        None if machine.free_huge_pages >= needed => {
            ok(format!("{} are free", machine.free_huge_pages))
        }
        None if machine.kernel >= COLLAPSING_KERNEL => ok("this kernel can make them on demand"),
        None => warn(
            "too few are reserved, and this kernel cannot make them on demand",
            mend,
        ),
    }
}

fn memlock(machine: &Machine) -> Verdict {
    let Some(limit) = machine.memlock_bytes else {
        return ok("unlimited");
    };
    let registered = machine
        .status
        .as_ref()
        .filter(|status| status.flash.is_some());
    let (shown, mend) = (format_size(limit), edit_unit("LimitMEMLOCK=infinity"));
    if limit < RING_MEMLOCK_BYTES {
        warn(format!("{shown} may be too little for io_uring"), mend)
    } else if registered.is_some_and(|status| limit < status.dram.bytes) {
        warn(
            format!("{shown} may keep the flash engine from registering its buffers"),
            mend,
        )
    } else {
        ok(format!("{shown} is enough"))
    }
}

fn descriptors(machine: &Machine) -> Verdict {
    // The daemon raises its own limit, so this process's says little.
    match machine.descriptors.filter(|_| machine.status.is_some()) {
        Some(limit) if limit < ENOUGH_DESCRIPTORS => warn(
            format!("only {limit}, for all clients and their files"),
            edit_unit("LimitNOFILE=1048576"),
        ),
        Some(limit) => ok(format!("up to {limit}")),
        None => ok("the daemon takes the hard limit"),
    }
}

fn io_uring(machine: &Machine) -> Verdict {
    let used =
        (machine.status.as_ref()).map(|status| status.workers.iter().all(|worker| worker.io_uring));
    match (used, &machine.io_uring_error) {
        (Some(true), _) => ok("in use"),
        (None, None) => ok("allowed"),
        _ if machine.io_uring_disabled => warn(
            "the kernel has it turned off, so misses go through threads",
            format!("sudo sysctl kernel.io_uring_disabled=0 && {RESTART}"),
        ),
        (_, Some(error)) => warn(
            format!("refused, as a container's default seccomp profile does: {error}"),
            "docker run --security-opt seccomp=PROFILE ...   # one that allows io_uring_*",
        ),
        (Some(false), None) => warn(
            "allowed here, but the daemon is set or forced to use threads",
            "frcachectl config | grep io_uring; journalctl -u frcached | grep io_uring",
        ),
    }
}

fn cgroups(machine: &Machine) -> Verdict {
    if machine.proc_hides_processes {
        let detail = "/proc hides other users' processes, and so their cgroups";
        return warn(detail, "sudo mount -o remount,hidepid=0 /proc");
    }
    match (machine.cgroup_v2, machine.cgroup_v1) {
        (true, false) => ok("v2"),
        (true, true) => ok("hybrid; v2 names a tenant where it can"),
        (false, true) => ok("v1"),
        (false, false) => warn(
            "none is mounted, so each user is one tenant",
            "sudo mount -t cgroup2 none /sys/fs/cgroup",
        ),
    }
}

fn pinning(machine: &Machine) -> Verdict {
    let Some(status) = &machine.status else {
        return ok(format!("{} to choose from", plural(machine.cpus, "CPU")));
    };
    let mut cpus: Vec<usize> = status
        .workers
        .iter()
        .filter_map(|worker| worker.cpu)
        .collect();
    cpus.sort_unstable();
    cpus.dedup();
    let edit = |what| format!("sudoedit /etc/frcache/frcache.toml && {RESTART}   # {what}");
    if cpus.len() < status.workers.len() {
        warn(
            "not every worker has a CPU of its own, so delays end late",
            edit("set cpus, or fewer workers"),
        )
    } else if cpus.len() >= machine.cpus {
        warn(
            "the workers take every CPU, and compete with their clients",
            edit("set fewer workers"),
        )
    } else {
        let list: Vec<String> = cpus.iter().map(usize::to_string).collect();
        ok(format!(
            "{} on CPU {}",
            plural(cpus.len(), "worker"),
            list.join(", ")
        ))
    }
}

fn flash(machine: &Machine) -> Option<Verdict> {
    let flash = machine.status.as_ref()?.flash.as_ref()?;
    Some(match &flash.fault {
        Some(fault) => fail(
            format!("{}: {fault}", flash.state),
            format!("{RESTART}   # once the device is mended"),
        ),
        None if flash.origin_no_slower => warn(
            "the origin is no slower than the flash",
            format!("sudoedit /etc/frcache/frcache.toml && {RESTART}   # remove [flash]"),
        ),
        None => ok(&flash.state),
    })
}

fn preload(machine: &Machine) -> Verdict {
    match &machine.preload {
        Some(library) => ok(library.to_string_lossy()),
        None => warn(
            "libfrcache_preload.so is missing, so `frcachectl run` will not work",
            "cargo build --release && export FRCACHE_PRELOAD=$PWD/target/release/libfrcache_preload.so",
        ),
    }
}

#[cfg(test)]
mod tests {
    use frcache_operator::{Status, WorkerStatus};

    use super::*;

    #[test]
    fn each_fault_of_a_poor_machine_comes_with_its_mend() {
        let mut status = Status {
            workers: vec![WorkerStatus::default()],
            ..Status::default()
        };
        status.dram.bytes = 1000 << 20;
        let machine = Machine {
            socket: "/it's/s".into(),
            socket_mode: Some(0o666),
            directory_mode: Some(0o777),
            status: Some(status),
            memlock_bytes: Some(64 << 10),
            descriptors: Some(1024),
            io_uring_disabled: true,
            ..Machine::default()
        };
        let findings = all(&machine);
        for (check, mend) in [
            ("socket", r"chmod o-w '/it'\''s'"),
            ("huge pages", "vm.nr_hugepages=528 "),
            ("memlock", "LimitMEMLOCK"),
            ("open files", "LimitNOFILE"),
            ("io_uring", "io_uring_disabled=0"),
            ("cgroups", "mount -t cgroup2"),
            ("pinning", "set cpus"),
        ] {
            let found = findings
                .iter()
                .find(|finding| finding.check == check)
                .unwrap();
            assert_ne!(found.state, State::Ok, "{found:?}");
            assert!(found.mend.as_ref().unwrap().contains(mend), "{found:?}");
        }
    }
}
