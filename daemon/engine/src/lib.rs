//! The devices under the flash tier.
//!
//! A [`Target`] names a device, [`open`] claims it, and each worker takes a [`Queue`] of its own.
//! Threads that may block use [`Blocking`] instead.
//!
//! ```
//! use frcache_engine::{Blocking, Options, Target, open};
//!
//! let dir = tempfile::tempdir()?;
//! let path = dir.path().join("flash");
//! let target = Target::parse(path.to_str().unwrap(), Options::default())?;
//! let device = open(&target, Some(1 << 20))?;
//!
//! let mut io = Blocking::new(&device)?;
//! io.write(8192, &[7; 4096])?;
//! let mut block = [0; 4096];
//! io.read(8192, &mut block)?;
//! assert_eq!(block, [7; 4096]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod block;
mod blocking;
mod buffer;
mod device;
mod error;
mod file;
#[cfg(feature = "memory")]
pub mod memory;
mod nvme;
mod passthrough;
mod queue;
mod ring;
mod spdk;
mod sync;
mod target;
mod tracker;
mod uring;

pub use blocking::Blocking;
pub use buffer::{Buffer, Region};
pub use device::{Device, Info, open};
pub use error::{Error, Fault};
pub use queue::{Completion, DEPTH, Full, MAX_REQUEST_BYTES, Op, Queue, Request, Wake};
pub use target::{Engine, Options, Target};
pub use uring::may_block;
