//! One tenant's holdings: those that its replacement policy orders, and those that it does not.

use crate::index::Set;
use crate::nodes::{List, Node, NodeId, Nodes};
use crate::replacement::{Order, Policy};
use crate::{BlockKey, FileId, Replacement};

/// The most holdings that one search for a victim pins on its way.
const PATIENCE: usize = 256;

pub(crate) struct Holdings {
    order: Order,
    /// What it held under an earlier replacement policy and has not read since: exactly the
    /// unpinned holdings whose stamps are below `since`. They go first, so a change takes no time.
    backlog: List,
    since: u64,
    pinned: List,
    pinned_len: u32,
    pub pinned_files: Set<FileId>,
    share: u32,
}

impl Holdings {
    pub fn new(replacement: Replacement, nodes: &mut Nodes) -> Self {
        Self {
            order: Order::new(replacement, nodes),
            backlog: nodes.new_list(),
            since: 0,
            pinned: nodes.new_list(),
            pinned_len: 0,
            pinned_files: Set::default(),
            share: 0,
        }
    }

    /// Changes the policy. Every later stamp is at least `clock`, and every earlier one less.
    pub fn set_replacement(&mut self, replacement: Replacement, nodes: &mut Nodes, clock: u64) {
        let old = std::mem::replace(&mut self.order, Order::new(replacement, nodes));
        for list in old.lists() {
            nodes.append(self.backlog, list);
            nodes.free_list(list);
        }
        self.since = clock;
    }

    pub fn set_share(&mut self, blocks: u32) {
        self.share = blocks;
        self.order.set_share(blocks);
    }

    pub fn pinned(&self) -> u32 {
        self.pinned_len
    }

    /// Whether a holding of `key` would be pinned.
    #[inline]
    pub fn would_pin(&self, key: BlockKey) -> bool {
        !self.pinned_files.is_empty()
            && self.pinned_len < self.share
            && self.pinned_files.contains(&key.file())
    }

    #[inline]
    pub fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
        if self.would_pin(nodes[id].key) {
            nodes[id].flags |= Node::PINNED;
            nodes.push(self.pinned, id);
            self.pinned_len += 1;
        } else {
            nodes[id].stamp = nodes[id].stamp.max(self.since);
            self.order.insert(nodes, id);
        }
    }

    /// A read at `clock`. Returns false if it was the first of a block that came in unread.
    #[inline(always)]
    pub fn hit(&mut self, nodes: &mut Nodes, id: NodeId, clock: u64) -> bool {
        let node = &mut nodes[id];
        let stamp = std::mem::replace(&mut node.stamp, clock);
        if node.has(Node::PINNED | Node::UNREAD) || stamp < self.since {
            return self.unusual_hit(nodes, id, stamp);
        }
        self.order.hit(nodes, id);
        true
    }

    #[inline(never)]
    fn unusual_hit(&mut self, nodes: &mut Nodes, id: NodeId, stamp: u64) -> bool {
        let read_before = !nodes[id].has(Node::UNREAD);
        nodes[id].flags &= !Node::UNREAD;
        if nodes[id].has(Node::PINNED) {
            nodes.move_to(self.pinned, id);
        } else if stamp < self.since {
            nodes.unlink(id);
            self.order.insert(nodes, id);
        } else {
            self.order.first_read(nodes, id);
        }
        read_before
    }

    #[inline]
    pub fn remove(&mut self, nodes: &mut Nodes, id: NodeId, pushed_out: bool) {
        if nodes[id].has(Node::PINNED) {
            nodes[id].flags &= !Node::PINNED;
            nodes.unlink(id);
            self.pinned_len -= 1;
        } else if nodes[id].stamp < self.since {
            nodes.unlink(id);
        } else {
            self.order.remove(nodes, id, pushed_out);
        }
    }

    /// Pins or unpins a holding, if its file says so.
    pub fn review(&mut self, nodes: &mut Nodes, id: NodeId) {
        let key = nodes[id].key;
        let wrong = match nodes[id].has(Node::PINNED) {
            true => self.pinned_len > self.share || !self.pinned_files.contains(&key.file()),
            false => self.would_pin(key),
        };
        if wrong {
            self.remove(nodes, id, false);
            self.insert(nodes, id);
        }
    }

    /// The holding to release next. It is a pinned one only if the pins have outgrown the share.
    #[inline]
    pub fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        for _ in 0..PATIENCE {
            match self.least(nodes) {
                // The sweep that follows a new pin has not come this far yet.
                Some(id) if self.would_pin(nodes[id].key) => self.review(nodes, id),
                least => return least,
            }
        }
        self.least(nodes)
    }

    #[inline]
    fn least(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        let unpinned = nodes
            .oldest(self.backlog)
            .or_else(|| self.order.victim(nodes));
        unpinned.or_else(|| {
            nodes
                .oldest(self.pinned)
                .filter(|_| self.pinned_len > self.share)
        })
    }

    /// Whether the tenant, reading `key` now, would give up its victim for it.
    #[inline]
    pub fn wants(&self, nodes: &Nodes, key: BlockKey) -> bool {
        self.order.wants(nodes, key) || nodes.oldest(self.backlog).is_some() || self.would_pin(key)
    }

    pub fn passed(&mut self, nodes: &mut Nodes, key: BlockKey) {
        self.order.passed(nodes, key);
    }

    pub fn lists(&self) -> Vec<List> {
        [vec![self.backlog, self.pinned], self.order.lists()].concat()
    }

    /// Whether each holding is on the list that its flags and stamp say.
    pub fn is_sound(&self, nodes: &Nodes) -> bool {
        let kind = |id: NodeId| (nodes[id].has(Node::PINNED), nodes[id].stamp < self.since);
        let mut ordered = self
            .order
            .lists()
            .into_iter()
            .flat_map(|list| nodes.iter(list));
        nodes.iter(self.pinned).count() == self.pinned_len as usize
            && nodes.iter(self.pinned).all(|id| kind(id).0)
            && nodes.iter(self.backlog).all(|id| kind(id) == (false, true))
            && ordered.all(|id| kind(id) == (false, false))
    }
}
