//! Least recently used.

use super::Policy;
use crate::nodes::{List, NodeId, Nodes};

pub(crate) struct Lru(List);

impl Lru {
    pub fn new(nodes: &mut Nodes) -> Self {
        Self(nodes.new_list())
    }
}

impl Policy for Lru {
    #[inline]
    fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
        nodes.push(self.0, id);
    }

    #[inline]
    fn hit(&mut self, nodes: &mut Nodes, id: NodeId) {
        nodes.move_to(self.0, id);
    }

    #[inline]
    fn remove(&mut self, nodes: &mut Nodes, id: NodeId, _pushed_out: bool) {
        nodes.unlink(id);
    }

    #[inline]
    fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        nodes.oldest(self.0)
    }

    fn first_read(&mut self, nodes: &mut Nodes, id: NodeId) {
        self.hit(nodes, id);
    }

    fn lists(&self) -> Vec<List> {
        vec![self.0]
    }
}
