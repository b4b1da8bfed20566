//! Read-ahead. The client asks for it, since the daemon does not see direct hits in time.

use frcache_wire::request::{Op, Reply, Span, Tag};

use crate::binding::Bound;
use crate::file::File;
use crate::lane::Lane;

/// How many reads in a row must each start where the last ended.
const SEQUENTIAL_AFTER: u32 = 2;

/// How far to read ahead until a worker has said.
const FIRST_LIMIT: u64 = 128 << 10;

/// The most that a steady reader asks for at a time.
const MAX_STEP: u64 = 1 << 20;

/// The most requests for read-ahead in flight.
const MAX_IN_FLIGHT: usize = 32;

/// How one file is being read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Stream {
    /// Where the last read ended.
    next: u64,
    /// Where the present run of reads started, and how many have followed the first.
    start: u64,
    followers: u32,
    /// How far read-ahead has been asked for.
    asked_until: u64,
}

/// A lane's read-ahead.
pub(crate) struct ReadAhead {
    /// Each request's tag, descriptor and offset.
    in_flight: Vec<(Tag, usize, u64)>,
    limit: u64,
}

impl ReadAhead {
    pub fn new() -> Self {
        Self {
            in_flight: Vec::new(),
            limit: FIRST_LIMIT,
        }
    }
}

impl Lane {
    /// Notes a read of a bound file, and reads ahead of it if it goes on from the last ones.
    #[inline]
    pub fn follow(&mut self, file: &File, bound: Bound, offset: u64, len: usize) {
        let stream = &mut self.bindings[file.fd as usize].stream;
        let next = offset + len as u64;
        if offset != stream.next || offset == 0 {
            *stream = Stream {
                next,
                start: offset,
                followers: 0,
                asked_until: 0,
            };
            return;
        }
        (stream.next, stream.followers) = (next, stream.followers.saturating_add(1));
        if stream.followers >= SEQUENTIAL_AFTER {
            self.read_ahead(file.fd as usize, bound);
        }
    }

    fn read_ahead(&mut self, fd: usize, bound: Bound) {
        let geometry = self.session.geometry;
        let stream = &self.bindings[fd].stream;
        let window = (4 * (stream.next - stream.start))
            .min(self.ahead.limit)
            .max(2 * geometry.block_bytes() as u64);
        // Ending on a round offset keeps the requests few and large.
        let step = (1 << (window / 2).ilog2()).min(MAX_STEP);
        let size = self
            .session
            .direct
            .as_ref()
            .map_or(u64::MAX, |direct| direct.size(bound));
        let end = ((stream.next + window) & !(step - 1))
            .min(size)
            .min(geometry.offset_limit());
        let mut offset = stream.asked_until.max(stream.next);
        if offset >= end {
            return;
        }
        let unexpected = self.try_reply();
        debug_assert!(
            unexpected.is_none(),
            "only read-ahead is in flight between reads"
        );
        offset = offset.min(
            self.bindings[fd]
                .stream
                .asked_until
                .max(self.bindings[fd].stream.next),
        );
        while offset < end && self.ahead.in_flight.len() < MAX_IN_FLIGHT {
            let len = (end - offset).min(geometry.rest_of_stripe(offset) as u64);
            let held = self.session.direct.as_ref().is_some_and(|direct| {
                [offset, offset + len / 2, offset + len - 1]
                    .iter()
                    .all(|&at| direct.holds(bound, at))
            });
            if !held {
                let Some(tag) = self.reserve(0) else { break };
                self.ahead.in_flight.push((tag, fd, offset));
                self.post(
                    geometry.shard_of(bound.salt, offset),
                    tag,
                    bound.handle,
                    Op::ReadAhead(Span {
                        offset,
                        len: len as u32,
                    }),
                );
            }
            offset += len;
        }
        self.bindings[fd].stream.asked_until = offset;
        self.wake_workers();
    }

    /// Takes a reply if it is to read-ahead, and says whether it was.
    #[inline]
    pub fn end_read_ahead(&mut self, reply: Reply) -> bool {
        let Some(place) = self
            .ahead
            .in_flight
            .iter()
            .position(|request| request.0 == reply.tag)
        else {
            return false;
        };
        let (tag, fd, offset) = self.ahead.in_flight.swap_remove(place);
        self.pages.give(tag);
        match reply.value {
            Some(limit) => {
                self.ahead.limit = u64::from(limit).min(2 * self.ahead.limit.max(FIRST_LIMIT))
            }
            // The device had no room, so ask again later, and for less.
            None => {
                let stream = &mut self.bindings[fd].stream;
                stream.asked_until = stream.asked_until.min(offset);
                self.ahead.limit = (self.ahead.limit / 2).max(FIRST_LIMIT);
            }
        }
        true
    }
}
