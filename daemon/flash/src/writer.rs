//! Writes runs of staged blocks, and enters them in the index once the device has them.

use frcache_engine::Fault;

use crate::contents::Contents;
use crate::health::Health;
use crate::index::Content;
use crate::lanes::Lanes;
use crate::staging::{Run, Staging};

/// Batches in flight. More would only lengthen the wait of the reads behind them.
pub(crate) const LANES: usize = 2;
const ATTEMPTS: u8 = 3;

pub(crate) struct Writer {
    pub staging: Staging,
    first_lane: usize,
    /// Each lane's run, and how often it has been tried.
    writing: [Option<(Run, u8)>; LANES],
}

impl Writer {
    pub fn new(staging: Staging, first_lane: usize) -> Self {
        Self {
            staging,
            first_lane,
            writing: [None; LANES],
        }
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        self.staging
            .due_ns()
            .filter(|_| self.writing.iter().any(Option::is_none))
    }

    /// Starts a batch, if one is ready and a lane is idle.
    pub fn advance(&mut self, contents: &Contents, lanes: &mut Lanes, now_ns: u64) {
        let Some(idle) = self.writing.iter().position(Option::is_none) else {
            return;
        };
        let Some(run) = self.staging.take(now_ns) else {
            return;
        };
        let size = contents.layout.block_size();
        let buffer = &mut lanes.bytes(self.first_lane + idle)[..run.count as usize * size];
        let mut cell = run.first_cell;
        for (slot, stored) in (run.first_slot..).zip(buffer.chunks_exact_mut(size)) {
            match contents.index.get(slot) {
                Some((key, _)) => {
                    let written = contents.encode(key, self.staging.block(cell), stored);
                    self.staging.cells[cell as usize].written = written;
                }
                None => stored.fill(0),
            }
            cell = self.staging.cells[cell as usize].next;
        }
        self.submit(idle, run, 1, contents, lanes);
    }

    pub fn complete(
        &mut self,
        lane: usize,
        result: Result<(), Fault>,
        contents: &mut Contents,
        health: &mut Health,
        lanes: &mut Lanes,
    ) {
        let at = lane - self.first_lane;
        let (run, attempts) = self.writing[at].take().expect("the lane was writing");
        health.note_write(result);
        health.counters.writes += 1;
        health.counters.written_bytes += u64::from(run.count) * contents.layout.block_size() as u64;
        if result.is_err() && attempts < ATTEMPTS && health.in_service() {
            return self.submit(at, run, attempts + 1, contents, lanes);
        }

        let mut cell = run.first_cell;
        for slot in run.first_slot..run.first_slot + run.count {
            let staged = self.staging.cells[cell as usize];
            // A block that was invalidated on its way must not come back.
            if contents
                .index
                .get(slot)
                .is_some_and(|(_, now)| now == Content::staged(cell))
            {
                match result {
                    Ok(()) => contents.index.update(slot, staged.written),
                    Err(_) => _ = contents.remove(slot),
                }
            }
            cell = staged.next;
        }
        self.staging.release(&run);
        contents
            .space
            .settle(contents.layout.segment_of(run.first_slot), run.count as u16);
    }

    fn submit(&mut self, at: usize, run: Run, attempt: u8, contents: &Contents, lanes: &mut Lanes) {
        let len = run.count as usize * contents.layout.block_size();
        lanes.write(self.first_lane + at, contents.offset(run.first_slot), len);
        self.writing[at] = Some((run, attempt));
    }
}
