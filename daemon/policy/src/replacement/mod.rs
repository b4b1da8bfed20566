//! Each tenant's order of its own holdings. A new policy is one file and a line of `orders!`.

mod heap;
mod history;
mod lfu;
mod lru;
mod s3fifo;
mod slru;
mod whole_files;

use crate::nodes::{List, NodeId, Nodes};
use crate::{BlockKey, Replacement};

/// A replacement policy.
///
/// The caller inserts a holding once, with its `key` set, and names it only until it removes it.
/// The policy owns the holding's links, `score` and `queue` meanwhile, and does bounded work.
pub(crate) trait Policy {
    /// The tenant has read a block and now holds it.
    fn insert(&mut self, nodes: &mut Nodes, id: NodeId);

    /// The tenant has read a block that it holds.
    fn hit(&mut self, nodes: &mut Nodes, id: NodeId);

    /// The tenant has read a block that was inserted ahead of that read, and counted then.
    fn first_read(&mut self, _nodes: &mut Nodes, _id: NodeId) {}

    /// The holding ends: `pushed_out` for want of room, or else by invalidation.
    fn remove(&mut self, nodes: &mut Nodes, id: NodeId, pushed_out: bool);

    /// The holding that the tenant values least, if it has any.
    fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId>;

    /// Whether the tenant, reading `key` now, would give up its victim for it.
    fn wants(&self, _nodes: &Nodes, _key: BlockKey) -> bool {
        true
    }

    /// The tenant has read a block and does not get to hold it.
    fn passed(&mut self, _nodes: &mut Nodes, _key: BlockKey) {}

    /// The tenant's share is now so many blocks.
    fn set_share(&mut self, _blocks: u32) {}

    /// The lists that its holdings are on, the least valued first.
    fn lists(&self) -> Vec<List>;
}

macro_rules! orders {
    ($($variant:ident => $policy:ty),+) => {
        /// Any [`Policy`], without an indirect call on a hit.
        pub(crate) enum Order {
            $($variant($policy)),+
        }

        impl Order {
            pub fn new(replacement: Replacement, nodes: &mut Nodes) -> Self {
                match replacement {
                    $(Replacement::$variant => Self::$variant(<$policy>::new(nodes))),+
                }
            }
        }

        impl Policy for Order {
            #[inline]
            fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
                match self { $(Self::$variant(p) => p.insert(nodes, id)),+ }
            }
            #[inline(always)]
            fn hit(&mut self, nodes: &mut Nodes, id: NodeId) {
                match self { $(Self::$variant(p) => p.hit(nodes, id)),+ }
            }
            #[inline]
            fn remove(&mut self, nodes: &mut Nodes, id: NodeId, pushed_out: bool) {
                match self { $(Self::$variant(p) => p.remove(nodes, id, pushed_out)),+ }
            }
            #[inline]
            fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
                match self { $(Self::$variant(p) => p.victim(nodes)),+ }
            }
            #[inline]
            fn wants(&self, nodes: &Nodes, key: BlockKey) -> bool {
                match self { $(Self::$variant(p) => p.wants(nodes, key)),+ }
            }
            fn first_read(&mut self, nodes: &mut Nodes, id: NodeId) {
                match self { $(Self::$variant(p) => p.first_read(nodes, id)),+ }
            }
            fn passed(&mut self, nodes: &mut Nodes, key: BlockKey) {
                match self { $(Self::$variant(p) => p.passed(nodes, key)),+ }
            }
            fn set_share(&mut self, blocks: u32) {
                match self { $(Self::$variant(p) => p.set_share(blocks)),+ }
            }
            fn lists(&self) -> Vec<List> {
                match self { $(Self::$variant(p) => p.lists()),+ }
            }
        }
    };
}

orders!(Lru => lru::Lru, Lfu => lfu::Lfu, Slru => slru::Slru, S3Fifo => s3fifo::S3Fifo,
    Life => whole_files::Life, LfuF => whole_files::LfuF);
