//! Which block is in which frame, and who holds it.

use crate::index::{Index, mix};
use crate::nodes::{NIL, NOBODY, Node, NodeId, Nodes};
use crate::{BlockKey, FrameId, TenantId};

#[derive(Clone, Copy)]
struct Holders {
    /// The first holding that is not the frame's own node.
    first_extra: NodeId,
    count: u16,
}

/// The rest of a holding that is not a frame's own node.
#[derive(Clone, Copy)]
struct Extra {
    frame: FrameId,
    next_of_frame: NodeId,
    next_in_bucket: NodeId,
}

pub(crate) struct Blocks {
    pub nodes: Nodes,
    by_key: Index,
    holders: Vec<Holders>,
    extras: Vec<Extra>,
    extra_count: usize,
    /// Finds an extra holding by tenant and frame. It grows a bucket at a time (linear hashing),
    /// so that no read pays for a rebuild.
    buckets: Vec<NodeId>,
    len: u32,
}

fn hash(key: BlockKey) -> u32 {
    mix(key.0) as u32
}

impl Blocks {
    pub fn new(capacity: u32, frames: u32) -> Self {
        // Room that is reserved and not written costs no memory, and spares a read the move of a table.
        let extras = frames as usize * 7 + 1024;
        let mut buckets = Vec::with_capacity(extras);
        buckets.push(NIL);
        Self {
            nodes: Nodes::new(frames, extras),
            by_key: Index::new(capacity as usize),
            holders: vec![
                Holders {
                    first_extra: NIL,
                    count: 0
                };
                frames as usize
            ],
            extras: Vec::with_capacity(extras),
            extra_count: 0,
            buckets,
            len: 0,
        }
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub fn frames(&self) -> u32 {
        self.holders.len() as u32
    }

    #[inline]
    pub fn find(&self, key: BlockKey) -> Option<FrameId> {
        self.by_key
            .find(hash(key), |id| self.nodes[id].key == key)
            .map(FrameId)
    }

    #[inline]
    pub fn key_of(&self, frame: FrameId) -> Option<BlockKey> {
        let cached = frame.0 < self.frames() && self.nodes[frame.0].has(Node::CACHED);
        cached.then(|| self.nodes[frame.0].key)
    }

    pub fn insert(&mut self, key: BlockKey, frame: FrameId) {
        let node = &mut self.nodes[frame.0];
        (node.key, node.flags) = (key, Node::CACHED);
        self.by_key.insert(hash(key), frame.0);
        self.len += 1;
    }

    /// Empties a frame that has no holder.
    pub fn remove(&mut self, frame: FrameId) {
        self.nodes[frame.0].flags = 0;
        self.by_key.remove(hash(self.nodes[frame.0].key), frame.0);
        self.len -= 1;
    }

    #[inline]
    pub fn holder_count(&self, frame: FrameId) -> u16 {
        self.holders.get(frame.index()).map_or(0, |h| h.count)
    }

    #[inline]
    pub fn holdings(&self, frame: FrameId) -> impl Iterator<Item = NodeId> {
        let holders = self.holders.get(frame.index());
        let own = holders
            .and(Some(frame.0))
            .filter(|&id| self.nodes[id].tenant != NOBODY);
        let some = |id| (id != NIL).then_some(id);
        let first = holders.and_then(|h| some(h.first_extra));
        own.into_iter()
            .chain(std::iter::successors(first, move |&id| {
                some(self.extra(id).next_of_frame)
            }))
    }

    /// What follows `id` in [`holdings`](Self::holdings).
    pub fn next_holding(&self, id: NodeId) -> Option<NodeId> {
        let next = match self.holders.get(id as usize) {
            Some(holders) => holders.first_extra,
            None => self.extra(id).next_of_frame,
        };
        (next != NIL).then_some(next)
    }

    #[inline]
    pub fn holding(&self, tenant: TenantId, frame: FrameId) -> Option<NodeId> {
        if frame.0 >= self.frames() || tenant.0 == NOBODY {
            return None;
        }
        if self.nodes[frame.0].tenant == tenant.0 {
            return Some(frame.0);
        }
        let mut id = self.buckets[self.bucket(tenant.0, frame)];
        while id != NIL {
            if self.extra(id).frame == frame && self.nodes[id].tenant == tenant.0 {
                return Some(id);
            }
            id = self.extra(id).next_in_bucket;
        }
        None
    }

    #[inline]
    pub fn frame_of(&self, id: NodeId) -> FrameId {
        if id < self.frames() {
            FrameId(id)
        } else {
            self.extra(id).frame
        }
    }

    /// Returns the new holding, which is on no list yet.
    pub fn add_holder(&mut self, tenant: TenantId, frame: FrameId) -> NodeId {
        self.holders[frame.index()].count += 1;
        if self.nodes[frame.0].tenant == NOBODY {
            self.nodes[frame.0].tenant = tenant.0;
            return frame.0;
        }
        self.extra_count += 1;
        if self.extra_count > self.buckets.len() {
            self.split_bucket();
        }
        let id = self.nodes.allocate();
        self.nodes[id].key = self.nodes[frame.0].key;
        self.nodes[id].tenant = tenant.0;
        let bucket = self.bucket(tenant.0, frame);
        let extra = Extra {
            frame,
            next_of_frame: std::mem::replace(&mut self.holders[frame.index()].first_extra, id),
            next_in_bucket: std::mem::replace(&mut self.buckets[bucket], id),
        };
        let needed = (id - self.frames()) as usize + 1;
        if needed > self.extras.len() {
            self.extras.resize(needed, extra);
        }
        *self.extra_mut(id) = extra;
        id
    }

    /// Ends a holding that is on no list.
    pub fn remove_holder(&mut self, id: NodeId) {
        let frame = self.frame_of(id);
        self.holders[frame.index()].count -= 1;
        if id == frame.0 {
            self.nodes[id].tenant = NOBODY;
            self.nodes[id].flags &= !Node::UNREAD;
            return;
        }
        let first = self.holders[frame.index()].first_extra;
        self.holders[frame.index()].first_extra = self.without(first, id, |e| &mut e.next_of_frame);
        let bucket = self.bucket(self.nodes[id].tenant, frame);
        self.buckets[bucket] = self.without(self.buckets[bucket], id, |e| &mut e.next_in_bucket);
        self.extra_count -= 1;
        self.nodes.free(id);
    }

    /// Takes `id` out of the chain that starts at `first`, and returns the chain's new start.
    fn without(
        &mut self,
        first: NodeId,
        id: NodeId,
        next: impl Fn(&mut Extra) -> &mut NodeId,
    ) -> NodeId {
        let after = *next(self.extra_mut(id));
        if first == id {
            return after;
        }
        let mut link = next(self.extra_mut(first));
        while *link != id {
            let at = *link;
            link = next(self.extra_mut(at));
        }
        *link = after;
        first
    }

    #[inline]
    fn extra(&self, id: NodeId) -> &Extra {
        &self.extras[(id - self.frames()) as usize]
    }

    fn extra_mut(&mut self, id: NodeId) -> &mut Extra {
        let at = (id - self.frames()) as usize;
        &mut self.extras[at]
    }

    #[inline]
    fn bucket(&self, tenant: u16, frame: FrameId) -> usize {
        let span = self.buckets.len().next_power_of_two();
        let bucket = mix(u64::from(tenant) << 32 | u64::from(frame.0)) as usize & (span - 1);
        if bucket < self.buckets.len() {
            bucket
        } else {
            bucket - span / 2
        }
    }

    fn split_bucket(&mut self) {
        self.buckets.push(NIL);
        let parent = self.buckets.len() - 1 - self.buckets.len().next_power_of_two() / 2;
        let mut id = std::mem::replace(&mut self.buckets[parent], NIL);
        while id != NIL {
            let bucket = self.bucket(self.nodes[id].tenant, self.extra(id).frame);
            let first = std::mem::replace(&mut self.buckets[bucket], id);
            id = std::mem::replace(&mut self.extra_mut(id).next_in_bucket, first);
        }
    }
}
