//! A worker's part of a checkpoint: it writes the index pages that have changed, between reads.

use std::ops::Range;

use frcache_engine::Fault;

use crate::contents::Contents;
use crate::lanes::Lanes;
use crate::layout::{RECORD, Side};
use crate::records::{Row, encode_entry};
use crate::space::{Class, Stream};

pub(crate) const LANE_BYTES: usize = 256 << 10;
/// How many segments one step looks at.
const STEP_SEGMENTS: u32 = 2048;

/// One worker's part of a checkpoint, on its way from [`Volume::drafts`](crate::Volume::drafts)
/// through the worker's tier to [`Volume::commit`](crate::Volume::commit).
#[derive(Debug)]
pub struct Draft {
    pub(crate) sequence: u64,
    pub(crate) shard: u32,
    pub(crate) rows: Vec<u8>,
    pub(crate) complete: bool,
    pub(crate) written_bytes: u64,
}

pub(crate) struct Checkpointer {
    pub lane: usize,
    /// The checksum of each segment's page, as last written to each side.
    sums: Box<[[u64; 2]]>,
    draft: Option<Draft>,
    finished: Option<Draft>,
    next_segment: u32,
    /// The side and the segments of the pages at the device.
    writing: Option<(Side, Range<u32>)>,
}

impl Checkpointer {
    pub fn new(segments: u32, lane: usize) -> Self {
        let sums = vec![[0; 2]; segments as usize].into();
        Self {
            lane,
            sums,
            draft: None,
            finished: None,
            next_segment: 0,
            writing: None,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.sums)
    }

    pub fn begin(&mut self, draft: Draft) {
        self.draft = Some(draft);
        self.next_segment = 0;
    }

    /// Ends the draft under way, incomplete.
    pub fn abandon(&mut self) {
        if let Some(draft) = self.draft.take() {
            self.finished = Some(draft);
        }
    }

    pub fn take_finished(&mut self) -> Option<Draft> {
        self.finished.take()
    }

    pub fn has_work(&self) -> bool {
        self.draft.is_some() && self.writing.is_none()
    }

    /// Goes on through the segments, and returns how many bytes it began to write.
    pub fn advance(&mut self, contents: &mut Contents, lanes: &mut Lanes) -> usize {
        let (Some(draft), None) = (&mut self.draft, &self.writing) else {
            return 0;
        };
        let (layout, side) = (contents.layout, Side::of(draft.sequence));
        if self.next_segment == layout.segments {
            draft.complete = true;
            self.finished = self.draft.take();
            return 0;
        }

        let mut pages = lanes.bytes(self.lane).chunks_exact_mut(layout.page_bytes());
        let mut filled = 0;
        for at in self.next_segment..layout.segments.min(self.next_segment + STEP_SEGMENTS) {
            let segment = *contents.space.segment(at);
            if segment.stream.is_some() && segment.dirty[side.0] {
                let Some(page) = pages.next() else { break };
                fill_page(contents, at, page);
                let offset = layout.page_offset(side, contents.shard, at);
                self.sums[at as usize][side.0] = contents.instance.metadata_sum(offset, page);
                contents.space.set_dirty(at, side.0, false);
                filled += 1;
            } else if filled > 0 {
                break;
            }
            if let Some(stream) = segment.stream {
                let class = if segment.is_hot() {
                    Class::Main
                } else {
                    stream.class
                };
                let row = Row {
                    page_sum: self.sums[at as usize][side.0],
                    age: contents.space.age(at),
                    stream: Stream { class, ..stream },
                };
                row.encode(&mut draft.rows[at as usize * RECORD..]);
            }
            self.next_segment = at + 1;
        }

        let (first, len) = (
            self.next_segment - filled,
            filled as usize * layout.page_bytes(),
        );
        if filled > 0 {
            lanes.write(
                self.lane,
                layout.page_offset(side, contents.shard, first),
                len,
            );
            draft.written_bytes += len as u64;
            self.writing = Some((side, first..self.next_segment));
        }
        len
    }

    pub fn complete(&mut self, result: Result<(), Fault>, contents: &mut Contents) {
        let (side, segments) = self.writing.take().expect("the lane was writing");
        if result.is_err() {
            segments.for_each(|segment| contents.space.set_dirty(segment, side.0, true));
            self.abandon();
        }
    }
}

fn fill_page(contents: &Contents, segment: u32, page: &mut [u8]) {
    page.fill(0);
    for (slot, record) in contents
        .layout
        .slots_of(segment)
        .zip(page.chunks_exact_mut(RECORD))
    {
        if let Some((key, content)) = contents.index.get(slot).filter(|(_, it)| it.is_stored()) {
            encode_entry(key, content, record);
        }
    }
}
