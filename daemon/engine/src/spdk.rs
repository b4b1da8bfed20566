//! SPDK's user-space NVMe driver, with a queue pair for each queue.

use std::ptr;
use std::sync::Arc;

use frcache_spdk::{Controller, DmaBuffer, Mapping, QueuePair, Status, TransportId};

use crate::device::{Backend, usable_bytes};
use crate::nvme::Namespace;
use crate::tracker::{Driver, Outcome, Piece};
use crate::{DEPTH, Device, Engine, Fault, Info, MAX_REQUEST_BYTES, Op, Region, Target, Wake};

/// Each slot's share of SPDK's memory, for buffers that the controller cannot reach: 8 MiB a queue.
const BOUNCE_BYTES: usize = 64 << 10;

pub(crate) fn open(target: &Target, id: &TransportId, size: Option<u64>) -> Result<Device, String> {
    let controller =
        Controller::attach(id, &target.options.spdk_libraries).map_err(|e| e.to_string())?;
    let namespace = controller.namespace();
    let info = Info {
        name: target.name.clone(),
        engine: Engine::Spdk,
        description: format!(
            "SPDK over {} on namespace {} of {}",
            id.transport(),
            namespace.id,
            namespace.model
        ),
        bytes: usable_bytes(namespace.bytes, size, namespace.sector_bytes)?,
        sector_bytes: namespace.sector_bytes,
        found_bytes: namespace.bytes,
        created: false,
    };
    Ok(Device::new(info, controller))
}

impl Backend for Arc<Controller> {
    fn driver(&self, regions: &[Region]) -> Result<Box<dyn Driver>, String> {
        // SAFETY: a region stays in place for as long as the queue lives, which holds the mapping.
        let map = |region: &Region| unsafe {
            Mapping::new(self, region.address..region.address + region.len)
        };
        let mappings: Vec<_> = regions.iter().filter_map(map).collect();
        let bounce_buffers = if self.reaches_all_memory() { 0 } else { DEPTH };
        let bounce: Result<_, _> = (0..bounce_buffers)
            .map(|_| DmaBuffer::new(self, BOUNCE_BYTES))
            .collect();
        let namespace = self.namespace();
        Ok(Box::new(SpdkDriver {
            pair: QueuePair::new(self, DEPTH).map_err(|error| error.to_string())?,
            namespace: Namespace {
                id: namespace.id,
                sector_bytes: namespace.sector_bytes,
            },
            max_bytes: 1
                << (namespace.max_transfer_bytes as usize)
                    .clamp(4096, MAX_REQUEST_BYTES)
                    .ilog2(),
            mappings,
            bounce: bounce.map_err(|error| error.to_string())?,
            sent: [Sent::default(); DEPTH],
            needs_kick: false,
        }))
    }
}

#[derive(Clone, Copy, Default)]
struct Sent {
    len: usize,
    /// Where a read through the bounce buffer belongs.
    copy_to: Option<usize>,
}

struct SpdkDriver {
    /// First, so that its commands end before the memory below goes.
    pair: QueuePair,
    namespace: Namespace,
    max_bytes: usize,
    mappings: Vec<Arc<Mapping>>,
    /// One for each slot, or none if the controller reaches all memory.
    bounce: Vec<DmaBuffer>,
    sent: [Sent; DEPTH],
    needs_kick: bool,
}

impl Driver for SpdkDriver {
    unsafe fn start(&mut self, mut piece: Piece) {
        piece.len = piece.len.min(self.max_bytes);
        let memory = piece.address..piece.address + piece.len;
        let direct =
            piece.op == Op::Flush || self.mappings.iter().any(|mapping| mapping.covers(&memory));
        let (mut buffer, mut copy_to) = (piece.address as *mut u8, None);
        if let Some(bounce) = self.bounce.get(piece.slot).filter(|_| !direct) {
            piece.len = piece.len.min(BOUNCE_BYTES);
            match piece.op {
                // SAFETY: the piece's memory is lent to us, and the slot's bounce buffer is idle.
                Op::Write => unsafe { ptr::copy_nonoverlapping(buffer, bounce.start(), piece.len) },
                _ => copy_to = Some(piece.address),
            }
            buffer = bounce.start();
        }
        self.sent[piece.slot] = Sent {
            len: piece.len,
            copy_to,
        };
        self.needs_kick = true;
        // SAFETY: slots in flight are distinct, and the buffer is reachable and ours until it ends.
        unsafe {
            self.pair.submit(
                piece.slot,
                self.namespace.command(piece),
                buffer,
                piece.len as u32,
            )
        }
    }

    fn kick(&mut self) {
        if std::mem::take(&mut self.needs_kick) {
            self.pair.advance();
        }
    }

    fn reap(&mut self, outcomes: &mut Vec<Outcome>) {
        self.pair.poll(|slot, status| {
            let Sent { len, copy_to } = self.sent[slot];
            if let (Status::Done, Some(address)) = (status, copy_to) {
                // SAFETY: the read has ended, and its memory is ours until this is reported.
                unsafe {
                    ptr::copy_nonoverlapping(self.bounce[slot].start(), address as *mut u8, len)
                }
            }
            let moved = match status {
                Status::Done => Ok(len),
                Status::Failed(code) => Err(Fault::Nvme(code)),
                Status::Lost => Err(Fault::Gone),
            };
            outcomes.push((slot, moved));
        });
    }

    fn wake(&self) -> Wake<'_> {
        Wake::Poll
    }

    fn description(&self) -> &str {
        match (self.bounce.is_empty(), self.mappings.is_empty()) {
            (true, _) => "polled, no bounce buffers",
            (false, false) => "polled, buffers mapped in the IOMMU",
            (false, true) => "polled, bounce buffers",
        }
    }
}
