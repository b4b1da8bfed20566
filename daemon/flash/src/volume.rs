//! The device as a whole: whose it is, formatting it, and committing checkpoints.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use frcache_engine::{Blocking, Device, Fault, MAX_REQUEST_BYTES};

use crate::checksum::Instance;
use crate::layout::{Layout, PAGE, RECORD, Shape, Side};
use crate::records::{Head, Superblock, VERSION};
use crate::recovery::{self, Checkpoint};
use crate::{Catalog, Claims, Draft, Error, Tier};

/// The most that is read to show that a device is blank.
const BLANK_SCAN_BYTES: u64 = 256 << 20;

/// What was found on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// A checkpoint.
    Warm,
    /// Nothing but zeros. It was formatted.
    Blank,
    /// It was formatted, as the operator asked.
    Formatted,
    /// A cache of another size, block size or number of workers. It was formatted.
    Reshaped(Shape),
    /// A cache with a damaged superblock. It was formatted.
    Damaged,
    /// A cache with no sound checkpoint.
    NoCheckpoint,
}

impl std::fmt::Display for Start {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Warm => write!(f, "restored from a checkpoint"),
            Self::Blank => write!(f, "blank, and now formatted"),
            Self::Formatted => write!(f, "formatted as asked"),
            Self::Reshaped(Shape {
                bytes,
                block_size,
                shards,
            }) => write!(
                f,
                "emptied, as it was laid out for {bytes} bytes, \
                 blocks of {block_size} and {shards} workers"
            ),
            Self::Damaged => write!(f, "emptied, as its superblock was damaged"),
            Self::NoCheckpoint => write!(f, "empty, as it had no sound checkpoint"),
        }
    }
}

/// The device as a whole. Its methods block, so it belongs to a control thread.
///
/// A checkpoint takes four steps:
/// 1. list the files whose cached blocks are known to match their records;
/// 2. pass each of the [`drafts`](Self::drafts) through its [`Tier::begin_checkpoint`];
/// 3. strike from the list the files that have changed meanwhile;
/// 4. [`commit`](Self::commit) the drafts with that list.
///
/// What it then says stays true whatever happens next. A file that changes no longer matches its
/// record, and a slot that is overwritten no longer matches its checksum.
pub struct Volume {
    device: Device,
    pub(crate) io: Blocking,
    pub(crate) layout: Layout,
    pub(crate) instance: Instance,
    start: Start,
    /// The checkpoint that was found, until the tiers are built from it.
    found: Option<Checkpoint>,
    /// The number of the next checkpoint.
    pub(crate) sequence: u64,
}

impl Volume {
    /// Takes over a device that is blank or is frcache's. With `format` it takes any, and empties it.
    pub fn open(device: Device, block_size: u32, shards: u32, format: bool) -> Result<Self, Error> {
        let layout = Layout::new(Shape {
            bytes: device.info().bytes,
            block_size,
            shards,
        })?;
        let mut volume = Self {
            io: Blocking::new(&device)?,
            device,
            layout,
            instance: Instance(RandomState::new().hash_one(SystemTime::now())),
            start: Start::Formatted,
            found: None,
            sequence: 0,
        };
        if !format {
            volume.start = volume.identify()?;
        }
        volume.device.reserve()?;
        if volume.start == Start::Warm {
            volume.found = recovery::latest(&mut volume.io, &layout, volume.instance);
            match &volume.found {
                Some(found) => volume.sequence = found.sequence.wrapping_add(1),
                None => volume.start = Start::NoCheckpoint,
            }
        } else {
            let superblock = Superblock {
                version: VERSION,
                shape: layout.shape,
                instance: volume.instance,
            };
            let written = volume
                .io
                .write(0, &superblock.encode())
                .and_then(|()| volume.io.flush());
            written.map_err(|fault| volume.error("format it", fault))?;
        }
        Ok(volume)
    }

    /// What was found on the device.
    pub fn start(&self) -> Start {
        self.start
    }

    /// The catalog of the checkpoint that was found, until [`tiers`](Self::tiers) is called.
    pub fn catalog(&self) -> Option<&Catalog> {
        self.found.as_ref().map(|found| &found.catalog)
    }

    /// Builds each worker's tier, once. `write_budget` is in bytes a second, for all together.
    pub fn tiers(&mut self, write_budget: u64, claims: &Claims) -> Result<Vec<Tier>, Error> {
        let (found, layout) = (self.found.take(), self.layout);
        let tier = |shard| {
            let contents = recovery::load(
                &mut self.io,
                layout,
                self.instance,
                shard,
                found.as_ref(),
                claims,
            );
            Tier::new(
                &self.device,
                contents,
                write_budget / u64::from(layout.shape.shards),
            )
        };
        (0..layout.shape.shards).map(tier).collect()
    }

