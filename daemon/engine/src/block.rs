//! What the kernel says of a block device, and claiming one.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::device::{is_busy, once_free};

/// A block device that nothing else can mount or claim while this lives.
pub(crate) struct Claim {
    pub file: File,
    pub bytes: u64,
    pub sector_bytes: u32,
}

impl Claim {
    pub fn new(path: &Path, write: bool) -> Result<Self, String> {
        let mut options = OpenOptions::new();
        options.read(true).write(write).custom_flags(libc::O_EXCL);
        let mut file = once_free(|| options.open(path)).map_err(|error| match is_busy(&error) {
            true => format!(
                "{} or a part of it is mounted, or another daemon or driver has it; see lsblk",
                path.display()
            ),
            false => format!("cannot open {}: {error}", path.display()),
        })?;
        let measure = |file: &mut File| {
            let mut sector_bytes: libc::c_int = 0;
            // SAFETY: this request stores one int.
            if unsafe { libc::ioctl(file.as_raw_fd(), libc::BLKSSZGET, &mut sector_bytes) } < 0 {
                return Err(io::Error::last_os_error());
            }
            Ok((file.seek(SeekFrom::End(0))?, sector_bytes as u32))
        };
        let (bytes, sector_bytes) =
            measure(&mut file).map_err(|e| format!("cannot measure it: {e}"))?;
        Ok(Self {
            file,
            bytes,
            sector_bytes,
        })
    }
}

/// A block device's attributes in sysfs. Any may be missing, as in a container.
#[derive(Clone, Copy)]
pub(crate) struct Attributes(pub libc::dev_t);

impl Attributes {
    fn text(self, name: &str) -> Option<String> {
        let device = format!(
            "/sys/dev/block/{}:{}",
            libc::major(self.0),
            libc::minor(self.0)
        );
        // A partition has its disk's queue.
        let text = fs::read_to_string(format!("{device}/{name}"))
            .or_else(|_| fs::read_to_string(format!("{device}/../{name}")));
        Some(text.ok()?.trim().to_owned())
    }

    pub fn number(self, name: &str) -> Option<usize> {
        self.text(name)?.parse().ok()
    }

    /// Whether the driver has queues without interrupts, as `nvme.poll_queues` makes.
    pub fn can_poll(self) -> bool {
        self.number("queue/io_poll") == Some(1)
    }

    pub fn check_writable(self) -> Result<(), String> {
        if self.number("ro") == Some(1) {
            return Err("the device is read-only; see blockdev --setrw".into());
        }
        if self.text("queue/zoned").as_deref() == Some("host-managed") {
            return Err("the device is zoned; frcache needs one that takes writes anywhere".into());
        }
        Ok(())
    }
}
