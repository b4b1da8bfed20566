//! A pass over every frame, a few at a time, for changes that concern more blocks than one call
//! may visit.

use super::Cache;
use crate::index::Map;
use crate::nodes::Node;
use crate::{FileId, FrameId, Observer, TenantId};

/// The work of one step, in which looking at a frame counts one.
const STEP: u32 = 1024;
/// What it counts to change a holding.
const CHANGE: u32 = 16;

/// Positions count frames visited, and go on rising from one pass to the next.
pub(super) struct Sweep {
    frames: u64,
    position: u64,
    /// It rests when it gets here.
    end: u64,
    /// It reviews pins and the plan until it gets here.
    review_end: u64,
    /// Forgotten files, each with the position by which all its blocks will have been seen.
    forgotten: Map<FileId, u64>,
}

impl Sweep {
    pub fn new(frames: u32) -> Self {
        Self {
            frames: u64::from(frames),
            position: 0,
            end: 0,
            review_end: 0,
            forgotten: Map::default(),
        }
    }

    /// Has every holding reviewed once more.
    pub fn request(&mut self) {
        self.end = self.position + self.frames;
        self.review_end = self.end;
    }

    pub fn forget(&mut self, file: FileId) {
        self.end = self.position + self.frames;
        self.forgotten.insert(file, self.end);
    }

    #[inline]
    pub fn is_forgetting(&self, file: FileId) -> bool {
        !self.forgotten.is_empty()
            && self
                .forgotten
                .get(&file)
                .is_some_and(|&end| end > self.position)
    }
}

impl Cache {
    /// Takes one step, and returns true if there is further to go.
    pub(super) fn sweep(&mut self, obs: &mut impl Observer) -> bool {
        let mut work = 0;
        let mut frame = FrameId((self.sweep.position % self.sweep.frames.max(1)) as u32);
        while self.sweep.position < self.sweep.end && work < STEP {
            work += 1 + self.visit(frame, obs);
            self.sweep.position += 1;
            frame.0 += 1;
            if frame.0 == self.blocks.frames() || self.sweep.position == self.sweep.end {
                frame.0 = 0;
                self.sweep
                    .forgotten
                    .retain(|_, end| *end > self.sweep.position);
            }
        }
        self.sweep.position < self.sweep.end
    }

    /// Returns the work done.
    #[inline]
    fn visit(&mut self, frame: FrameId, obs: &mut impl Observer) -> u32 {
        let Some(key) = self.key_of(frame) else {
            return 0;
        };
        if self.sweep.is_forgetting(key.file()) {
            let holders = self.blocks.holder_count(frame);
            self.remove(frame, obs);
            obs.dropped(key, frame);
            return CHANGE * (1 + u32::from(holders));
        }
        if self.sweep.position >= self.sweep.review_end {
            return 0;
        }
        let spare = self.is_spare(key);
        let (mut work, mut next) = (0, self.blocks.holdings(frame).next());
        while let Some(id) = next {
            next = self.blocks.next_holding(id);
            let t = TenantId(self.blocks.nodes[id].tenant);
            self.tenants[t].holdings.review(&mut self.blocks.nodes, id);
            self.ranking.mark(t);
            work += 2;
            if spare && !self.blocks.nodes[id].has(Node::PINNED) {
                work += self.push_out(id, None, obs);
            }
        }
        work
    }
}
