//! Cache files and block devices: claiming, creating, and choosing between io_uring and the fallback.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{Whence, geteuid, lseek};

use crate::block::{Attributes, Claim};
use crate::device::{Backend, is_busy, once_free, usable_bytes};
use crate::ring::RingDriver;
use crate::sync::SyncDriver;
use crate::tracker::Driver;
use crate::uring::{self, ReadWrite};
use crate::{Device, Engine, Info, Region, Target};

/// Suits every disk, and keeps a write from sharing a file system's block with another.
const FILE_SECTOR_BYTES: u32 = 4096;

/// A file or a block device that this process alone has.
struct Held {
    file: Arc<File>,
    is_file: bool,
    created: bool,
    bytes: u64,
    found_bytes: u64,
    sector_bytes: u32,
    disk: Attributes,
}

struct FileBackend {
    held: Held,
    engine: Engine,
}

pub(crate) fn open(target: &Target, size: Option<u64>) -> Result<Device, String> {
    let path = Path::new(&target.name);
    let held = match fs::metadata(path) {
        Ok(found) if found.is_file() => Held::existing_file(path, size)?,
        Ok(found) if found.file_type().is_block_device() => {
            Held::block_device(path, found.rdev(), size)?
        }
        Ok(found) if found.is_dir() => return Err("is a directory; name a file in it".into()),
        Ok(_) => return Err("is neither a file nor a block device".into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Held::new_file(path, size)?,
        Err(error) => return Err(format!("cannot open it: {error}")),
    };
    let created = held.created;
    held.into_device(target).inspect_err(|_| {
        if created {
            _ = fs::remove_file(path);
        }
    })
}

/// Keeps other daemons off a file or a character device.
pub(crate) fn lock(file: &File) -> Result<(), String> {
    once_free(|| Ok(file.try_lock()?)).map_err(|error| match is_busy(&error) {
        true => "another daemon has it; stop that one first".into(),
        false => format!("cannot lock it: {error}"),
    })
}

impl Held {
    fn block_device(path: &Path, device: libc::dev_t, size: Option<u64>) -> Result<Self, String> {
        let disk = Attributes(device);
        disk.check_writable()?;
        let Claim {
            file,
            bytes: found_bytes,
            sector_bytes,
        } = Claim::new(path, true)?;
        let bytes = usable_bytes(found_bytes, size, sector_bytes)?;
        Ok(Self {
            file: file.into(),
            is_file: false,
            created: false,
            bytes,
            found_bytes,
            sector_bytes,
            disk,
        })
    }

    fn existing_file(path: &Path, size: Option<u64>) -> Result<Self, String> {
        let file = OpenOptions::new().read(true).write(true).open(path);
        Self::file(
            file.map_err(|error| format!("cannot open it: {error}"))?,
            size,
            false,
        )
    }

    fn new_file(path: &Path, size: Option<u64>) -> Result<Self, String> {
        // A mistyped device must not become a file that fills the memory behind /dev.
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            return Err("there is no such device".into());
        }
        if path.is_symlink() {
            return Err("is a link to something that does not exist".into());
        }
        let size = size.ok_or("does not exist; give --flash-size to create it")?;
        let bytes = usable_bytes(size, None, FILE_SECTOR_BYTES)?;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        Self::file(
            file.map_err(|error| format!("cannot create it: {error}"))?,
            Some(bytes),
            true,
        )
    }

    fn file(file: File, size: Option<u64>, created: bool) -> Result<Self, String> {
        lock(&file)?;
        let found = file
            .metadata()
            .map_err(|error| format!("cannot measure it: {error}"))?;
        let blank = lseek(&file, 0, Whence::SeekData) == Err(Errno::ENXIO);
        Ok(Self {
            file: file.into(),
            is_file: true,
            created,
            bytes: usable_bytes(size.unwrap_or(found.len()), None, FILE_SECTOR_BYTES)?,
            found_bytes: if blank { 0 } else { found.len() },
            sector_bytes: FILE_SECTOR_BYTES,
            disk: Attributes(found.dev()),
        })
    }

    fn into_device(self, target: &Target) -> Result<Device, String> {
        let direct = fcntl(&*self.file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok();
        let obstacle = || match direct {
            true => uring::check()
                .err()
                .map(|error| format!("io_uring is not available: {error}")),
            false => Some("the file system has no O_DIRECT".to_owned()),
        };
        let what = if self.is_file {
            "a file"
        } else {
            "a block device"
        };
        let how = if direct {
            "with O_DIRECT"
        } else {
            "through the page cache"
        };
        let plain = format!("pread and pwrite {how} on {what}");
        let (engine, description) = match (target.options.engine, obstacle()) {
            (Engine::Sync, _) => (Engine::Sync, plain),
            (_, None) => (Engine::Uring, format!("io_uring {how} on {what}")),
            (Engine::Auto, Some(why)) => (Engine::Sync, format!("{plain}, as a fallback: {why}")),
            (_, Some(why)) => return Err(format!("{why}; use --flash-engine sync")),
        };
        let Self {
            bytes,
            sector_bytes,
            found_bytes,
            created,
            ..
        } = self;
        let name = target.name.clone();
        let info = Info {
            name,
            engine,
            description,
            bytes,
            sector_bytes,
            found_bytes,
            created,
        };
        let backend = FileBackend { held: self, engine };
        if created {
            backend.reserve()?;
        }
        Ok(Device::new(info, backend))
    }

    fn reserve_file(&self) -> io::Result<()> {
        let (file, bytes) = (&*self.file, self.bytes);
        let found = file.metadata()?;
        // Its owner could read every tenant's blocks. A new file is ours even if NFS renames us.
        if !self.created && found.uid() != geteuid().as_raw() {
            let owner = found.uid();
            return Err(io::Error::other(format!(
                "user {owner} owns it; give it to the daemon's user"
            )));
        }
        // Checked first, because a failed `fallocate` fills the disk and keeps what it took.
        let space = fstatvfs(file)?;
        let free = space
            .blocks_available()
            .saturating_mul(space.fragment_size());
        if space.blocks() > 0 && bytes.saturating_sub(found.blocks() * 512) > free {
            return Err(io::Error::other(format!(
                "only {free} are free; lower --flash-size"
            )));
        }
        if found.mode() & 0o7777 != 0o600 {
            file.set_permissions(Permissions::from_mode(0o600))?;
        }
        if found.len() != bytes {
            file.set_len(bytes)?;
        }
        loop {
            match fallocate(file, FallocateFlags::empty(), 0, bytes as libc::off_t) {
                Err(Errno::EINTR) => {}
                Ok(()) | Err(Errno::EOPNOTSUPP) => return Ok(()),
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

impl Backend for FileBackend {
    fn driver(&self, regions: &[Region]) -> Result<Box<dyn Driver>, String> {
        let Held {
            file,
            disk,
            sector_bytes,
            ..
        } = &self.held;
        if self.engine == Engine::Sync {
            let driver = SyncDriver::new(Arc::clone(file))
                .map_err(|error| format!("cannot start threads: {error}"))?;
            return Ok(Box::new(driver));
        }
        let polled = disk.can_poll().then_some(*sector_bytes);
        Ok(Box::new(RingDriver::new(
            ReadWrite::of(file),
            file,
            regions,
            polled,
        )?))
    }

    fn reserve(&self) -> Result<(), String> {
        if !self.held.is_file {
            return Ok(());
        }
        let bytes = self.held.bytes;
        self.held
            .reserve_file()
            .map_err(|error| format!("cannot reserve {bytes} bytes: {error}"))
    }
}
