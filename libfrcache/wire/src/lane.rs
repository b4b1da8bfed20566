//! A lane: the memory that one client thread at a time shares with the daemon.
//!
//! It has the client's doorbell, a [`Queue`] for each shard, and a data area of [`DEPTH`] pages.
//! Every request in flight owns a run of pages, and the number of the first is its tag.

use std::sync::Arc;

use crate::doorbell::Doorbell;
use crate::geometry::Geometry;
use crate::log::Log;
use crate::mapping::{Bytes, Mapping, Shareable, View};
use crate::request::{REQUEST_WORDS, Tag};
use crate::ring::Slot;

/// How many requests a lane can have in flight.
pub const DEPTH: usize = 256;

/// Parts of a lane start on boundaries that suit every page size.
const ALIGN: usize = 64 << 10;

/// What a lane shares with one worker.
#[repr(C)]
#[derive(Debug)]
pub struct Queue {
    /// Armed while the worker has parked the queue.
    pub worker_bell: Doorbell,
    /// From the client.
    pub requests: [Slot<REQUEST_WORDS>; DEPTH],
    /// From the worker.
    pub replies: [Slot<1>; DEPTH],
    /// The client's direct hits.
    pub log: Log,
}

// SAFETY: `repr(C)`, and every field is `Shareable`.
unsafe impl Shareable for Queue {}

/// A lane's memory.
#[derive(Debug)]
pub struct LaneMemory {
    /// Armed while the client sleeps.
    pub client_bell: View<Doorbell>,
    mapping: Arc<Mapping>,
    data_offset: usize,
    page_bytes: usize,
}

impl LaneMemory {
    fn queue_offset(shard: usize) -> usize {
        size_of::<Doorbell>() + shard * size_of::<Queue>()
    }

    fn data_offset(geometry: Geometry) -> usize {
        Self::queue_offset(geometry.shards()).next_multiple_of(ALIGN)
    }

    /// The size of a page of the data area, which holds four stripes.
    #[inline]
    pub fn page_bytes(geometry: Geometry) -> usize {
        4 * geometry.stripe_bytes() / DEPTH
    }

    /// The size of a lane. Only the pages that get used take up memory.
    pub fn size(geometry: Geometry) -> usize {
        Self::data_offset(geometry) + DEPTH * Self::page_bytes(geometry)
    }

    /// Lays a lane over a mapping of at least [`LaneMemory::size`] bytes.
    pub fn new(mapping: Arc<Mapping>, geometry: Geometry) -> Self {
        Self {
            client_bell: mapping.view(0),
            mapping,
            data_offset: Self::data_offset(geometry),
            page_bytes: Self::page_bytes(geometry),
        }
    }

    /// The queue to a shard's worker.
    pub fn queue(&self, shard: usize) -> View<Queue> {
        self.mapping.view(Self::queue_offset(shard))
    }

    /// `len` bytes of a request's data, from its byte `offset` on.
    #[inline]
    pub fn data(&self, tag: Tag, offset: usize, len: usize) -> Bytes<'_> {
        self.mapping.bytes(
            self.data_offset + usize::from(tag.0) * self.page_bytes + offset,
            len,
        )
    }
}
