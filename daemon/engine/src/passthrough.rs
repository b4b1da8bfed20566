//! NVMe commands through io_uring, on a namespace's character device. Needs Linux 5.19.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use io_uring::types::Fixed;
use io_uring::{cqueue, opcode, squeue};

use crate::block::{Attributes, Claim};
use crate::device::{Backend, usable_bytes};
use crate::nvme::Namespace;
use crate::ring::{Commands, RingDriver, kernel_release};
use crate::tracker::{Driver, Piece};
use crate::{
    Blocking, Buffer, Device, Engine, Fault, Info, MAX_REQUEST_BYTES, Op, Region, Target, file,
};

/// The words of the kernel's `nvme_passthru_cmd` and `nvme_uring_cmd`: an NVMe command with a plain
/// address and a length in place of its data pointer, and two words more.
type KernelCommand = [u32; 18];

const IOCTL_ID: libc::Ioctl = libc::_IO(b'N' as u32, 0x40);
const IOCTL_ADMIN: libc::Ioctl = libc::_IOWR::<KernelCommand>(b'N' as u32, 0x41);
const URING_COMMAND_IO: u32 = libc::_IOWR::<KernelCommand>(b'N' as u32, 0x80) as u32;

#[derive(Clone, Copy)]
struct Passthrough {
    namespace: Namespace,
    max_bytes: usize,
    /// Older kernels take registered buffers too, but fail a command that uses part of a page of one.
    registered_buffers: bool,
}

struct PassthroughBackend {
    file: File,
    commands: Passthrough,
    can_poll: bool,
    /// The same namespace as a block device. Holding it is what keeps mounts away.
    _twin: File,
}

pub(crate) fn open(target: &Target, size: Option<u64>) -> Result<Device, String> {
    let found = fs::metadata(&target.name).map_err(|error| format!("cannot open it: {error}"))?;
    let (twin_path, disk) = block_twin(&found)?;
    disk.check_writable()?;
    let file = OpenOptions::new().read(true).write(true).open(&target.name);
    let file = file.map_err(|error| format!("cannot open it: {error}"))?;
    file::lock(&file)?;
    let Claim {
        file: twin,
        bytes: found_bytes,
        sector_bytes,
    } = Claim::new(&twin_path, false)?;
    let id = plain_namespace(&file)?;
    let max_bytes = max_transfer_bytes(disk);

    let info = Info {
        name: target.name.clone(),
        engine: Engine::Passthrough,
        description: format!("io_uring NVMe passthrough on namespace {id}"),
        bytes: usable_bytes(found_bytes, size, sector_bytes)?,
        sector_bytes,
        found_bytes,
        created: false,
    };
    let registered_buffers = kernel_release() >= (6, 12);
    let commands = Passthrough {
        namespace: Namespace { id, sector_bytes },
        max_bytes,
        registered_buffers,
    };
    let backend = PassthroughBackend {
        file,
        commands,
        can_poll: disk.can_poll(),
        _twin: twin,
    };
    let device = Device::new(info, backend);

    // Only a command shows whether the kernel has passthrough and lets this process use it.
    let mut sector = vec![0; sector_bytes as usize];
    match Blocking::new(&device).map(|mut io| io.read(0, &mut sector)) {
        Ok(Ok(()) | Err(Fault::Nvme(_))) => Ok(device),
        Ok(Err(fault)) => Err(fault.to_string()),
        Err(error) => Err(error.into_problem()),
    }
    .map_err(|cause| {
        let twin = twin_path.display();
        format!("{cause}; passthrough needs Linux 5.19, and before 6.2 CAP_SYS_ADMIN; {twin} needs neither")
    })
}

/// The block device of the same namespace. Its name can have another controller number, so it is
/// found as the sibling in sysfs.
fn block_twin(found: &fs::Metadata) -> Result<(PathBuf, Attributes), String> {
    let (major, minor) = (libc::major(found.rdev()), libc::minor(found.rdev()));
    let node = fs::canonicalize(format!("/sys/dev/char/{major}:{minor}")).unwrap_or_default();
    let instance = namespace_instance(&node, "ng").filter(|_| found.file_type().is_char_device());
    let instance =
        instance.ok_or("is not an NVMe namespace's character device, such as /dev/ng0n1")?;

    let siblings = fs::read_dir(node.join(".."))
        .into_iter()
        .flatten()
        .flatten();
    let twin = siblings
        .map(|entry| entry.path())
        .find(|path| namespace_instance(path, "nvme") == Some(instance));
    let twin = twin
        .ok_or("the kernel has no block device for this namespace, so its format is unsupported")?;
    let path = Path::new("/dev").join(twin.file_name().unwrap_or_default());
    let numbers = fs::read_to_string(twin.join("dev")).unwrap_or_default();
    match fs::metadata(&path).map(|twin| twin.rdev()) {
        Ok(device)
            if numbers.trim() == format!("{}:{}", libc::major(device), libc::minor(device)) =>
        {
            Ok((path, Attributes(device)))
        }
        _ => Err(format!(
            "{} must be there too, to prove that the namespace is not mounted",
            path.display()
        )),
    }
}

