//! The client of the frcache block cache.
//!
//! ```
//! # fn main() -> std::io::Result<()> {
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("table");
//! # let socket = directory.path().join("socket");
//! let client = frcache::Client::builder().socket(socket).connect();
//! let file = client.adopt(std::fs::File::create_new(&path)?);
//! file.write_at(b"hello", 0)?;
//!
//! let mut page = [0; 4096];
//! assert_eq!(file.read_at(&mut page, 0)?, 5);
//! // No daemon listens on that socket, so the read went to the file.
//! assert_eq!((client.is_connected(), client.stats().kernel), (false, 1));
//! # Ok(()) }
//! ```
//!
//! A read returns what `pread` would, and a write is the caller's own `pwrite`. The daemon is only
//! ever a short cut: without it, or when it dies or stops, calls go to the file and the client
//! reconnects by itself. [`Client::is_connected`] and [`Client::stats`] tell which is happening.
//!
//! Once a write through frcache has returned, no client reads the old bytes. A change made around
//! frcache is seen at the next open or [`File::revalidate`], and otherwise within a second.
//! docs/coherence.md has the exact contract.
//!
//! Clients and files work from many threads at once, and after `fork`. The library starts no
//! thread, sets no signal handler, prints nothing, and never opens a second descriptor of a file.

mod ahead;
mod batch;
mod binding;
mod client;
mod descriptors;
mod direct;
mod file;
mod guess;
mod lane;
mod notice;
mod pages;
mod process;
mod read;
mod session;
mod slots;
mod sys;
mod write;

pub use batch::{Batch, Completion, Full, MAX_DEPTH};
pub use client::{Builder, Client, Stats};
#[doc(hidden)]
pub use descriptors::{next_own_descriptor, owns_descriptor, surrender_descriptor};
pub use file::File;
pub use write::Change;
