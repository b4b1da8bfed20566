//! A device in memory that misbehaves on demand. One seed and one order of calls give one history.
//!
//! A transfer happens when its completion is polled, not when it is submitted, so a caller that
//! touches a buffer in flight, or counts on an order, is found out.

use std::ops::Range;
use std::slice;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::device::Backend;
use crate::tracker::{Driver, Outcome, Piece};
use crate::{DEPTH, Device, Engine, Fault, Info, Op, Region, Wake};

/// How a [`Disk`] misbehaves. Chances are from 0 to 1, for each transfer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// A read fails with `EIO`, leaving noise in its buffer.
    pub read_error: f64,
    /// A write fails with `EIO`, having stored some of its sectors.
    pub write_error: f64,
    /// A flush fails with `EIO`.
    pub flush_error: f64,
    /// A read stops early. The queue goes on from there, or reports [`Fault::Short`].
    pub short_read: f64,
    /// A read succeeds with one bit flipped.
    pub corrupt_read: f64,
    /// A transfer waits up to this many polls, and so overtakes or is overtaken.
    pub max_delay_polls: u32,
    /// Every transfer ends in [`Fault::Gone`].
    pub gone: bool,
}

/// Transfers that a [`Disk`] has carried out, well or not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Reads.
    pub reads: u64,
    /// Writes.
    pub writes: u64,
    /// Flushes.
    pub flushes: u64,
    /// The length of all the writes.
    pub written_bytes: u64,
}

struct State {
    bytes: Vec<u8>,
    sector_bytes: usize,
    /// The offset and former contents of each write that no flush has covered, oldest first.
    unflushed: Vec<(usize, Vec<u8>)>,
    /// How many writes came before those.
    flushed_writes: usize,
    /// Grows at each power cut, which ends the devices opened before it.
    boot: u64,
    cut_in: Option<u64>,
    faults: Faults,
    counts: Counts,
    rng: fastrand::Rng,
}

