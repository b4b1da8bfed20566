//! Which segment belongs to whom, and which is reused next.
//!
//! A segment has one owner, is filled from start to end, and is given up whole. Each tenant keeps
//! two queues of them: `Trial` for blocks that have been read once, and `Main` for the rest. A scan
//! recycles the trial queue and never reaches the main one.

use frcache_policy::TenantId;

use crate::shares::{NOBODY, Shares};

const NONE: u32 = u32::MAX;
/// How many segments one search for a victim may pass over.
const MAX_REPRIEVES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Trial,
    Main,
}

/// The evidence that a block will be read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Merit {
    ReadOnce,
    /// It was hit in DRAM. So is each block of a scan in small reads, hence this displaces no more
    /// than `ReadOnce` does.
    Reused,
    /// It left DRAM before, and was read again.
    Returned,
}

/// A tenant's queue of one class, and the run of slots at its end that is being filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stream {
    pub tenant: TenantId,
    pub class: Class,
}

impl Stream {
    const LIMIT: usize = 2 * (TenantId::LIMIT + 1);

    fn index(self) -> usize {
        2 * self.tenant.index() + self.class as usize
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    /// `None` while the segment is free.
    pub stream: Option<Stream>,
    /// When it joined its queue, on a count that wraps.
    stamp: u32,
    /// Whether an earlier run wrote it. A crash may have left such a segment half overwritten.
    pub restored: bool,
    /// Whether each side's index page is out of date.
    pub dirty: [bool; 2],
    live: u16,
    /// Slots that are staged or being written. The segment is not reused until they are done.
    pending: u16,
    hits: u16,
    before: u32,
    after: u32,
}

impl Segment {
    const FREE: Self = Self {
        stream: None,
        stamp: 0,
        restored: false,
        dirty: [true; 2],
        live: 0,
        pending: 0,
        hits: 0,
        before: NONE,
        after: NONE,
    };

    pub fn is_hot(&self) -> bool {
        self.hits > 0 && self.hits >= self.live / 4
    }
}

#[derive(Clone, Copy)]
struct Queue {
    oldest: u32,
    newest: u32,
    /// The next slot to fill, if a segment is open.
    cursor: Option<u32>,
}

/// Why there is no segment for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoRoom {
    /// All that it could displace has more merit.
    Outranked,
    /// The segment to reuse is still being written.
    Busy,
}

pub(crate) struct Space {
    pub shares: Shares,
    segments: Box<[Segment]>,
    queues: Box<[Queue]>,
    free: Vec<u32>,
    segment_slots: u32,
    stamp: u32,
    live: u64,
    /// Counts the changes that a checkpoint would record.
    changes: u64,
}

