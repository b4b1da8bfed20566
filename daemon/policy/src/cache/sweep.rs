//! A pass over every frame, a few at a time, after a change of pins or of the plan.

use super::Cache;
use crate::nodes::Node;
use crate::{FrameId, Observer, TenantId};

/// The work of one step, in which looking at a frame counts one.
const STEP: u32 = 1024;

#[derive(Default)]
pub(super) struct Sweep {
    next: u32,
    /// How many frames it has still to visit.
    left: u32,
}

impl Cache {
    /// Has every holding reviewed once more.
    pub(super) fn request_sweep(&mut self) {
        self.sweep.left = self.blocks.frames();
    }

    /// Takes one step, and returns true if there is further to go.
    pub(super) fn sweep(&mut self, obs: &mut impl Observer) -> bool {
        let mut work = 0;
        while self.sweep.left > 0 && work < STEP {
            work += 1 + self.review(FrameId(self.sweep.next), obs);
            self.sweep.next = (self.sweep.next + 1) % self.blocks.frames();
            self.sweep.left -= 1;
        }
        self.sweep.left > 0
    }

    /// Returns the work done.
    fn review(&mut self, frame: FrameId, obs: &mut impl Observer) -> u32 {
        let spare = self.key_of(frame).is_some_and(|key| self.is_spare(key));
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
