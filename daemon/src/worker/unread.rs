//! How the first read of a block that was read ahead is counted. It looks like a hit, but a device
//! was read for it, or a delay was served.

use foldhash::HashMap;
use frcache_policy::{FrameId, TenantId};

use super::counters::Served;

/// Past so many, the blocks that were joined ahead are forgotten, and their reads count as hits.
/// Those that nobody goes on to read would otherwise pile up.
const MAX_JOINED: usize = 1 << 16;

pub(super) struct Unread {
    /// A bit for each frame that was filled ahead and that nobody has asked for yet.
    filled: Vec<u64>,
    /// Of those, the ones that were read from flash.
    from_flash: Vec<u64>,
    /// The holdings that were joined ahead, with the part of a miss that each was delayed by.
    joined: HashMap<(TenantId, FrameId), f64>,
}

#[inline]
fn place(frame: FrameId) -> (usize, u64) {
    (frame.index() / 64, 1 << (frame.0 % 64))
}

impl Unread {
    pub fn new(frames: usize) -> Self {
        Self {
            filled: vec![0; frames.div_ceil(64)],
            from_flash: vec![0; frames.div_ceil(64)],
            joined: HashMap::default(),
        }
    }

    pub fn mark_filled(&mut self, frame: FrameId, served: Served) {
        let (word, bit) = place(frame);
        self.filled[word] |= bit;
        self.from_flash[word] &= !bit;
        if served == Served::Flash {
            self.from_flash[word] |= bit;
        }
    }

    pub fn mark_joined(&mut self, tenant: TenantId, frame: FrameId, fraction: f64) {
        if self.joined.len() == MAX_JOINED {
            self.joined.clear();
        }
        self.joined.insert((tenant, frame), fraction);
    }

    /// Says how a holder's read is counted, and clears the mark that says so.
    #[inline]
    pub fn take(&mut self, tenant: TenantId, frame: FrameId) -> Served {
        match self.take_joined(tenant, frame) {
            Some(fraction) => Served::Delayed(fraction),
            None => self.take_filled(frame),
        }
    }

    #[cfg(test)]
    pub fn has_joined(&self, tenant: TenantId) -> bool {
        self.joined.keys().any(|holding| holding.0 == tenant)
    }

    #[inline]
    pub fn take_joined(&mut self, tenant: TenantId, frame: FrameId) -> Option<f64> {
        if self.joined.is_empty() {
            return None;
        }
        self.joined.remove(&(tenant, frame))
    }

    /// The frame's number may come from a client's log, and so be anything.
    #[inline]
    pub fn take_filled(&mut self, frame: FrameId) -> Served {
        let (word, bit) = place(frame);
        match self.filled.get_mut(word).filter(|bits| **bits & bit != 0) {
            None => return Served::Hit,
            Some(bits) => *bits &= !bit,
        }
        if self.from_flash[word] & bit == 0 {
            Served::Miss
        } else {
            Served::Flash
        }
    }
}
