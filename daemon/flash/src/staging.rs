//! Where blocks wait until there are enough of them for a large write.
//!
//! All tenants draw on one pool of cells. The blocks bound for consecutive slots form a run.

use std::collections::VecDeque;

use frcache_policy::TenantId;

use crate::index::Content;
use crate::space::Stream;

/// How long a run that is not full waits for more blocks.
const LINGER_NS: u64 = 500_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Cell {
    len: u32,
    /// The next cell of the run.
    pub next: u32,
    /// What the index will say once the write has succeeded.
    pub written: Content,
}

#[derive(Clone, Copy)]
pub(crate) struct Run {
    stream: Stream,
    pub first_slot: u32,
    pub first_cell: u32,
    last_cell: u32,
    pub count: u32,
    due_ns: u64,
}

pub(crate) struct Staging {
    bytes: Box<[u8]>,
    pub cells: Box<[Cell]>,
    free: Vec<u32>,
    block_size: usize,
    /// The longest run. It divides a segment, so no run crosses into the next.
    batch_blocks: u32,
    /// The runs that can still grow, oldest first.
    open: VecDeque<Run>,
    sealed: VecDeque<Run>,
    tenant_cells: Box<[u32]>,
}

impl Staging {
    pub fn new(cells: usize, block_size: usize, batch_blocks: u32) -> Self {
        Self {
            bytes: vec![0; cells * block_size].into(),
            cells: vec![
                Cell {
                    len: 0,
                    next: 0,
                    written: Content::EMPTY
                };
                cells
            ]
            .into(),
            free: (0..cells as u32).rev().collect(),
            block_size,
            batch_blocks,
            open: VecDeque::with_capacity(cells),
            sealed: VecDeque::with_capacity(cells),
            tenant_cells: vec![0; TenantId::LIMIT].into(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.cells.len() * (size_of::<Cell>() + 2 * size_of::<Run>() + 4)
    }

    /// How many blocks it holds.
    pub fn blocks(&self) -> u64 {
        (self.cells.len() - self.free.len()) as u64
    }

    /// The last quarter of the cells is kept for tenants within their `fraction` of the pool.
    pub fn has_room(&self, tenant: TenantId, fraction: f64) -> bool {
        let within =
            f64::from(self.tenant_cells[tenant.index()]) < fraction * self.cells.len() as f64;
        self.free.len() > if within { 0 } else { self.cells.len() / 4 }
    }

    pub fn block(&self, cell: u32) -> &[u8] {
        &self.bytes[cell as usize * self.block_size..][..self.cells[cell as usize].len as usize]
    }

    /// Keeps a block for the stream's next slot, and returns its cell. There must be room.
    pub fn push(&mut self, stream: Stream, slot: u32, bytes: &[u8], now_ns: u64) -> u32 {
        let cell = self.free.pop().expect("the caller found room");
        self.tenant_cells[stream.tenant.index()] += 1;
        self.bytes[cell as usize * self.block_size..][..bytes.len()].copy_from_slice(bytes);
        self.cells[cell as usize].len = bytes.len() as u32;

        let at = self
            .open
            .iter()
            .position(|run| run.stream == stream)
            .unwrap_or_else(|| {
                self.open.push_back(Run {
                    stream,
                    first_slot: slot,
                    first_cell: cell,
                    last_cell: cell,
                    count: 0,
                    due_ns: now_ns + LINGER_NS,
                });
                self.open.len() - 1
            });
        let run = &mut self.open[at];
        debug_assert_eq!(run.first_slot + run.count, slot);
        self.cells[run.last_cell as usize].next = cell;
        run.last_cell = cell;
        run.count += 1;
        if (slot + 1).is_multiple_of(self.batch_blocks) {
            self.sealed.extend(self.open.remove(at));
        }
        cell
    }

    /// Makes every run ready to write, however short.
    pub fn seal_all(&mut self) {
        self.sealed.append(&mut self.open);
    }

    /// When [`Self::take`] will have a run.
    pub fn due_ns(&self) -> Option<u64> {
        if !self.sealed.is_empty() {
            return Some(0);
        }
        self.open
            .front()
            .map(|run| if self.is_crowded() { 0 } else { run.due_ns })
    }

    /// The next run to write: a full one, else one that has waited long enough, else the longest if
    /// the pool is filling up.
    pub fn take(&mut self, now_ns: u64) -> Option<Run> {
        if let Some(run) = self.sealed.pop_front() {
            return Some(run);
        }
        if self.open.front()?.due_ns <= now_ns {
            return self.open.pop_front();
        }
        if !self.is_crowded() {
            return None;
        }
        let longest = (0..self.open.len()).max_by_key(|&at| self.open[at].count)?;
        self.open.remove(longest)
    }

    /// Frees the cells of a run that was taken.
    pub fn release(&mut self, run: &Run) {
        let mut cell = run.first_cell;
        for _ in 0..run.count {
            self.free.push(cell);
            cell = self.cells[cell as usize].next;
        }
        self.tenant_cells[run.stream.tenant.index()] -= run.count;
    }

    fn is_crowded(&self) -> bool {
        self.free.len() < self.cells.len() / 2
    }
}
