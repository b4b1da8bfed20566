//! The flash tier: its index, its write path and its format.
//!
//! A [`Volume`] is the device as a whole. It formats, recovers and commits checkpoints, and may
//! block. Each worker has a [`Tier`], a state machine that never does. `docs/flash.md` has the format.
//!
//! ```
//! use frcache_engine::memory::Disk;
//! use frcache_flash::{Claims, Read, Volume};
//! use frcache_policy::{BlockKey, FileId, TenantId};
//!
//! let disk = Disk::new(4 << 20, 512, 0);
//! let mut volume = Volume::open(disk.open(), 4096, 1, false)?;
//! let mut tier = volume.tiers(1 << 20, &Claims::default())?.remove(0);
//!
//! let key = BlockKey::new(FileId(1), 0);
//! tier.offer(TenantId(0), key, b"leaving DRAM", false, 0);
//! tier.drain();
//! while !tier.is_drained() {
//!     tier.poll(0);
//! }
//!
//! assert_eq!(tier.read(key, 7), Read::Started);
//! tier.poll(0);
//! let fetched = tier.fetched().unwrap();
//! assert_eq!((fetched.token, fetched.bytes), (7, Some(&b"leaving DRAM"[..])));
//! # Ok::<(), frcache_flash::Error>(())
//! ```

mod budget;
mod catalog;
mod checkpoint;
mod checksum;
mod contents;
mod error;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod ghosts;
mod health;
mod index;
mod lanes;
mod layout;
mod reader;
mod records;
mod recovery;
mod shares;
mod space;
mod staging;
mod sweep;
mod tier;
mod volume;
mod writer;

pub use catalog::Catalog;
pub use checkpoint::Draft;
pub use error::Error;
pub use layout::Shape;
pub use reader::{Fetched, Read};
pub use recovery::Claims;
pub use tier::Tier;
pub use volume::{Start, Volume};
