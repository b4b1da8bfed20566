//! Holdings, and the circular lists that order them.
//!
//! Node number `f` belongs to frame `f`, and is the holding of one of its holders, so a block that
//! is held once costs one node. Further holdings and the heads of lists come after the frames.

use std::ops::{Index, IndexMut};

use crate::index::Map;
use crate::{BlockKey, FileId};

pub(crate) type NodeId = u32;

/// No node.
pub(crate) const NIL: NodeId = NodeId::MAX;

/// The `tenant` of a node that is not a holding.
pub(crate) const NOBODY: u16 = u16::MAX;

/// All that a hit touches, in half a cache line.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct Node {
    pub key: BlockKey,
    /// The cache's count of reads when this holder last read the block.
    pub stamp: u64,
    prev: NodeId,
    next: NodeId,
    /// For the replacement policy.
    pub score: u32,
    pub tenant: u16,
    /// For the replacement policy.
    pub queue: u8,
    pub flags: u8,
}

impl Node {
    /// On a frame's own node: it has a block.
    pub const CACHED: u8 = 1;
    /// On a frame's own node: the block was read again.
    pub const REUSED: u8 = 2;
    /// The holding is kept out of the replacement policy's hands.
    pub const PINNED: u8 = 4;
    /// The block was read ahead or written, and this holder has not read it yet.
    pub const UNREAD: u8 = 8;

    const VACANT: Self = Self {
        key: BlockKey(0),
        stamp: 0,
        prev: 0,
        next: 0,
        score: 0,
        tenant: NOBODY,
        queue: 0,
        flags: 0,
    };

    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// A list, from its oldest node to its newest, named by its head.
#[derive(Clone, Copy)]
pub(crate) struct List(NodeId);

pub(crate) struct Nodes {
    nodes: Vec<Node>,
    free: NodeId,
    /// The sizes of files, for the replacement policies that go by them.
    pub file_blocks: Map<FileId, u64>,
}

impl Nodes {
    pub fn new(frames: u32, spare: usize) -> Self {
        let mut nodes = Vec::with_capacity(frames as usize + spare);
        nodes.resize(frames as usize, Node::VACANT);
        Self {
            nodes,
            free: NIL,
            file_blocks: Map::default(),
        }
    }

    pub fn allocate(&mut self) -> NodeId {
        if self.free == NIL {
            self.nodes.push(Node::VACANT);
            return (self.nodes.len() - 1) as NodeId;
        }
        let id = self.free;
        self.free = self[id].next;
        id
    }

    pub fn free(&mut self, id: NodeId) {
        self[id] = Node {
            next: self.free,
            ..Node::VACANT
        };
        self.free = id;
    }

    pub fn new_list(&mut self) -> List {
        let head = self.allocate();
        self.link(head, head);
        List(head)
    }

    pub fn free_list(&mut self, list: List) {
        debug_assert!(self.oldest(list).is_none());
        self.free(list.0);
    }

    #[inline]
    fn link(&mut self, first: NodeId, second: NodeId) {
        self[first].next = second;
        self[second].prev = first;
    }

    #[inline]
    pub fn push(&mut self, list: List, id: NodeId) {
        self.link(self[list.0].prev, id);
        self.link(id, list.0);
    }

    #[inline]
    pub fn unlink(&mut self, id: NodeId) {
        self.link(self[id].prev, self[id].next);
    }

    /// Makes `id`, which is on some list, the newest of `list`.
    #[inline]
    pub fn move_to(&mut self, list: List, id: NodeId) {
        self.unlink(id);
        self.push(list, id);
    }

    /// Moves all of `from` to the new end of `to`.
    pub fn append(&mut self, to: List, from: List) {
        if let Some(first) = self.oldest(from) {
            let last = self[from.0].prev;
            self.link(self[to.0].prev, first);
            self.link(last, to.0);
            self.link(from.0, from.0);
        }
    }

    #[inline]
    pub fn oldest(&self, list: List) -> Option<NodeId> {
        Some(self[list.0].next).filter(|&id| id != list.0)
    }

    pub fn iter(&self, list: List) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(self[list.0].next), |&id| Some(self[id].next))
            .take_while(move |&id| id != list.0)
    }

    /// Loads the neighbours of `id`, which moving it will write.
    #[inline]
    pub fn neighbours(&self, id: NodeId) -> u32 {
        self[self[id].prev].next ^ self[self[id].next].prev
    }

    pub fn is_linked(&self, id: NodeId) -> bool {
        self[self[id].prev].next == id && self[self[id].next].prev == id
    }
}

impl Index<NodeId> for Nodes {
    type Output = Node;

    #[inline]
    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }
}

impl IndexMut<NodeId> for Nodes {
    #[inline]
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id as usize]
    }
}
