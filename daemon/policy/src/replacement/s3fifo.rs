//! S3-FIFO (Yang et al., SOSP 2023): a small queue tries new blocks out, a main queue keeps those
//! that were read again, and a ghost of the small one lets a block that returns go straight in.

use std::collections::VecDeque;

use super::Policy;
use super::history::History;
use crate::BlockKey;
use crate::nodes::{List, Node, NodeId, Nodes};

const SMALL: u8 = 0;
const MAIN: u8 = 1;
/// Hits that earn a place in the main queue.
const PROMOTION: u32 = 2;
const MOST_HITS: u32 = 3;
/// The most holdings that one search for a victim moves. It then takes the next, read or not.
const PATIENCE: usize = 256;

/// The latest blocks that left and have not come back.
#[derive(Default)]
struct Ghost {
    /// Each block's number among the departures.
    numbers: History,
    departures: u32,
    /// For the latest departures, whether the block is still away.
    away: VecDeque<bool>,
    len: usize,
}

impl Ghost {
    fn add(&mut self, key: BlockKey, most: usize) {
        let now = self.departures;
        self.departures = now.wrapping_add(1);
        self.numbers.fit(most * 3 / 2);
        self.numbers
            .put(key, now, |number| !now.wrapping_sub(number));
        self.away.push_back(true);
        self.len += 1;
        for _ in 0..PATIENCE {
            if self.len <= most && self.away.len() <= most * 4 {
                break;
            }
            self.len -= usize::from(self.away.pop_front() == Some(true));
        }
    }

    fn take(&mut self, key: BlockKey) -> bool {
        let age = self
            .numbers
            .take(key)
            .map(|number| self.departures.wrapping_sub(number));
        let at = age.and_then(|age| self.away.len().checked_sub(age as usize));
        let was_away = at
            .and_then(|at| self.away.get_mut(at))
            .is_some_and(std::mem::take);
        self.len -= usize::from(was_away);
        was_away
    }
}

pub(crate) struct S3Fifo {
    small: List,
    main: List,
    small_len: u32,
    len: u32,
    share: u32,
    ghost: Ghost,
    has_been_full: bool,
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
            ghost: Ghost::default(),
            has_been_full: false,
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
        let returned = self.ghost.take(nodes[id].key);
        // Until something has had to leave, there is nothing to protect the main queue from.
        let filling = !self.has_been_full && self.small_len >= (room / 10).max(1);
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
        self.has_been_full |= pushed_out;
        // A block of the main queue that is rewritten keeps its place by way of the ghost.
        // One that was read ahead and leaves unread has not been tried, and its read is no return.
        if small == pushed_out && !nodes[id].has(Node::UNREAD) {
            let room = self.room() as usize;
            self.ghost.add(nodes[id].key, room - room / 10);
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
