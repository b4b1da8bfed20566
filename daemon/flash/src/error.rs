//! Why the tier cannot start, or a checkpoint cannot be made.

use frcache_engine::Fault;

use crate::Shape;

/// Why the tier cannot start, or a checkpoint cannot be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The engine refused.
    #[error(transparent)]
    Engine(#[from] frcache_engine::Error),
    /// The block size or the number of workers is out of range.
    #[error("flash cannot hold blocks of {} bytes for {} workers", .0.block_size, .0.shards)]
    Shape(Shape),
    /// Each worker needs a few segments.
    #[error(
        "{} bytes of flash are too few for {} workers; raise --flash-size to {least_mib}MiB or more",
        shape.bytes, shape.shards
    )]
    TooSmall {
        /// What was asked for.
        shape: Shape,
        /// A size that is enough.
        least_mib: u64,
    },
    /// A worker cannot number so many blocks.
    #[error(
        "{} bytes of flash are over 2^31 blocks for each worker; lower --flash-size, or add workers",
        .0.bytes
    )]
    TooLarge(Shape),
    /// The device holds something else, or is too large to be shown blank.
    #[error(
        "flash {0}: is not a frcache cache and may hold data; \
         check the path, or start once with --flash-format to overwrite it"
    )]
    Foreign(String),
    /// A later release formatted the device.
    #[error(
        "flash {device}: has format {version}, and this release knows only format 1; \
         upgrade frcached, or start once with --flash-format to discard the cache"
    )]
    Version {
        /// Its name.
        device: String,
        /// Its format.
        version: u32,
    },
    /// The device failed.
    #[error("flash {device}: cannot {action}: {fault}")]
    Io {
        /// Its name.
        device: String,
        /// What was being done.
        action: &'static str,
        /// What the engine reported.
        fault: Fault,
    },
    /// There is no memory for the buffers.
    #[error("cannot map the flash tier's buffers: {0}")]
    Memory(std::io::Error),
    /// A worker could not write its part of a checkpoint.
    #[error("a worker could not write its flash index")]
    Incomplete,
}
