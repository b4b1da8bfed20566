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
mod curve;
pub mod elastic;
mod events;
mod holdings;
mod ids;
mod index;
mod knobs;
mod nodes;
mod options;
pub mod opus;
mod planner;
mod preferences;
mod ranking;
mod replacement;
mod simulator;
mod tenant;
mod window;
pub mod working_set;

pub use cache::{Cache, PinError};
pub use curve::Curve;
pub use events::{Delay, Observer};
pub use ids::{BlockKey, FileId, FrameId, TenantId};
pub use knobs::{BadKnob, Knobs};
pub use options::{Replacement, Sharing, TenantOptions, UnknownPolicy};
pub use planner::{Demand, Problem, Solution};
pub use preferences::Preferences;
pub use simulator::{Outcome, Simulator};
