//! A run-time binding to SPDK's NVMe driver.
//!
//! Nothing here needs SPDK to build. [`Controller::attach`] loads the operator's own libraries and
//! attaches the one controller that a [`TransportId`] names, and each thread takes a [`QueuePair`].
//! SPDK's structures change from release to release, so they are kept opaque but for a few fields.

mod api;
mod controller;
mod dma;
mod environment;
mod libraries;
mod queue_pair;
mod transport_id;
mod umbrella;

pub use controller::{Controller, Namespace};
pub use dma::{DmaBuffer, Mapping};
pub use queue_pair::{QueuePair, Status};
pub use transport_id::TransportId;

/// Why SPDK cannot be used. The message gives the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

macro_rules! bail {
    ($($words:tt)*) => {
        return Err($crate::Error(format!($($words)*)))
    };
}
use bail;