impl Space {
    /// `restored` lists the segments in use, oldest first.
    pub fn new(segments: u32, segment_slots: u32, restored: &[(u32, Stream)]) -> Self {
        let mut space = Self {
            shares: Shares::new(u64::from(segments * segment_slots)),
            segments: vec![Segment::FREE; segments as usize].into(),
            queues: vec![
                Queue {
                    oldest: NONE,
                    newest: NONE,
                    cursor: None
                };
                Stream::LIMIT
            ]
            .into(),
            free: Vec::with_capacity(segments as usize),
            segment_slots,
            stamp: 0,
            live: 0,
            changes: 0,
        };
        for &(segment, stream) in restored {
            space.segments[segment as usize].restored = true;
            space.shares.add_slots(stream.tenant, segment_slots.into());
            space.enqueue(segment, stream);
        }
        let free = (0..segments)
            .rev()
            .filter(|&at| space.segments[at as usize].stream.is_none());
        space.free.extend(free);
        space
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.segments) + size_of_val(&*self.queues) + 4 * self.free.capacity()
    }

    pub fn segment(&self, segment: u32) -> &Segment {
        &self.segments[segment as usize]
    }

    pub fn live(&self) -> u64 {
        self.live
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// How many segments have joined a queue since this one did.
    pub fn age(&self, segment: u32) -> u32 {
        self.stamp.wrapping_sub(self.segment(segment).stamp)
    }

    pub fn is_full(&self) -> bool {
        self.free.is_empty()
    }

    /// Whether [`Self::claim`] would succeed.
    pub fn has_room(&self, stream: Stream) -> bool {
        self.queues[stream.index()].cursor.is_some() || !self.is_full()
    }

    /// Takes the stream's next slot, which is pending until [`Self::settle`].
    pub fn claim(&mut self, stream: Stream) -> Option<u32> {
        let slot = match self.queues[stream.index()].cursor {
            Some(slot) => slot,
            None => {
                let segment = self.free.pop()?;
                self.shares
                    .add_slots(stream.tenant, self.segment_slots.into());
                self.enqueue(segment, stream);
                segment * self.segment_slots
            }
        };
        let next = slot + 1;
        self.queues[stream.index()].cursor = (next % self.segment_slots != 0).then_some(next);
        let segment = slot / self.segment_slots;
        self.segments[segment as usize].pending += 1;
        self.add_blocks(segment, 1);
        Some(slot)
    }

    /// The writing of `count` claimed slots has ended, well or badly.
    pub fn settle(&mut self, segment: u32, count: u16) {
        self.segments[segment as usize].pending -= count;
        self.add_blocks(segment, 0);
    }

    /// Accounts for blocks that entered or left a segment, and frees it if it has none.
    pub fn add_blocks(&mut self, at: u32, change: i16) {
        let segment = &mut self.segments[at as usize];
        let Some(stream) = segment.stream else { return };
        segment.live = segment.live.strict_add_signed(change);
        segment.dirty = [true; 2];
        let unused = segment.live == 0 && segment.pending == 0;
        self.live = self.live.strict_add_signed(change.into());
        self.shares.add_blocks(stream.tenant, change.into());
        self.changes += 1;
        if unused {
            self.dequeue(at, stream);
            self.shares
                .add_slots(stream.tenant, -i64::from(self.segment_slots));
            self.segments[at as usize] = Segment::FREE;
            self.free.push(at);
        }
    }

    pub fn note_hit(&mut self, segment: u32) {
        let segment = &mut self.segments[segment as usize];
        let was_hot = segment.is_hot();
        segment.hits = segment.hits.saturating_add(1);
        self.changes += u64::from(segment.is_hot() != was_hot);
    }

    pub fn set_dirty(&mut self, segment: u32, side: usize, dirty: bool) {
        self.segments[segment as usize].dirty[side] = dirty;
    }

    /// Leaves a tenant's segments to be served until someone needs their room.
    pub fn remove_tenant(&mut self, tenant: TenantId) {
        for class in [Class::Trial, Class::Main] {
            let stream = Stream { tenant, class };
            while self.queues[stream.index()].oldest != NONE {
                let at = self.queues[stream.index()].oldest;
                self.dequeue(at, stream);
                self.enqueue(
                    at,
                    Stream {
                        tenant: NOBODY,
                        class,
                    },
                );
            }
        }
        self.shares.remove(tenant);
    }

    /// Chooses the segment to empty for a block of `asker`'s.
    pub fn victim(&mut self, asker: TenantId, merit: Merit) -> Result<u32, NoRoom> {
        let tenant = self.shares.donor(asker, self.segment_slots);
        let trial = self.coldest(Stream {
            tenant,
            class: Class::Trial,
        });
        if trial.is_ok() || tenant == asker && merit != Merit::Returned {
            return trial;
        }
        self.coldest(Stream {
            tenant,
            class: Class::Main,
        })
        .map_err(|main| match trial {
            Err(NoRoom::Busy) => NoRoom::Busy,
            _ => main,
        })
    }

    /// The oldest segment of a queue that is not hot. Hot ones go to the end of the main queue:
    /// with their hits from trial, and without them from main.
    fn coldest(&mut self, stream: Stream) -> Result<u32, NoRoom> {
        for _ in 0..MAX_REPRIEVES {
            let at = self.queues[stream.index()].oldest;
            let segment = self
                .segments
                .get_mut(at as usize)
                .ok_or(NoRoom::Outranked)?;
            if segment.pending > 0 {
                return Err(NoRoom::Busy);
            }
            if !segment.is_hot() {
                return Ok(at);
            }
            if stream.class == Class::Main {
                segment.hits = 0;
            }
            self.dequeue(at, stream);
            self.enqueue(
                at,
                Stream {
                    class: Class::Main,
                    ..stream
                },
            );
        }
        Err(NoRoom::Busy)
    }

    fn enqueue(&mut self, at: u32, stream: Stream) {
        let queue = &mut self.queues[stream.index()];
        let before = std::mem::replace(&mut queue.newest, at);
        match self.segments.get_mut(before as usize) {
            Some(segment) => segment.after = at,
            None => queue.oldest = at,
        }
        self.stamp = self.stamp.wrapping_add(1);
        let segment = &mut self.segments[at as usize];
        (segment.stream, segment.stamp) = (Some(stream), self.stamp);
        (segment.before, segment.after) = (before, NONE);
    }

    /// Takes a segment out of its queue, and closes it if it is being filled.
    fn dequeue(&mut self, at: u32, stream: Stream) {
        let Segment { before, after, .. } = self.segments[at as usize];
        let queue = &mut self.queues[stream.index()];
        queue
            .cursor
            .take_if(|slot| *slot / self.segment_slots == at);
        match self.segments.get_mut(before as usize) {
            Some(segment) => segment.after = after,
            None => queue.oldest = after,
        }
        match self.segments.get_mut(after as usize) {
            Some(segment) => segment.before = before,
            None => queue.newest = before,
        }
    }
}
