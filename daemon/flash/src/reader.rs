//! Reads: neighbours share a request, and nothing is handed out unchecked.

use std::collections::VecDeque;

use frcache_engine::Fault;
use frcache_policy::BlockKey;

use crate::contents::Contents;
use crate::health::Health;
use crate::index::Content;
use crate::lanes::Lanes;

/// What became of a request for a block.
#[derive(Debug, PartialEq, Eq)]
pub enum Read<'a> {
    /// The block was still waiting to be written, and here it is.
    Ready(&'a [u8]),
    /// [`Tier::fetched`](crate::Tier::fetched) will give the outcome, exactly once.
    Started,
    /// The tier has the block, but no room for another read until one is fetched.
    Busy,
    /// The tier does not have it.
    Absent,
}

/// The end of a read.
#[derive(Debug)]
pub struct Fetched<'a> {
    /// As given to [`Tier::read`](crate::Tier::read).
    pub token: u64,
    /// The block. `None` is a miss: it was unreadable, damaged, or dropped since the read began.
    pub bytes: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub(crate) struct Want {
    pub token: u64,
    pub slot: u32,
    pub key: BlockKey,
    pub content: Content,
}

/// The blocks, in consecutive slots, that one lane reads.
struct Request {
    wants: Vec<Want>,
    handed_out: usize,
    at_device: bool,
    succeeded: bool,
}

/// Uses the lanes numbered from zero.
pub(crate) struct Reader {
    requests: Box<[Request]>,
    lane_blocks: usize,
    idle: Vec<usize>,
    /// The lane that is not yet submitted, in case the next read is for the next slot.
    open: Option<usize>,
    ended: VecDeque<usize>,
}

impl Reader {
    pub fn new(lanes: usize, lane_blocks: usize) -> Self {
        let request = |_| Request {
            wants: Vec::with_capacity(lane_blocks),
            handed_out: 0,
            at_device: false,
            succeeded: false,
        };
        Self {
            requests: (0..lanes).map(request).collect(),
            lane_blocks,
            idle: (0..lanes).rev().collect(),
            open: None,
            ended: VecDeque::with_capacity(lanes),
        }
    }

    pub fn owns(&self, lane: usize) -> bool {
        lane < self.requests.len()
    }

    pub fn has_room(&self) -> bool {
        !self.idle.is_empty()
    }

    pub fn has_work(&self) -> bool {
        self.open.is_some() || !self.ended.is_empty()
    }

    pub fn start(&mut self, want: Want, contents: &Contents, lanes: &mut Lanes) -> Read<'static> {
        let follows = self.open.is_some_and(|lane| {
            let wants = &self.requests[lane].wants;
            wants.len() < self.lane_blocks && wants[0].slot + wants.len() as u32 == want.slot
        });
        if !follows {
            self.submit(contents, lanes);
            self.open = self.idle.pop();
        }
        let Some(lane) = self.open else {
            return Read::Busy;
        };
        self.requests[lane].wants.push(want);
        Read::Started
    }

    pub fn submit(&mut self, contents: &Contents, lanes: &mut Lanes) {
        let Some(lane) = self.open.take() else { return };
        let request = &mut self.requests[lane];
        request.at_device = true;
        let len = request.wants.len() * contents.layout.block_size();
        lanes.read(lane, contents.offset(request.wants[0].slot), len);
    }

    pub fn complete(&mut self, lane: usize, result: Result<(), Fault>) {
        let request = &mut self.requests[lane];
        if std::mem::take(&mut request.at_device) {
            request.succeeded = result.is_ok();
            self.ended.push_back(lane);
        }
    }

    /// Ends every read as a miss, without waiting for the device. No read may start after this.
    pub fn abandon(&mut self) {
        for lane in 0..self.requests.len() {
            self.complete(lane, Err(Fault::Gone));
        }
    }

    pub fn next<'a>(
        &mut self,
        contents: &mut Contents,
        health: &mut Health,
        lanes: &'a mut Lanes,
    ) -> Option<Fetched<'a>> {
        let lane = *self.ended.front()?;
        let request = &mut self.requests[lane];
        let (place, succeeded) = (request.handed_out, request.succeeded);
        let Want {
            token,
            slot,
            key,
            content,
        } = request.wants[place];
        request.handed_out += 1;
        if request.handed_out == request.wants.len() {
            request.wants.clear();
            request.handed_out = 0;
            self.ended.pop_front();
            self.idle.push(lane);
        }

        // The device has left the bytes in no cache of ours. The next load while these are checked.
        if let Some(&next) = self.ended.front().filter(|&&next| next != lane) {
            lanes.prefetch(next);
        }

        let mut fetched = Fetched { token, bytes: None };
        if !health.in_service() || contents.index.get(slot) != Some((key, content)) {
            return Some(fetched);
        }
        let segment = contents.layout.segment_of(slot);
        if succeeded {
            let size = contents.layout.block_size();
            fetched.bytes =
                contents.decode(key, content, &lanes.bytes(lane)[place * size..][..size]);
            match fetched.bytes {
                Some(_) => health.note_good_block(),
                None => health.note_bad_block(contents.space.segment(segment).restored),
            }
        }
        match fetched.bytes {
            Some(_) => contents.space.note_hit(segment),
            None => _ = contents.remove(slot),
        }
        Some(fetched)
    }
}
