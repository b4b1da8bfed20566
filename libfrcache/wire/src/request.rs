//! What travels on the rings. [`Request::decode`] turns a client's words into a checked request,
//! and nothing after it doubts the bounds.

use crate::fingerprint::{Digest, Sighting};
use crate::geometry::Geometry;
use crate::lane::{DEPTH, LaneMemory};

/// A request fills a cache line, with its slot's turn number.
pub const REQUEST_WORDS: usize = 7;

/// A connection's name for a file that it has open: a slot, and how often the slot was reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u32);

impl Handle {
    const SLOT_BITS: u32 = 16;

    /// How many files one connection can have open.
    pub const LIMIT: usize = 1 << Self::SLOT_BITS;

    /// The handle's place in its connection's table.
    #[inline]
    pub fn slot(self) -> usize {
        self.0 as usize % Self::LIMIT
    }

    /// The next handle for the same slot.
    pub fn successor(self) -> Self {
        Self(self.0.wrapping_add(1 << Self::SLOT_BITS))
    }
}

/// Names a request in flight, and the first page of its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u8);

/// Some bytes of a file, at least one, within one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Where they start.
    pub offset: u64,
    /// How many they are.
    pub len: u32,
}

/// What a client asks of a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Copy these bytes to the data area. The reply has their count, which is less if the cache
    /// knows of no more.
    Read(Span),
    /// Start to cache these bytes. The reply has how far the tenant should read ahead, in bytes.
    ReadAhead(Span),
    /// Say whether the cached blocks are those of the file as it was sighted.
    Check(Sighting),
    /// Drop the range and keep it out of the cache until the commit. A queue has at most one
    /// announcement open.
    Announce {
        /// Where the change starts.
        offset: u64,
        /// How far it may reach.
        len: u64,
        /// The file as it was before, and the lease's epoch. One shard of a change gets this.
        before: Option<(Sighting, u64)>,
    },
    /// Cache these announced bytes, which start on a block, from the data area.
    Give(Span),
    /// End the announcement.
    Commit {
        /// The file afterwards and its size, for the shard that was told how it was before.
        /// `None` there if the client cannot vouch that nothing else changed it.
        after: Option<(Sighting, u64)>,
    },
}

/// A request on a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Comes back with the reply.
    pub tag: Tag,
    /// The file.
    pub handle: Handle,
    /// The client runs on the worker's core, so the worker should not poll for its next request.
    pub same_core: bool,
    /// What to do.
    pub op: Op,
}

/// Why some words are not a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

const SAME_CORE: u64 = 1 << 16;
const SIGHTED: u64 = 1 << 17;

impl Request {
    /// The request as it goes on the ring.
    #[inline]
    pub fn encode(self) -> [u64; REQUEST_WORDS] {
        let (code, offset, len, sighted) = match self.op {
            Op::Read(span) => (1, span.offset, span.len.into(), None),
            Op::ReadAhead(span) => (2, span.offset, span.len.into(), None),
            Op::Check(sighting) => (3, 0, 0, Some((sighting, 0))),
            Op::Announce {
                offset,
                len,
                before,
            } => (4, offset, len, before),
            Op::Give(span) => (5, span.offset, span.len.into(), None),
            Op::Commit { after } => (6, 0, 0, after),
        };
        let flags = if self.same_core { SAME_CORE } else { 0 }
            | if sighted.is_some() { SIGHTED } else { 0 };
        let head = code | u64::from(self.tag.0) << 8 | flags | u64::from(self.handle.0) << 32;
        let (digest, at_ns, extra) = sighted.map_or((0, 0, 0), |(seen, extra)| {
            (seen.digest.0, seen.at_ns, extra)
        });
        [head, offset, len, digest, at_ns, extra, 0]
    }

