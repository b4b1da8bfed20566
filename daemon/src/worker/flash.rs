//! A worker's flash tier: blocks go to it as they leave DRAM, and fills read it before the origin.

use std::collections::VecDeque;

use crossbeam_channel::Sender;
use frcache_flash::{Draft, Read, Tier};
use frcache_operator::FlashStatus;
use frcache_policy::{BlockKey, FileId, FrameId, TenantId};

use super::Worker;
use super::cost::Speed;
use super::devices::FLASH;

/// The number of the bell that the flash device rings, which is no connection's.
pub(super) const BELL: u64 = u64::MAX - 1;

/// How much of DRAM one step saves at a clean stop.
const SAVE_BYTES: usize = 256 << 10;

/// One block of a fill.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub fill: usize,
    pub place: usize,
}

impl Piece {
    fn token(self) -> u64 {
        (self.fill as u64) << 32 | self.place as u64
    }

    fn of(token: u64) -> Self {
        Self {
            fill: (token >> 32) as usize,
            place: token as u32 as usize,
        }
    }
}

pub(super) struct Flash {
    tier: Tier,
    /// The time of the worker's step, which the policy does not pass to its observer.
    now_ns: u64,
    /// When the tier needs a poll, if its bell does not ring before.
    due_ns: u64,
    /// The reads that the tier has not been asked for yet.
    wanted: VecDeque<(Piece, BlockKey)>,
    reading: usize,
    /// The tenant that brought each frame's block in. It pays if the block has no holder left.
    readers: Vec<TenantId>,
    checkpoint: Option<Sender<Draft>>,
    /// The next frame to save, and who waits for the last.
    saving: Option<(u32, Sender<()>)>,
    failure_logged: bool,
}

impl Flash {
    pub fn contains(&self, key: BlockKey) -> bool {
        self.tier.contains(key)
    }

    pub fn want(&mut self, piece: Piece, key: BlockKey) {
        self.wanted.push_back((piece, key));
        self.due_ns = 0;
    }

    pub fn note_reader(&mut self, frame: FrameId, tenant: TenantId) {
        self.readers[frame.index()] = tenant;
    }

    pub fn offer(
        &mut self,
        key: BlockKey,
        frame: FrameId,
        bytes: &[u8],
        holder: Option<TenantId>,
        reused: bool,
    ) {
        let tenant = holder.unwrap_or(self.readers[frame.index()]);
        self.tier.offer(tenant, key, bytes, reused, self.now_ns);
        self.due_ns = 0;
    }

    pub fn invalidate(&mut self, key: BlockKey) {
        self.tier.invalidate(key);
    }

    pub fn retire(&mut self, file: FileId) {
        self.tier.retire(file);
        self.due_ns = 0;
    }
}

/// One worker's tier, and what it has measured of the devices.
pub(crate) struct FlashReport {
    pub status: FlashStatus,
    pub flash: Speed,
    pub origins: Vec<Speed>,
}

impl Worker {
    /// Puts a tier behind this shard. Call it before the first tenant has a client.
    pub fn attach_flash(&mut self, tier: Tier) -> std::io::Result<()> {
        tier.descriptor()
            .map_or(Ok(()), |fd| self.host.watch(fd, BELL))?;
        let capacity = tier.capacity() as u32;
        self.store
            .change(|cache, _| cache.set_flash_capacity(capacity));
        let frames = self.store.shelf.frames.count();
        self.store.shelf.flash = Some(Box::new(Flash {
            tier,
            now_ns: self.now_ns,
            due_ns: 0,
            wanted: VecDeque::with_capacity(frames - self.store.cache().capacity() as usize),
            reading: 0,
            readers: vec![TenantId(0); frames],
            checkpoint: None,
            saving: None,
            failure_logged: false,
        }));
        Ok(())
    }

    /// The tier, if there is one, for the control side to adjust.
    pub fn tier(&mut self) -> Option<&mut Tier> {
        let flash = self.store.shelf.flash.as_mut()?;
        flash.due_ns = 0;
        Some(&mut flash.tier)
    }

    /// Has the tier write its part of a checkpoint, and then send the draft on.
    pub fn checkpoint_flash(&mut self, draft: Draft, then: Sender<Draft>) {
        if let Some(flash) = &mut self.store.shelf.flash {
            flash.tier.begin_checkpoint(draft);
            (flash.checkpoint, flash.due_ns) = (Some(then), 0);
        }
    }

    /// Copies DRAM to flash between reads, and drops `until_done` once all of it is written.
    pub fn save_to_flash(&mut self, until_done: Sender<()>) {
        if let Some(flash) = &mut self.store.shelf.flash {
            (flash.saving, flash.due_ns) = (Some((0, until_done)), 0);
        }
    }

    pub fn flash_report(&self) -> Option<FlashReport> {
        let status = self.store.shelf.flash.as_ref()?.tier.status();
        let (mut flash, mut origins) = (Speed::default(), Vec::new());
        for (device, speed) in self.devices.speeds() {
            if device == FLASH {
                flash = speed;
            } else {
                origins.push(speed);
            }
        }
        Some(FlashReport {
            status,
            flash,
            origins,
        })
    }

