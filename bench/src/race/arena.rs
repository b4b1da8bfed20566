//! One file's data, loaded into the store of each peer that is to read it.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use memmap2::{Mmap, MmapOptions};

use super::Contender;
use super::cached::{Handle, room_for};
use super::driver::{Blocking, Driver, Queued};
#[cfg(feature = "foyer")]
use super::in_process::Foyer;
use super::in_process::{HugeCopy, copy};
use super::peer::{Entry, Peer, Store};
use super::uring::Uring;
use super::witness::{Way, Witness};
use crate::daemon::{Daemon, Lab};
use crate::measure::machine;
use crate::scratch::DataFile;
use crate::table::percent;

const TENANT: &str = "bench";

/// The daemon that misses caches this fraction of the data.
const MISS_CACHE_DIVISOR: u64 = 64;
const MIN_CACHE_BYTES: u64 = 64 << 10;

/// All that is set up for races over one file.
pub struct Arena<'a> {
    data: &'a DataFile,
    hits: Option<(Handle, Handle, Daemon)>,
    misses: Option<Missing>,
    map: Option<Mmap>,
    fresh: Option<DataFile>,
    copy: Option<HugeCopy>,
    #[cfg(feature = "foyer")]
    foyer: Option<Foyer>,
    /// What a reader of the figures should know.
    pub notes: Vec<String>,
}

/// A daemon too small for the data.
struct Missing {
    handle: Handle,
    /// A file as large as the cache, which pushes the data out of it.
    filler: (Handle, DataFile),
    daemon: Daemon,
}

/// About how much memory `peers` need for `data_bytes` of data.
pub fn memory_needed(peers: &[Peer], data_bytes: u64) -> u64 {
    let stores: BTreeSet<Store> = peers.iter().map(|peer| peer.store()).collect();
    let each = stores.into_iter().map(|store| match store {
        Store::Daemon => room_for(data_bytes) + data_bytes / 25,
        Store::Device => data_bytes / MISS_CACHE_DIVISOR,
        _ => data_bytes + data_bytes / 50,
    });
    each.sum()
}

impl<'a> Arena<'a> {
    /// Loads `data` wherever `peers` need it.
    pub fn new(lab: &Lab, data: &'a DataFile, peers: &[Peer]) -> Result<Self> {
        let needs = |store| peers.iter().any(|peer| peer.store() == store);
        data.drop_pages()?;
        machine::ensure_memory(memory_needed(peers, data.bytes()))?;
        let mut notes = Vec::new();
        let mut note_pages = |whose: &str, huge: f64| {
            if huge < 0.9 {
                notes.push(format!(
                    "Only {} of {whose} memory is in huge pages.",
                    percent(huge)
                ));
            }
        };

        // Those who want huge pages go first, while memory is least fragmented.
        let hits = needs(Store::Daemon)
            .then(|| load_daemon(lab, data))
            .transpose()?;
        if let Some((.., daemon)) = &hits {
            let dram = daemon.status()?.dram;
            note_pages("the daemon's", dram.huge_bytes as f64 / dram.bytes as f64);
        }
        let copy = needs(Store::HugePages)
            .then(|| HugeCopy::new(data))
            .transpose()?;
        if let Some(copy) = &copy {
            note_pages("the bare copy's", copy.huge_fraction);
        }
        let fresh = needs(Store::FreshPages)
            .then(|| lab.scratch.file("fresh", data.bytes()))
            .transpose()?;
        if needs(Store::RandomPages) {
            data.warm_by_random_reads()?;
        }
        Ok(Self {
            data,
            hits,
            misses: peers
                .contains(&Peer::Miss)
                .then(|| start_missing(lab, data))
                .transpose()?,
            map: peers.contains(&Peer::Mmap).then(|| map(data)).transpose()?,
            fresh,
            copy,
            #[cfg(feature = "foyer")]
            foyer: needs(Store::Foyer).then(|| Foyer::new(data)),
            notes,
        })
    }

