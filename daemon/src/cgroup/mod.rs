//! Who a client is, by the kernel's word, and which tenant that makes it.

mod hierarchy;
mod peer;
mod placement;

pub(crate) use hierarchy::memory_limit;
pub use peer::{Peer, of_peer};
pub use placement::{Placement, tenant_of};
