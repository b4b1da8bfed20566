//! Segmented LRU: a block is on probation until it is read again.

use super::Policy;
use crate::nodes::{List, NodeId, Nodes};

const PROBATION: u8 = 0;
const PROTECTED: u8 = 1;

pub(crate) struct Slru {
    probation: List,
    protected: List,
    protected_len: u32,
    len: u32,
    share: u32,
}

impl Slru {
    pub fn new(nodes: &mut Nodes) -> Self {
        Self {
            probation: nodes.new_list(),
            protected: nodes.new_list(),
            protected_len: 0,
            len: 0,
            share: 0,
        }
    }

    /// Moves one holding back to probation if over four fifths of the tenant's room is protected.
    fn demote(&mut self, nodes: &mut Nodes) {
        let room = self.len.max(self.share);
        if self.protected_len > room - room.div_ceil(5)
            && let Some(id) = nodes.oldest(self.protected)
        {
            nodes[id].queue = PROBATION;
            nodes.move_to(self.probation, id);
            self.protected_len -= 1;
        }
    }
}

impl Policy for Slru {
    fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
        nodes[id].queue = PROBATION;
        nodes.push(self.probation, id);
        self.len += 1;
    }

    #[inline]
    fn hit(&mut self, nodes: &mut Nodes, id: NodeId) {
        nodes.move_to(self.protected, id);
        if std::mem::replace(&mut nodes[id].queue, PROTECTED) == PROBATION {
            self.protected_len += 1;
            self.demote(nodes);
        }
    }

    fn remove(&mut self, nodes: &mut Nodes, id: NodeId, _pushed_out: bool) {
        nodes.unlink(id);
        self.protected_len -= u32::from(nodes[id].queue == PROTECTED);
        self.demote(nodes);
        self.len -= 1;
    }

    fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        nodes
            .oldest(self.probation)
            .or_else(|| nodes.oldest(self.protected))
    }

    fn set_share(&mut self, blocks: u32) {
        self.share = blocks;
    }

    fn lists(&self) -> Vec<List> {
        vec![self.probation, self.protected]
    }
}