    /// `entry`, ready to make reads of `read_bytes`.
    pub fn contender(&self, entry: Entry, read_bytes: u64) -> Result<Contender<'_>> {
        if let (Peer::Miss, Some(missing)) = (entry.peer, &self.misses) {
            // Each miss then has to evict, and none finds what an earlier race left.
            missing.filler.0.read_all()?;
        }
        let drivers = (0..entry.threads)
            .map(|_| self.driver(entry, read_bytes))
            .collect::<Result<_>>()?;
        let witness = match self.frcache(entry.peer) {
            Some((handle, daemon, way)) => Witness::Cache(daemon, vec![&handle.client], way),
            None if entry.peer.store() == Store::Device => Witness::Device,
            None => Witness::Memory,
        };
        Ok(Contender {
            name: entry.to_string(),
            drivers,
            witness,
        })
    }

    fn frcache(&self, peer: Peer) -> Option<(&Handle, &Daemon, Way)> {
        match (peer, &self.hits, &self.misses) {
            (Peer::Direct, Some((direct, _, daemon)), _) => Some((direct, daemon, Way::Direct)),
            (Peer::Ring, Some((_, ring, daemon)), _) => Some((ring, daemon, Way::Ring)),
            (Peer::Miss, _, Some(Missing { handle, daemon, .. })) => {
                Some((handle, daemon, Way::Miss))
            }
            _ => None,
        }
    }

    fn driver(
        &self,
        Entry { peer, depth, .. }: Entry,
        read_bytes: u64,
    ) -> Result<Box<dyn Driver + '_>> {
        let unloaded = || format!("the data was not loaded for {peer}");
        let data = match peer {
            Peer::PreadFresh => self.fresh.as_ref().with_context(unloaded)?,
            _ => self.data,
        };
        // A descriptor for each thread, so that the kernel's peers share no reference count.
        let open = || {
            if peer.store() == Store::Device {
                data.open_direct()
            } else {
                data.open()
            }
        };
        let from_memory = |bytes: Option<_>| {
            let bytes = bytes.with_context(unloaded)?;
            Blocking::boxed(read_bytes, data.content(), move |buffer, offset| {
                copy(bytes, buffer, offset)
            })
        };
        match peer {
            Peer::Direct | Peer::Ring | Peer::Miss => self
                .frcache(peer)
                .with_context(unloaded)?
                .0
                .driver(read_bytes, depth),
            Peer::Pread | Peer::PreadFresh | Peer::ODirect => {
                let file = open()?;
                Blocking::boxed(read_bytes, data.content(), move |buffer, offset| {
                    file.read_at(buffer, offset)
                })
            }
            Peer::Uring | Peer::UringODirect => {
                let burst = if peer == Peer::Uring {
                    depth
                } else {
                    depth / 4
                };
                Ok(Box::new(Queued::new(
                    Uring::new(&open()?, depth)?,
                    depth,
                    burst,
                    read_bytes,
                    data.content(),
                )?))
            }
            Peer::Mmap => from_memory(self.map.as_deref()),
            Peer::Copy => from_memory(self.copy.as_ref().map(HugeCopy::bytes)),
            #[cfg(feature = "foyer")]
            Peer::Foyer => {
                let foyer = self.foyer.as_ref().with_context(unloaded)?;
                Blocking::boxed(read_bytes, data.content(), |buffer, offset| {
                    foyer.read_at(buffer, offset)
                })
            }
            #[cfg(not(feature = "foyer"))]
            Peer::Foyer => from_memory(None),
        }
    }
}

/// A daemon that has all of `data`, with a direct client and one on the ring, of the same tenant.
fn load_daemon(lab: &Lab, data: &DataFile) -> Result<(Handle, Handle, Daemon)> {
    let daemon = lab.daemon(room_for(data.bytes()), &[])?;
    let [direct, ring] =
        [Way::Direct, Way::Ring].map(|way| Handle::open(&daemon, TENANT, way, data));
    let (direct, ring) = (direct?, ring?);
    ring.read_all()?;
    // A second pass maps every frame into this process.
    direct.read_all()?;
    // Without O_DIRECT, the daemon's reads have been through the page cache.
    data.drop_pages()?;
    Ok((direct, ring, daemon))
}

fn start_missing(lab: &Lab, data: &DataFile) -> Result<Missing> {
    let dram_bytes = (data.bytes() / MISS_CACHE_DIVISOR).max(MIN_CACHE_BYTES);
    let daemon = lab.daemon(dram_bytes, &["--replacement", "lru"])?;
    let filler = lab.scratch.file("filler", dram_bytes)?;
    Ok(Missing {
        handle: Handle::open(&daemon, TENANT, Way::Miss, data)?,
        filler: (Handle::open(&daemon, TENANT, Way::Miss, &filler)?, filler),
        daemon,
    })
}

fn map(data: &DataFile) -> Result<Mmap> {
    // SAFETY: the file is our own scratch file, which nothing changes once it is written.
    Ok(unsafe { MmapOptions::new().populate().map(&data.open()?) }?)
}
