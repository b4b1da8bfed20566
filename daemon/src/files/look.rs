//! What the kernel says of a descriptor that a client passed.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::LazyLock;

use frcache_wire::clock;
use frcache_wire::fingerprint::{Sighting, mix};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::statfs::fstatfs;

/// How long after a change a file's blocks are not cached. A second change within the kernel's
/// tick can leave the timestamps as they were, and a write stamps the file before it copies.
pub(super) const SETTLE_NS: u64 = 20_000_000;

/// The same where timestamps count whole seconds, or pairs of them.
const SLOW_SETTLE_NS: u64 = 2_100_000_000;

/// How far the clock of a file server is assumed to be from ours, at most.
const SKEW_NS: u64 = 60_000_000_000;

/// ext4, XFS, Btrfs and tmpfs, which from Linux 6.13 on stamp each change after a look anew.
const MULTIGRAIN: [u32; 4] = [0xEF53, 0x5846_5342, 0x9123_683E, 0x0102_1994];

const OVERLAY: u32 = 0x794C_7630;

/// squashfs, EROFS, ISO 9660, UDF, cramfs and romfs, whose timestamps are what their builder chose.
const IMAGES: [u32; 6] = [
    0x7371_7368,
    0xE0F5_E1E2,
    0x9660,
    0x1501_3346,
    0x28CD_3D45,
    0x7275,
];

/// The `settled_at_ns` of a file that is not to be cached, though its writers still tell of changes.
pub(super) const NEVER: u64 = u64::MAX;

/// ramfs, F2FS, ZFS, overlayfs and bcachefs, which like the [`MULTIGRAIN`] ones use our own clock.
const LOCAL: [u32; 5] = [0x8584_58F6, 0xF2F5_2010, 0x2FC1_2FC1, OVERLAY, 0xCA45_1A4E];

/// File systems whose files are made up on each read: proc, sysfs, debugfs, tracefs, cgroup and
/// cgroup2, securityfs, configfs, bpf, pstore, efivarfs, selinuxfs, nsfs, mqueue, binfmt_misc,
/// fusectl, anonymous inodes, pidfs, secretmem, resctrl and nfsd.
const SYNTHETIC: [u32; 21] = [
    0x9FA0,
    0x6265_6572,
    0x6462_6720,
    0x7472_6163,
    0x0027_E0EB,
    0x6367_7270,
    0x7363_6673,
    0x6265_6570,
    0xCAFE_4A11,
    0x6165_676C,
    0xDE5E_81E4,
    0xF97C_FF8C,
    0x6E73_6673,
    0x1980_0202,
    0x4249_4E4D,
    0x6573_5543,
    0x0904_1934,
    0x5049_4446,
    0x5345_434D,
    0x0765_5821,
    0x6E66_7364,
];

const PROTECTED: u64 = (libc::STATX_ATTR_APPEND | libc::STATX_ATTR_IMMUTABLE) as u64;

const BLKROGET: libc::Ioctl = 0x125E;
const BLKGETSIZE64: libc::Ioctl = 0x8008_1272_u32 as _;
const BLKGETDISKSEQ: libc::Ioctl = 0x8008_1280_u32 as _;

static KERNEL_IS_MULTIGRAIN: LazyLock<bool> = LazyLock::new(|| {
    let release = nix::sys::utsname::uname()
        .map(|name| name.release().to_string_lossy().into_owned())
        .unwrap_or_default();
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(|number| number.parse::<u32>().unwrap_or(0));
    (numbers.next(), numbers.next()) >= (Some(6), Some(13))
});

/// Which file a descriptor is of, for as long as the file exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    /// The device that holds the file, or that it is.
    pub device: u64,
    /// The inode's number, or `u64::MAX` for a block device.
    pub inode: u64,
}

impl Identity {
    /// Whether it is a block device, whose timestamps say nothing of its contents.
    pub fn is_device(self) -> bool {
        self.inode == u64::MAX
    }

    /// Picks the shard of the file's first stripe.
    pub fn salt(self) -> u32 {
        mix(mix(0, self.device), self.inode) as u32
    }
}

/// A file as the daemon itself saw it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Look {
    pub identity: Identity,
    /// Tells the file from an earlier one with the same identity: its birth time, or a device's
    /// sequence number. Its digest does too, since that covers ctime.
    pub birth: u64,
    pub sighting: Sighting,
    pub size: u64,
    /// When blocks read from the file are sure to go with this sighting.
    pub settled_at_ns: u64,
    /// How long before the sighting it last changed, at least.
    pub age_ns: u64,
    /// For how long after a write another may leave the timestamps as they are.
    pub tick_ns: u64,
    pub deleted: bool,
    /// A file of another image can have its identity and its timestamps.
    pub in_image: bool,
    /// See [`frcache_wire::message::Opened::exact_times`].
    pub exact_times: bool,
    /// It is append-only or immutable.
    protected: bool,
}