    /// Starts a checkpoint, with a draft for each tier in order. The last one must have ended.
    pub fn drafts(&self) -> Vec<Draft> {
        let draft = |shard| Draft {
            sequence: self.sequence,
            shard,
            rows: vec![0; self.layout.segments as usize * RECORD],
            complete: false,
            written_bytes: 0,
        };
        (0..self.layout.shape.shards).map(draft).collect()
    }

    /// Completes a checkpoint, and returns how many bytes all of it wrote. After an error the one
    /// before still stands.
    pub fn commit(&mut self, mut drafts: Vec<Draft>, catalog: &Catalog) -> Result<u64, Error> {
        drafts.retain(|draft| draft.complete && draft.sequence == self.sequence);
        drafts.sort_by_key(|draft| draft.shard);
        if !drafts
            .iter()
            .map(|draft| draft.shard)
            .eq(0..self.layout.shape.shards)
        {
            return Err(Error::Incomplete);
        }
        let mut manifest = Vec::new();
        for draft in &drafts {
            manifest.extend(&draft.rows);
        }
        catalog.encode(self.layout.catalog_bytes, &mut manifest);
        let written = self
            .seal(manifest)
            .map_err(|fault| self.error("write a checkpoint", fault))?;
        Ok(written + drafts.iter().map(|draft| draft.written_bytes).sum::<u64>())
    }

    /// Makes all that was written survive a power cut. Safety does not depend on it.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.io
            .flush()
            .map_err(|fault| self.error("flush it", fault))
    }

    /// Writes a manifest, and then the head that commits it.
    pub(crate) fn seal(&mut self, mut manifest: Vec<u8>) -> Result<u64, Fault> {
        let side = Side::of(self.sequence);
        let (head_offset, offset) = (
            self.layout.head_offset(side),
            self.layout.manifest_offset(side),
        );
        let head = Head {
            sequence: self.sequence,
            manifest_bytes: manifest.len() as u64,
            manifest_sum: self.instance.metadata_sum(offset, &manifest),
        };
        manifest.resize(manifest.len().next_multiple_of(PAGE), 0);
        self.io.write(offset, &manifest)?;
        self.io
            .write(head_offset, &head.encode(self.instance, head_offset))?;
        self.sequence = self.sequence.wrapping_add(1);
        Ok((manifest.len() + PAGE) as u64)
    }

    /// Decides from the superblock what to do with the device, and changes nothing on it.
    fn identify(&mut self) -> Result<Start, Error> {
        let info = self.device.info().clone();
        if info.found_bytes == 0 {
            return Ok(Start::Blank);
        }
        let mut sector = vec![0; info.sector_bytes as usize];
        match self.io.read(0, &mut sector) {
            Ok(()) => {}
            Err(Fault::Short) => return Err(Error::Foreign(info.name)),
            Err(fault) => return Err(self.error("read its first sector", fault)),
        }
        match Superblock::decode(&sector) {
            Some(Superblock {
                version: VERSION,
                shape,
                instance,
            }) if shape == self.layout.shape => {
                self.instance = instance;
                Ok(Start::Warm)
            }
            Some(Superblock {
                version: VERSION,
                shape,
                ..
            }) => Ok(Start::Reshaped(shape)),
            Some(Superblock { version, .. }) => Err(Error::Version {
                device: info.name,
                version,
            }),
            None if Superblock::is_remnant(&sector) => Ok(Start::Damaged),
            None if self.is_blank(info.found_bytes) => Ok(Start::Blank),
            None => Err(Error::Foreign(info.name)),
        }
    }

    fn is_blank(&mut self, len: u64) -> bool {
        let mut buffer = vec![0; MAX_REQUEST_BYTES];
        len <= BLANK_SCAN_BYTES
            && (0..len).step_by(MAX_REQUEST_BYTES).all(|offset| {
                let chunk = &mut buffer[..MAX_REQUEST_BYTES.min((len - offset) as usize)];
                self.io.read(offset, chunk).is_ok() && chunk.iter().all(|&byte| byte == 0)
            })
    }

    fn error(&self, action: &'static str, fault: Fault) -> Error {
        Error::Io {
            device: self.device.info().name.clone(),
            action,
            fault,
        }
    }
}
