//! The process at the other end of a socket.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::{fmt, fs, io};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;

use super::hierarchy::{Delegation, Membership};
use super::placement::container_of;

/// A client, as the kernel describes it.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Its process id, or 0 if it is outside the daemon's pid namespace.
    pub pid: u32,
    /// Its effective user when it connected.
    pub uid: u32,
    /// Its effective group when it connected.
    pub gid: u32,
    /// Its supplementary groups when it connected.
    pub groups: Vec<u32>,
    /// Its cgroup's path, if the daemon can see one.
    pub cgroup: Option<String>,
    pub(super) delegation: Delegation,
    /// It is in a container other than the daemon's, where it may take any user and group it likes.
    pub(super) contained: bool,
}

impl Peer {
    /// Whether it is root or the daemon's own user, and not merely so inside some container.
    pub fn is_trusted(&self) -> bool {
        !self.contained && trusted_user(self.uid)
    }

    /// Whether it may change the daemon and see every tenant.
    pub fn is_operator(&self, operator_group: Option<u32>) -> bool {
        let member = |group| self.gid == group || self.groups.contains(&group);
        self.is_trusted() || (!self.contained && operator_group.is_some_and(member))
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {} of user {}", self.pid, self.uid)
    }
}

pub(super) fn trusted_user(uid: u32) -> bool {
    uid == 0 || uid == geteuid().as_raw()
}

/// Asks the kernel who connected to `socket`. Fails if that process has since exited.
pub fn of_peer(socket: &UnixStream) -> io::Result<Peer> {
    let credentials = getsockopt(socket, PeerCredentials)?;
    let (pid, uid) = (credentials.pid().unsigned_abs(), credentials.uid());
    let process = (pid != 0)
        .then(|| Process::of(socket, pid, uid))
        .transpose()?;
    let (text, nested) = process.map_or((None, true), |process| (process.cgroups, process.nested));
    let membership = text.and_then(|text| Membership::choose(&text));
    let delegation = match (&membership, fs::read("/proc/self/mountinfo")) {
        (Some(member), Ok(mountinfo)) => member.delegation(&mountinfo, trusted_user),
        _ => Delegation::Unknown,
    };
    let cgroup = membership.map(|member| member.path.to_string_lossy().into_owned());
    let container = cgroup.as_deref().and_then(container_of);
    Ok(Peer {
        pid,
        uid,
        gid: credentials.gid(),
        groups: groups(socket)?,
        contained: nested || (container.is_some() && container != own_container()),
        cgroup,
        delegation,
    })
}

fn own_container() -> Option<String> {
    let own = Membership::choose(&fs::read("/proc/self/cgroup").ok()?)?;
    container_of(&own.path.to_string_lossy())
}

/// What `/proc` says of a peer.
struct Process {
    /// Its `/proc/PID/cgroup`, or `None` if the daemon cannot see it.
    cgroups: Option<Vec<u8>>,
    /// Whether it is in a pid namespace below the daemon's, as the processes of most containers are.
    nested: bool,
}

impl Process {
    fn of(socket: &UnixStream, pid: u32, uid: u32) -> io::Result<Self> {
        let gone = || io::Error::new(io::ErrorKind::NotFound, "the client's process has exited");
        let is = |error: &io::Error, code| error.raw_os_error() == Some(code);
        let (pidfd, exact) = match peer_pidfd(socket) {
            // Before Linux 6.5.
            Err(error) if is(&error, libc::ENOPROTOOPT) => (open_pidfd(pid), false),
            pidfd => (pidfd, true),
        };
        let pidfd = match pidfd {
            Err(error) if is(&error, libc::EINVAL) || is(&error, libc::ESRCH) => return Err(gone()),
            pidfd => pidfd?,
        };
        let mut cgroups = read_if_visible(&format!("/proc/{pid}/cgroup"))?;
        if !exact {
            // A reused pid can then lend only a cgroup that the same user is in.
            let status = read_if_visible(&format!("/proc/{pid}/status"))?;
            cgroups = cgroups.filter(|_| status.is_some_and(|status| runs_as(&status, uid)));
        }
        // The pidfd tells even where `hidepid` hides the process.
        let nested = namespaces(&format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))?
            > namespaces("/proc/self/status")?;
        // The pid is checked after the reads: if it is the peer's now, it was the peer's then.
        let mut exit = [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)];
        match poll(&mut exit, PollTimeout::ZERO)? {
            0 => Ok(Self { cgroups, nested }),
            _ => Err(gone()),
        }
    }
}