/// The Y of a path that ends in `{prefix}XnY`.
fn namespace_instance(path: &Path, prefix: &str) -> Option<u32> {
    let (controller, instance) = path
        .file_name()?
        .to_str()?
        .strip_prefix(prefix)?
        .split_once('n')?;
    controller.parse::<u32>().and(instance.parse()).ok()
}

/// The namespace's id, unless its sectors carry metadata, which every command would have to move.
fn plain_namespace(file: &File) -> Result<u32, String> {
    const IDENTIFY: u32 = 6;
    let mut page = Buffer::new(4096).map_err(|error| error.to_string())?;
    // SAFETY: this request takes no argument.
    let id = unsafe { libc::ioctl(file.as_raw_fd(), IOCTL_ID) } as u32;
    let mut identify = [0; 16];
    identify[..2].copy_from_slice(&[IDENTIFY, id]);
    let mut command = kernel_command(identify, page.as_mut_ptr() as usize, page.len());
    // SAFETY: the command is the structure that this request takes, and names a page of ours.
    match unsafe { libc::ioctl(file.as_raw_fd(), IOCTL_ADMIN, &mut command) } {
        0 => {}
        ..0 => {
            let error = io::Error::last_os_error();
            return Err(format!(
                "cannot identify it: {error}; before Linux 6.2 that needs CAP_SYS_ADMIN"
            ));
        }
        status => return Err(format!("cannot identify it: NVMe status {status:#x}")),
    }
    let format = usize::from(page[26] & 0x0f | (page[26] & 0x60) >> 1);
    match page[128 + 4 * format..][..2] {
        [0, 0] => Ok(id),
        _ => Err("its sectors have metadata; use the block device, or format it without".into()),
    }
}

/// The kernel does not split a passed command, and each page of a buffer may take a segment.
fn max_transfer_bytes(disk: Attributes) -> usize {
    let by_size = disk.number("queue/max_hw_sectors_kb").unwrap_or(64) << 10;
    let by_segments = disk
        .number("queue/max_segments")
        .unwrap_or(17)
        .saturating_sub(1)
        * 4096;
    1 << by_size
        .min(by_segments)
        .clamp(4096, MAX_REQUEST_BYTES)
        .ilog2()
}

fn kernel_command(command: [u32; 16], address: usize, len: usize) -> KernelCommand {
    let mut words = [0; 18];
    words[..16].copy_from_slice(&command);
    words[6] = address as u32;
    words[7] = (address as u64 >> 32) as u32;
    words[9] = len as u32;
    words
}

impl Commands for Passthrough {
    type Submission = squeue::Entry128;
    type Completion = cqueue::Entry32;

    fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    fn entry(&self, file: Fixed, piece: Piece, registered: Option<u16>) -> squeue::Entry128 {
        let words = kernel_command(self.namespace.command(piece), piece.address, piece.len);
        let mut bytes = [0; 80];
        for (bytes, word) in bytes.chunks_exact_mut(4).zip(words) {
            bytes.copy_from_slice(&word.to_le_bytes());
        }
        let registered = registered.filter(|_| piece.op != Op::Flush);
        let entry = opcode::UringCmd80::new(file, URING_COMMAND_IO)
            .cmd(bytes)
            .buf_index(registered);
        entry.build().user_data(piece.slot as u64)
    }

    fn moved(&self, status: u32, len: usize) -> Result<usize, Fault> {
        match status {
            0 => Ok(len),
            _ => Err(Fault::Nvme(status as u16 & 0x7ff)),
        }
    }
}

impl Backend for PassthroughBackend {
    fn driver(&self, regions: &[Region]) -> Result<Box<dyn Driver>, String> {
        let regions = if self.commands.registered_buffers {
            regions
        } else {
            &[]
        };
        let polled = self
            .can_poll
            .then_some(self.commands.namespace.sector_bytes);
        Ok(Box::new(RingDriver::new(
            self.commands,
            &self.file,
            regions,
            polled,
        )?))
    }
}
