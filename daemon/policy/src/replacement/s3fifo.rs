//! S3-FIFO (Yang et al., SOSP 2023): a small queue tries new blocks out, a main queue keeps those
//! that were read again, and a ghost of the small one lets a block that returns go straight in.

use super::Policy;
use super::history::History;
use crate::nodes::{List, NodeId, Nodes};

const SMALL: u8 = 0;
const MAIN: u8 = 1;
/// Hits that earn a place in the main queue.
const PROMOTION: u32 = 2;
const MOST_HITS: u32 = 3;
/// The most holdings that one search for a victim moves. It then takes the next, read or not.
const PATIENCE: usize = 256;

pub(crate) struct S3Fifo {
    small: List,
    main: List,
    small_len: u32,
    len: u32,
    share: u32,
    /// For each block that left the small queue, the count of departures then.
    ghost: History,
    departures: u32,
    /// The last victim, which stays so until it is read or removed.
    chosen: Option<NodeId>,
}

impl S3Fifo {
    pub fn new(nodes: &mut Nodes) -> Self {
        Self {
            small: nodes.new_list(),
            main: nodes.new_list(),
            small_len: 0,
            len: 0,
            share: 0,
            ghost: History::default(),
            departures: 0,
            chosen: None,
        }
    }

    fn room(&self) -> u32 {
        self.len.max(self.share)
    }

    fn search(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        let mut in_small = false;
        for moved in 0.. {
            in_small = self.small_len > 0 && (in_small || self.small_len >= self.len / 10);
            let id = nodes.oldest(if in_small { self.small } else { self.main })?;
            let node = &mut nodes[id];
            if moved == PATIENCE || node.score < if in_small { PROMOTION } else { 1 } {
                return Some(id);
            }
            (node.queue, node.score) = (MAIN, if in_small { 0 } else { node.score - 1 });
            self.small_len -= u32::from(in_small);
            nodes.move_to(self.main, id);
        }
        None
    }
}

impl Policy for S3Fifo {
    fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
        let room = self.room();
        let left = self.ghost.take(nodes[id].key);
        let returned =
            left.is_some_and(|left| self.departures.wrapping_sub(left) < room - room / 10);
        // Until something has had to leave, there is nothing to protect the main queue from.
        let filling = self.departures == 0 && self.small_len > room / 10;
        let (list, queue) = if returned || filling {
            (self.main, MAIN)
        } else {
            (self.small, SMALL)
        };
        (nodes[id].queue, nodes[id].score) = (queue, 0);
        nodes.push(list, id);
        self.small_len += u32::from(queue == SMALL);
        self.len += 1;
    }

    #[inline]
    fn hit(&mut self, nodes: &mut Nodes, id: NodeId) {
        nodes[id].score = (nodes[id].score + 1).min(MOST_HITS);
        self.chosen.take_if(|chosen| *chosen == id);
    }

    fn remove(&mut self, nodes: &mut Nodes, id: NodeId, pushed_out: bool) {
        let small = nodes[id].queue == SMALL;
        // A block of the main queue that is rewritten keeps its place by way of the ghost.
        if small == pushed_out {
            self.departures = self.departures.wrapping_add(1);
            let now = self.departures;
            self.ghost.fit(self.room() as usize * 3 / 2);
            self.ghost
                .put(nodes[id].key, now, |left| !now.wrapping_sub(left));
        }
        nodes.unlink(id);
        self.chosen.take_if(|chosen| *chosen == id);
        self.small_len -= u32::from(small);
        self.len -= 1;
    }

    fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        if self.chosen.is_none() {
            self.chosen = self.search(nodes);
        }
        self.chosen
    }

    fn set_share(&mut self, blocks: u32) {
        self.share = blocks;
    }

    fn lists(&self) -> Vec<List> {
        vec![self.small, self.main]
    }
}
