//! Who holds what, who pays and who waits.
//!
//! A [`Cache`] keeps one shard's accounts. It has no data, no clock and no threads, so the daemon
//! and the [`Simulator`] run the same code.
//!
//! ```
//! use frcache_policy::{BlockKey, FileId, Knobs, Outcome, Sharing, Simulator, TenantId};
//!
//! let mut sim = Simulator::new(100, Sharing::FairRide, Knobs::default());
//! let (first, second, block) = (TenantId(0), TenantId(1), BlockKey::new(FileId(0), 7));
//! assert_eq!(sim.read(first, block), Outcome::Miss);
//! // The second tenant waits half a miss for a block that the first pays for, and then pays half.
//! assert_eq!(sim.read(second, block).cost(), 0.5);
//! assert_eq!(sim.read(second, block), Outcome::Hit);
//! assert_eq!(sim.cache().charge(first), 0.5);
//! ```

#![forbid(unsafe_code)]

mod blocks;
mod cache;
mod events;
mod ids;
mod index;
mod knobs;
mod nodes;
mod options;
mod problem;
mod ranking;
mod replacement;
mod simulator;
mod tenant;

pub use cache::Cache;
pub use events::{Delay, Observer};
pub use ids::{BlockKey, FileId, FrameId, TenantId};
pub use knobs::{BadKnob, Knobs};
pub use options::{Replacement, Sharing, TenantOptions, UnknownPolicy};
pub use problem::{Problem, Solution};
pub use simulator::{Outcome, Simulator};