/// The medium, which outlives the devices opened on it. Clones share it.
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    /// A zeroed disk with no faults.
    pub fn new(bytes: usize, sector_bytes: u32, seed: u64) -> Self {
        assert!(sector_bytes.is_power_of_two() && bytes.is_multiple_of(sector_bytes as usize));
        Self(Arc::new(Mutex::new(State {
            bytes: vec![0; bytes],
            sector_bytes: sector_bytes as usize,
            unflushed: Vec::new(),
            flushed_writes: 0,
            boot: 0,
            cut_in: None,
            faults: Faults::default(),
            counts: Counts::default(),
            rng: fastrand::Rng::with_seed(seed),
        })))
    }

    /// Opens it, until the next power cut. It counts as just created if it was never written.
    pub fn open(&self) -> Device {
        let state = self.lock();
        let bytes = state.bytes.len() as u64;
        let created = state.counts.writes == 0 && state.bytes.iter().all(|&byte| byte == 0);
        let info = Info {
            name: "memory".into(),
            engine: Engine::Sync,
            description: "a simulated disk in memory".into(),
            bytes,
            sector_bytes: state.sector_bytes as u32,
            found_bytes: if created { 0 } else { bytes },
            created,
        };
        Device::new(
            info,
            Opened {
                disk: self.clone(),
                boot: state.boot,
            },
        )
    }

    /// Replaces the faults, for transfers already in flight too.
    pub fn set_faults(&self, faults: Faults) {
        self.lock().faults = faults;
    }

    /// Lets `look` read or damage the contents.
    pub fn with_bytes<T>(&self, look: impl FnOnce(&mut [u8]) -> T) -> T {
        look(&mut self.lock().bytes)
    }

    /// What it has done so far.
    pub fn counts(&self) -> Counts {
        self.lock().counts
    }

    /// Cuts the power. Each sector written since the last flush keeps any one of the contents that
    /// it has had since, and every device open now is gone for good.
    pub fn cut_power(&self) {
        self.lock().cut_power();
    }

    /// Lets this many more writes and flushes succeed, and cuts the power during the next.
    pub fn cut_power_after(&self, writes_and_flushes: u64) {
        self.lock().cut_in = Some(writes_and_flushes);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.f64() < chance
    }

    fn cut_power(&mut self) {
        self.flushed_writes += self.unflushed.len();
        while let Some((offset, former)) = self.unflushed.pop() {
            // Whole writes kept or lost are as telling as torn ones, and rare by chance alone.
            let loss = [0.0, 0.5, 1.0][self.rng.usize(..3)];
            for (index, sector) in former.chunks(self.sector_bytes).enumerate() {
                if self.happens(loss) {
                    self.bytes[offset + index * sector.len()..][..sector.len()]
                        .copy_from_slice(sector);
                }
            }
        }
        self.boot += 1;
        self.cut_in = None;
    }

    fn read(&mut self, range: Range<usize>, buffer: &mut [u8]) -> Result<usize, Fault> {
        self.counts.reads += 1;
        if self.happens(self.faults.read_error) {
            self.rng.fill(buffer);
            return Err(Fault::Os(libc::EIO));
        }
        let short = self.happens(self.faults.short_read);
        let len = if short {
            self.rng.usize(..buffer.len())
        } else {
            buffer.len()
        };
        buffer[..len].copy_from_slice(&self.bytes[range][..len]);
        if len > 0 && self.happens(self.faults.corrupt_read) {
            buffer[self.rng.usize(..len)] ^= 1 << self.rng.u8(..8);
        }
        Ok(len)
    }

    fn write(&mut self, range: Range<usize>, buffer: &[u8]) -> Result<usize, Fault> {
        self.counts.writes += 1;
        self.counts.written_bytes += buffer.len() as u64;
        self.unflushed
            .push((range.start, self.bytes[range.clone()].to_vec()));
        let fails = self.happens(self.faults.write_error);
        let stored = if fails {
            self.rng.usize(..=buffer.len())
        } else {
            buffer.len()
        };
        let stored = stored - stored % self.sector_bytes;
        self.bytes[range][..stored].copy_from_slice(&buffer[..stored]);
        if fails {
            Err(Fault::Os(libc::EIO))
        } else {
            Ok(stored)
        }
    }

    fn flush(&mut self, writes_before: usize) -> Result<usize, Fault> {
        self.counts.flushes += 1;
        if self.happens(self.faults.flush_error) {
            return Err(Fault::Os(libc::EIO));
        }
        let covered = writes_before.saturating_sub(self.flushed_writes);
        self.unflushed.drain(..covered);
        self.flushed_writes += covered;
        Ok(0)
    }

    fn transfer(&mut self, pending: &Pending, boot: u64) -> Result<usize, Fault> {
        let Piece {
            op,
            offset,
            address,
            len,
            ..
        } = pending.piece;
        if self.faults.gone || self.boot != boot {
            return Err(Fault::Gone);
        }
        let range = offset as usize..offset as usize + len;
        let cut = op != Op::Read && self.cut_in == Some(0);
        let moved = match op {
            Op::Read => {
                // SAFETY: `start` was lent the piece's memory until its outcome is reported.
                let buffer = unsafe { slice::from_raw_parts_mut(address as _, len) };
                return self.read(range, buffer);
            }
            // SAFETY: as above.
            Op::Write => self.write(range, unsafe { slice::from_raw_parts(address as _, len) }),
            Op::Flush if cut => Err(Fault::Gone),
            Op::Flush => self.flush(pending.writes_before),
        };
        if cut {
            self.cut_power();
            return Err(Fault::Gone);
        }
        self.cut_in = self.cut_in.map(|left| left - 1);
        moved
    }
}

#[derive(Clone)]
struct Opened {
    disk: Disk,
    boot: u64,
}

impl Backend for Opened {
    fn driver(&self, _: &[Region]) -> Result<Box<dyn Driver>, String> {
        Ok(Box::new(MemoryDriver {
            opened: self.clone(),
            pending: Vec::with_capacity(DEPTH),
        }))
    }
}

struct Pending {
    piece: Piece,
    polls_left: u32,
    writes_before: usize,
}

struct MemoryDriver {
    opened: Opened,
    pending: Vec<Pending>,
}

impl Driver for MemoryDriver {
    unsafe fn start(&mut self, piece: Piece) {
        let state = &mut *self.opened.disk.lock();
        self.pending.push(Pending {
            piece,
            polls_left: state.rng.u32(..=state.faults.max_delay_polls),
            writes_before: state.flushed_writes + state.unflushed.len(),
        });
    }

    fn kick(&mut self) {}

    fn reap(&mut self, outcomes: &mut Vec<Outcome>) {
        let mut state = self.opened.disk.lock();
        self.pending.retain_mut(|pending| {
            let waits = pending.polls_left > 0;
            if waits {
                pending.polls_left -= 1;
            } else {
                outcomes.push((
                    pending.piece.slot,
                    state.transfer(pending, self.opened.boot),
                ));
            }
            waits
        });
    }

    fn wake(&self) -> Wake<'_> {
        Wake::Poll
    }

    fn description(&self) -> &str {
        "simulated"
    }
}