/// In how many pid namespaces a process has an id, by the `NSpid` line of a file.
fn namespaces(path: &str) -> io::Result<usize> {
    let text = read_if_visible(path)?.unwrap_or_default();
    Ok(field(&String::from_utf8_lossy(&text), "NSpid:").count())
}

/// The words of the line of a `/proc` file that starts with `label`.
fn field<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines()
        .filter_map(move |line| line.strip_prefix(label))
        .flat_map(str::split_whitespace)
}

/// Running out of descriptors or memory must not pass for having no cgroup.
fn read_if_visible(path: &str) -> io::Result<Option<Vec<u8>>> {
    use io::ErrorKind::{NotFound, PermissionDenied};
    match fs::read(path) {
        Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => Ok(None),
        read => read.map(Some),
    }
}

fn runs_as(status: &[u8], uid: u32) -> bool {
    field(&String::from_utf8_lossy(status), "Uid:").any(|id| id.parse() == Ok(uid))
}

fn open_pidfd(pid: u32) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
    // SAFETY: the kernel has just made this descriptor for us, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

fn peer_pidfd(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut fd = [0];
    socket_option(socket, libc::SO_PEERPIDFD, &mut fd)?;
    // SAFETY: the kernel has just made this descriptor for us, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd[0].cast_signed()) })
}

fn groups(socket: &UnixStream) -> io::Result<Vec<u32>> {
    const NGROUPS_MAX: usize = 65536;
    let ask = |room| {
        let mut groups = vec![0; room];
        let count = socket_option(socket, libc::SO_PEERGROUPS, &mut groups)?;
        Ok(groups[..count].to_vec())
    };
    ask(64).or_else(|error: io::Error| match error.raw_os_error() {
        Some(libc::ERANGE) => ask(NGROUPS_MAX),
        Some(libc::ENOPROTOOPT) => Ok(Vec::new()),
        _ => Err(error),
    })
}

/// Reads an option made of 32-bit words, and returns how many there were.
fn socket_option(socket: &UnixStream, name: i32, words: &mut [u32]) -> io::Result<usize> {
    let mut len = size_of_val(words) as libc::socklen_t;
    let (fd, buffer) = (socket.as_raw_fd(), words.as_mut_ptr().cast());
    // SAFETY: `buffer` is writable for `len` bytes, and any bytes make valid words.
    if unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, name, buffer, &mut len) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(len as usize / size_of::<u32>())
}

#[cfg(test)]
mod tests {
    use nix::unistd::{getegid, getgroups};

    use super::*;

    #[test]
    fn the_kernel_describes_this_process_as_its_own_peer() {
        let (ours, _theirs) = UnixStream::pair().unwrap();
        let peer = of_peer(&ours).unwrap();
        assert_eq!(peer.pid, std::process::id());
        assert_eq!(peer.uid, geteuid().as_raw());
        assert_eq!(peer.gid, getegid().as_raw());
        assert_eq!(peer.groups.len(), getgroups().unwrap().len());
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        assert!(own.contains(&format!(":{}\n", peer.cgroup.as_ref().unwrap())));
        assert!(peer.is_trusted());
        let pidfd = open_pidfd(peer.pid).unwrap();
        assert!(namespaces(&format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd())).unwrap() > 0);
        assert!(runs_as(&fs::read("/proc/self/status").unwrap(), peer.uid));
        assert!(!runs_as(b"Uid:\t7\t7\t7\t7\nGid:\t8\t8\t8\t8\n", 8));
    }

    #[test]
    fn the_operator_group_counts_outside_containers_only() {
        let peer = |uid, contained| Peer {
            pid: 1,
            uid,
            gid: 50,
            groups: vec![60],
            cgroup: None,
            delegation: Delegation::None,
            contained,
        };
        let stranger = geteuid().as_raw() + 1;
        let allowed = [None, Some(50), Some(60), Some(70)];
        let allowed = allowed.map(|group| peer(stranger, false).is_operator(group));
        assert_eq!(allowed, [false, true, true, false]);
        assert!(peer(0, false).is_operator(None));
        assert!(!peer(0, true).is_trusted());
        assert!(!peer(0, true).is_operator(Some(50)));
    }
}
