//! Cache files.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use crate::device::{Backend, usable_bytes};
use crate::sync::SyncDriver;
use crate::tracker::Driver;
use crate::{Device, Engine, Info, Region, Target};

struct FileBackend {
    file: Arc<File>,
    bytes: u64,
}

pub(crate) fn open(target: &Target, size: Option<u64>) -> Result<Device, String> {
    let created = !std::path::Path::new(&target.name).exists();
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(created)
        .mode(0o600)
        .open(&target.name)
        .map_err(|e| e.to_string())?;
    file.try_lock().map_err(|_| "another process has it")?;
    let found_bytes = file.metadata().map_err(|e| e.to_string())?.len();
    let bytes = usable_bytes(size.unwrap_or(found_bytes), None, 512)?;
    let info = Info {
        name: target.name.clone(),
        engine: Engine::Sync,
        description: format!("pread and pwrite, asked for {}", target.options.engine),
        bytes,
        sector_bytes: 512,
        found_bytes,
        created,
    };
    let backend = FileBackend {
        file: Arc::new(file),
        bytes,
    };
    if created {
        backend.reserve()?;
    }
    Ok(Device::new(info, backend))
}

impl Backend for FileBackend {
    fn driver(&self, _: &[Region]) -> Result<Box<dyn Driver>, String> {
        Ok(Box::new(
            SyncDriver::new(Arc::clone(&self.file)).map_err(|e| e.to_string())?,
        ))
    }

    fn reserve(&self) -> Result<(), String> {
        self.file.set_len(self.bytes).map_err(|e| e.to_string())
    }
}