    /// Checks a client's words.
    #[inline]
    pub fn decode(words: [u64; REQUEST_WORDS], geometry: Geometry) -> Result<Self, Malformed> {
        let [head, offset, len, digest, at_ns, extra, _] = words;
        let tag = Tag((head >> 8) as u8);
        let sighting = Sighting {
            digest: Digest(digest),
            at_ns,
        };
        let sighted = (head & SIGHTED != 0).then_some((sighting, extra));
        let span = || {
            if offset >= geometry.offset_limit()
                || len == 0
                || len > geometry.rest_of_stripe(offset) as u64
            {
                return Err(Malformed("a range that is empty or leaves its stripe"));
            }
            Ok(Span {
                offset,
                len: len as u32,
            })
        };
        let data = || {
            if len > ((DEPTH - usize::from(tag.0)) * LaneMemory::page_bytes(geometry)) as u64 {
                return Err(Malformed("data beyond the end of the lane"));
            }
            span()
        };
        let op = match head as u8 {
            1 => Op::Read(data()?),
            2 => Op::ReadAhead(span()?),
            3 => Op::Check(sighting),
            4 => Op::Announce {
                offset,
                len,
                before: sighted,
            },
            5 if offset.is_multiple_of(geometry.block_bytes() as u64) => Op::Give(data()?),
            5 => return Err(Malformed("written bytes that do not start on a block")),
            6 => Op::Commit { after: sighted },
            _ => return Err(Malformed("an unknown operation")),
        };
        Ok(Self {
            tag,
            handle: Handle((head >> 32) as u32),
            same_core: head & SAME_CORE != 0,
            op,
        })
    }
}

/// A worker's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// The request's tag.
    pub tag: Tag,
    /// The operation's result, or `None` for no: a read must go to the file, a check found a
    /// difference, an announcement was not taken. Errors are never relayed, since the client's own
    /// system call gives exactly the right one.
    pub value: Option<u32>,
}

impl Reply {
    /// The reply as it goes on the ring.
    #[inline]
    pub fn encode(self) -> [u64; 1] {
        [u64::from(self.tag.0)
            | self
                .value
                .map_or(0, |value| 1 << 8 | u64::from(value) << 32)]
    }

    /// Reads a worker's word.
    #[inline]
    pub fn decode([word]: [u64; 1]) -> Self {
        Self {
            tag: Tag(word as u8),
            value: (word & 1 << 8 != 0).then_some((word >> 32) as u32),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(tag: u8, op: Op) -> Request {
        Request {
            tag: Tag(tag),
            handle: Handle(0xDEAD_BEEF),
            same_core: tag.is_multiple_of(2),
            op,
        }
    }

    fn decode(request: Request) -> Result<Request, Malformed> {
        Request::decode(request.encode(), Geometry::new(4096, 2).unwrap())
    }

    #[test]
    fn every_operation_survives_the_ring() {
        let span = Span {
            offset: 8192,
            len: 5000,
        };
        let sighting = Sighting {
            digest: Digest(7),
            at_ns: 9,
        };
        let ops = [
            Op::Read(span),
            Op::ReadAhead(span),
            Op::Give(span),
            Op::Check(sighting),
            Op::Announce {
                offset: 1,
                len: u64::MAX,
                before: Some((sighting, 3)),
            },
            Op::Announce {
                offset: 1,
                len: 0,
                before: None,
            },
            Op::Commit {
                after: Some((sighting, 5)),
            },
            Op::Commit { after: None },
        ];
        for (tag, op) in (0..).zip(ops) {
            assert_eq!(decode(request(tag, op)), Ok(request(tag, op)));
        }
    }

    #[test]
    fn a_request_stays_within_its_stripe_and_its_lane() {
        let read = |tag, offset, len| decode(request(tag, Op::Read(Span { offset, len }))).is_ok();
        assert!(read(255, 0, 4096) && read(0, 0, 1 << 18) && read(0, (1 << 48) - 1, 1));
        assert!(
            !read(255, 0, 4097) && !read(0, 1, 1 << 18) && !read(0, 1 << 48, 1) && !read(0, 0, 0)
        );
    }

    #[test]
    fn the_encoding_of_version_one_is_fixed() {
        let read = request(
            2,
            Op::Read(Span {
                offset: 8192,
                len: 5000,
            }),
        );
        assert_eq!(
            read.encode(),
            [0xDEAD_BEEF_0001_0201, 8192, 5000, 0, 0, 0, 0]
        );
        assert_eq!(
            Reply {
                tag: Tag(2),
                value: Some(5)
            }
            .encode(),
            [0x5_0000_0102]
        );
    }
}