impl Look {
    /// Looks at a file, or says why it cannot be cached.
    pub fn take(fd: BorrowedFd<'_>) -> io::Result<Self> {
        let uncacheable = |why| Err(io::Error::new(io::ErrorKind::Unsupported, why));
        let (sighting, stat) = Sighting::take(fd.as_raw_fd())?;
        let kind = stat.st_mode & libc::S_IFMT;
        if kind != libc::S_IFREG && kind != libc::S_IFBLK {
            return uncacheable("it is neither a regular file nor a block device");
        }
        let file_system = fstatfs(fd)?.filesystem_type().0 as u32;
        if SYNTHETIC.contains(&file_system) {
            return uncacheable("its contents are made up by the kernel");
        }
        let (extended, in_image) = (statx(fd), IMAGES.contains(&file_system));
        let (identity, birth, size) = if kind == libc::S_IFBLK {
            let identity = Identity {
                device: stat.st_rdev,
                inode: u64::MAX,
            };
            (
                identity,
                ask(fd, BLKGETDISKSEQ).unwrap_or(0),
                ask(fd, BLKGETSIZE64)?,
            )
        } else {
            let born = extended
                .filter(|found| found.stx_mask & libc::STATX_BTIME != 0)
                .map(|found| found.stx_btime);
            let birth = match in_image {
                true => medium(stat.st_dev).unwrap_or(0),
                false => born.map_or(0, |time| mix(time.tv_sec as u64, time.tv_nsec.into())),
            };
            (
                Identity {
                    device: stat.st_dev,
                    inode: stat.st_ino,
                },
                birth,
                stat.st_size as u64,
            )
        };
        let local = MULTIGRAIN.contains(&file_system) || LOCAL.contains(&file_system);
        let whole_seconds = stat.st_ctime_nsec == 0 && stat.st_mtime_nsec == 0;
        let changed_ns = (stat.st_ctime.max(0) as u64)
            .saturating_mul(1_000_000_000)
            .saturating_add(stat.st_ctime_nsec as u64);
        let age_ns = clock::file_time_ns()
            .saturating_sub(changed_ns)
            .saturating_sub(if local { 0 } else { SKEW_NS });
        let coarse_ns = if whole_seconds {
            SLOW_SETTLE_NS
        } else {
            SETTLE_NS
        };
        // Any change to an empty file shows in its size.
        let window_ns = if size == 0 { 0 } else { coarse_ns };
        let exact_times = *KERNEL_IS_MULTIGRAIN
            && MULTIGRAIN.contains(&file_system)
            && kind == libc::S_IFREG
            && stat.st_ctime_nsec != 0;
        let settled_at_ns = match window_ns.saturating_sub(age_ns) {
            // Copying one link up parts it from the others, and a descriptor of it follows.
            _ if file_system == OVERLAY && stat.st_nlink > 1 => NEVER,
            0 => 0,
            left_ns => clock::now_ns() + left_ns,
        };
        Ok(Self {
            identity,
            birth,
            sighting,
            size,
            settled_at_ns,
            deleted: stat.st_nlink == 0,
            in_image,
            exact_times,
            age_ns,
            tick_ns: if exact_times { 0 } else { coarse_ns },
            protected: extended.is_some_and(|found| found.stx_attributes & PROTECTED != 0),
        })
    }
}

/// The sequence number of a disk, or of a partition's disk, which changes with its medium.
fn medium(device: u64) -> Option<u64> {
    let folder = format!(
        "/sys/dev/block/{}:{}",
        libc::major(device),
        libc::minor(device)
    );
    let read = |name| std::fs::read_to_string(format!("{folder}/{name}")).ok();
    read("diskseq")
        .or_else(|| read("../diskseq"))?
        .trim()
        .parse()
        .ok()
}

/// What a descriptor lets its holder do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rights {
    pub read: bool,
    /// To drop blocks.
    pub write: bool,
    /// To say what the file's bytes are, which only one who could make them so may.
    pub overwrite: bool,
}

/// A descriptor from a client, with what it is and allows.
#[derive(Debug)]
pub(crate) struct Passed {
    pub fd: OwnedFd,
    pub look: Look,
    pub rights: Rights,
}

impl Passed {
    pub fn inspect(fd: OwnedFd) -> io::Result<Self> {
        let look = Look::take(fd.as_fd())?;
        let flags = fcntl(&fd, FcntlArg::F_GETFL)?;
        // `O_PATH` has the mode of `O_RDONLY`, and the mode 3 is for ioctls alone.
        let mode = if flags & libc::O_PATH == 0 {
            flags & libc::O_ACCMODE
        } else {
            libc::O_ACCMODE
        };
        let write = mode == libc::O_WRONLY || mode == libc::O_RDWR;
        let read = mode == libc::O_RDONLY || mode == libc::O_RDWR;
        // A sealed memfd and a read-only device can be open for writing, and refuse every write.
        let sealed = fcntl(&fd, FcntlArg::F_GET_SEALS)
            .is_ok_and(|seals| seals & (libc::F_SEAL_WRITE | libc::F_SEAL_FUTURE_WRITE) != 0);
        let locked = look.identity.is_device() && !matches!(ask(fd.as_fd(), BLKROGET), Ok(0));
        Ok(Self {
            fd,
            look,
            rights: Rights {
                read,
                write,
                overwrite: write && !(look.protected || sealed || locked),
            },
        })
    }

    /// A path that leads to the very file, whatever has become of its name.
    pub fn link(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd()).into()
    }
}

fn statx(fd: BorrowedFd<'_>) -> Option<libc::statx> {
    let mut found = MaybeUninit::uninit();
    // SAFETY: the path is a C string, and the kernel fills the whole struct when the call succeeds.
    unsafe {
        let result = libc::statx(
            fd.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            libc::STATX_BTIME,
            found.as_mut_ptr(),
        );
        (result == 0).then(|| found.assume_init())
    }
}

/// Asks a block device for a number.
fn ask(device: BorrowedFd<'_>, request: libc::Ioctl) -> io::Result<u64> {
    let mut answer = 0_u64;
    // SAFETY: on a block device each request stores one integer of at most 64 bits.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), request, &mut answer) };
    if result == 0 {
        Ok(answer)
    } else {
        Err(io::Error::last_os_error())
    }
}
