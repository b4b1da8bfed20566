//! An open device, whichever engine drives it.

use std::os::unix::fs::FileTypeExt;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, fs, io, thread};

use crate::tracker::{Driver, Tracker};
use crate::{Engine, Error, Queue, Region, Target, file, passthrough, spdk};

/// What is known of an open device.
#[derive(Clone, Debug)]
pub struct Info {
    /// The target, as the operator gave it.
    pub name: String,
    /// The engine in use, never [`Engine::Auto`].
    pub engine: Engine,
    /// The engine and the device in a line, for the status. It says so if this is a fallback.
    pub description: String,
    /// The bytes that requests may address: whole sectors.
    pub bytes: u64,
    /// The unit of every request: a power of two from 512 to 4096.
    pub sector_bytes: u32,
    /// The length of the file or device as it was found, or 0 for a file that was never written.
    /// Until [`Device::reserve`], reads past a file's end finish in [`Fault::Short`](crate::Fault::Short).
    pub found_bytes: u64,
    /// Whether [`open`] made the file.
    pub created: bool,
}

/// An engine's part of a [`Device`].
pub(crate) trait Backend: Send + Sync {
    fn driver(&self, regions: &[Region]) -> Result<Box<dyn Driver>, String>;

    fn reserve(&self) -> Result<(), String> {
        Ok(())
    }
}

/// A device that this process alone has, until the last clone and the last queue are dropped.
#[derive(Clone)]
pub struct Device {
    info: Info,
    backend: Arc<dyn Backend>,
}

/// Claims the first `size` bytes of the target, or all of it.
///
/// A missing file is made, with mode 0600, and preallocated. Whatever exists already is left exactly
/// as it is, so that the caller can look at it before calling [`Device::reserve`].
pub fn open(target: &Target, size: Option<u64>) -> Result<Device, Error> {
    let is_character_device =
        || fs::metadata(&target.name).is_ok_and(|m| m.file_type().is_char_device());
    match (&target.transport_id, target.options.engine) {
        (Some(id), _) => spdk::open(target, id, size),
        (None, Engine::Passthrough) => passthrough::open(target, size),
        (None, Engine::Auto) if is_character_device() => passthrough::open(target, size),
        (None, _) => file::open(target, size),
    }
    .map_err(|problem| Error::new(target, problem))
}

impl Device {
    pub(crate) fn new(info: Info, backend: impl Backend + 'static) -> Self {
        Self {
            info,
            backend: Arc::new(backend),
        }
    }

    /// Its size, sector size and description.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Gives an existing cache file its length, its space and mode 0600. Call it once the contents
    /// are known to be frcache's, or are to be formatted. Does nothing to other devices.
    pub fn reserve(&self) -> Result<(), Error> {
        self.backend
            .reserve()
            .map_err(|problem| self.error(problem))
    }

    /// A new queue, which may be made on one thread and used on another.
    pub fn queue(&self, regions: &[Region]) -> Result<Box<dyn Queue + Send>, Error> {
        let driver = self
            .backend
            .driver(regions)
            .map_err(|problem| self.error(problem))?;
        Ok(Box::new(Tracker::new(driver, self.clone())))
    }

    pub(crate) fn error(&self, problem: impl ToString) -> Error {
        Error::new(&self.info.name, problem)
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info.fmt(f)
    }
}

/// The whole sectors to use of a device of `capacity` bytes, when the operator asked for `size`.
pub(crate) fn usable_bytes(capacity: u64, size: Option<u64>, sector: u32) -> Result<u64, String> {
    if !sector.is_power_of_two() || !(512..=4096).contains(&sector) {
        return Err(format!(
            "has sectors of {sector} bytes; frcache needs 512 to 4096"
        ));
    }
    let wanted = size.unwrap_or(capacity);
    if wanted > capacity {
        return Err(format!(
            "holds {capacity} bytes, fewer than the {wanted} asked for; lower --flash-size"
        ));
    }
    match wanted - wanted % u64::from(sector) {
        0 => Err(format!(
            "{wanted} bytes are less than one sector; raise --flash-size"
        )),
        bytes => Ok(bytes),
    }
}

/// Tries again for a while if the device is busy. After a daemon is killed the kernel takes its
/// rings apart in the background, and keeps its claim until their last write has ended.
pub(crate) fn once_free<T>(mut claim: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match claim() {
            Err(error) if is_busy(&error) && start.elapsed() < Duration::from_secs(2) => {
                thread::sleep(Duration::from_millis(5));
            }
            outcome => return outcome,
        }
    }
}

pub(crate) fn is_busy(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::ResourceBusy
    )
}