    /// The tenant's flash charge and share in this shard, in blocks.
    pub fn flash_account(&self, tenant: TenantId) -> (u64, u64) {
        let tier = self.store.shelf.flash.as_ref().map(|flash| &flash.tier);
        tier.map_or((0, 0), |tier| (tier.charge(tenant), tier.share(tenant)))
    }

    /// Under `elastic` the policy divides flash too. Under the others the weights do.
    pub(super) fn set_flash_targets(&mut self) {
        let (cache, shelf) = self.store.parts();
        if let Some(flash) = &mut shelf.flash {
            for tenant in (0..TenantId::LIMIT as u16).map(TenantId) {
                flash
                    .tier
                    .set_target(tenant, cache.flash_target(tenant).map(u64::from));
            }
        }
    }

    pub(super) fn hear_flash_bell(&mut self) {
        self.flash().due_ns = 0;
    }

    /// In how long the tier needs the worker, if at all.
    #[inline]
    pub(super) fn flash_due_in_ns(&self) -> Option<u64> {
        let due_ns = self.store.shelf.flash.as_ref()?.due_ns;
        (due_ns != u64::MAX).then(|| due_ns.saturating_sub(self.now_ns))
    }

    /// Gives the tier a turn if it needs one. A worker that is awake does not wait for the bell.
    #[inline]
    pub(super) fn poll_flash(&mut self) {
        let Some(flash) = &mut self.store.shelf.flash else {
            return;
        };
        flash.now_ns = self.now_ns;
        if flash.due_ns <= self.now_ns || flash.reading > 0 {
            self.turn_of_flash();
        }
    }

    fn turn_of_flash(&mut self) {
        self.start_flash_reads();
        self.save_some();
        let now_ns = self.now_ns;
        self.flash().tier.poll(now_ns);
        self.take_flash_reads();

        let flash = self.flash();
        if let Some(draft) = flash.tier.finished_checkpoint() {
            // The keeper may have given up waiting.
            drop(flash.checkpoint.take().map(|then| then.send(draft)));
        }
        if !flash.tier.in_service() && !std::mem::replace(&mut flash.failure_logged, true) {
            let FlashStatus { path, fault, .. } = flash.tier.status();
            tracing::error!(
                "flash {path} is out of service, and misses go to their origins: {}",
                fault.unwrap_or_default()
            );
            self.store.change(|cache, _| cache.set_flash_capacity(0));
        }
        let flash = self.flash();
        let more = flash.saving.is_some() || !flash.wanted.is_empty() && flash.tier.can_read();
        flash.due_ns = if more {
            0
        } else {
            flash.tier.deadline_ns().unwrap_or(u64::MAX)
        };
    }

    fn start_flash_reads(&mut self) {
        loop {
            let shelf = &mut self.store.shelf;
            let flash = shelf.flash.as_mut().expect("there is a tier");
            let Some((piece, key)) = flash.wanted.pop_front() else {
                return;
            };
            let bytes = match flash.tier.read(key, piece.token()) {
                Read::Busy => return flash.wanted.push_front((piece, key)),
                Read::Started => {
                    flash.reading += 1;
                    continue;
                }
                Read::Ready(bytes) => Some(bytes),
                Read::Absent => None,
            };
            if self.fills.deliver(piece, bytes, false, &shelf.frames) {
                self.end_flash_fill(piece.fill);
            }
        }
    }

    fn take_flash_reads(&mut self) {
        for taken in 0..self.turn_length() {
            let shelf = &mut self.store.shelf;
            let flash = shelf.flash.as_mut().expect("there is a tier");
            let Some(fetched) = flash.tier.fetched() else {
                return;
            };
            flash.reading -= 1;
            if taken == 0 {
                self.now_ns = self.host.now_ns();
            }
            let piece = Piece::of(fetched.token);
            if self
                .fills
                .deliver(piece, fetched.bytes, true, &shelf.frames)
            {
                self.end_flash_fill(piece.fill);
            }
        }
    }

    fn save_some(&mut self) {
        let (cache, shelf) = self.store.parts();
        let flash = shelf.flash.as_mut().expect("there is a tier");
        let Some((next, _)) = &mut flash.saving else {
            return;
        };
        let count = shelf.frames.count() as u32;
        let end = count.min(*next + SAVE_BYTES.div_ceil(shelf.frames.block_bytes()) as u32);
        for frame in (*next..end).map(FrameId) {
            if let Some(key) = cache
                .key_of(frame)
                .filter(|key| shelf.lists.bind_for_flash(key.file()))
            {
                let tenant = cache
                    .holders(frame)
                    .next()
                    .unwrap_or(flash.readers[frame.index()]);
                // SAFETY: the block is cached, so nothing writes to its frame.
                let bytes = unsafe { shelf.frames.settled(frame, shelf.index.length(frame.0)) };
                if !flash.tier.save(tenant, key, bytes, self.now_ns) {
                    return;
                }
            }
            *next += 1;
        }
        if *next == count {
            flash.tier.drain();
            if flash.tier.is_drained() {
                flash.saving = None;
            }
        }
    }

    fn flash(&mut self) -> &mut Flash {
        self.store.shelf.flash.as_mut().expect("there is a tier")
    }
}
