//! A sample of a tenant's latest reads.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::BlockKey;
use crate::index::mix;

/// The window slides by one of these parts at a time.
const PARTS: usize = 16;
/// The samples that the tenants divide by weight, and the least that one has room for.
const ALL_SAMPLES: f64 = (1 << 17) as f64;
const LEAST_SAMPLES: f64 = 4096.0;
/// Fewer samples than this say nothing.
const LEAST_NEWS: u64 = 32;
/// A share is taken to be at least so many blocks, or its window would say too little.
const LEAST_SHARE: f64 = 256.0;

/// Parts are shared with problems, so that taking one copies almost nothing.
#[derive(Clone, Default)]
struct Part {
    keys: Arc<Vec<BlockKey>>,
    began_ns: u64,
}

/// The counts when the last problem was taken.
#[derive(Clone, Copy, Default)]
struct Mark {
    reads: u64,
    samples: u64,
    missed_alone: u64,
    at_ns: u64,
}

pub(crate) struct Window {
    reads: u64,
    /// The count of reads at which the next sample is taken.
    next_sample: u64,
    /// Reads for each sample, on average. Zero while the window is closed.
    stride: u64,
    part_len: usize,
    filling: Vec<BlockKey>,
    began_ns: u64,
    full: VecDeque<Part>,
    samples: u64,
    mark: Mark,
}

/// A window at one moment.
pub(crate) struct Reads {
    parts: Vec<Part>,
    /// How many reads each sample stands for.
    pub stride: f64,
    /// How long the samples took to gather.
    pub seconds: f64,
    /// What has happened since the last problem was taken.
    pub fresh: Fresh,
}

pub(crate) struct Fresh {
    /// How many of the samples are that new.
    pub samples: usize,
    pub reads: f64,
    /// How many of the reads would have missed alone in the share, with LRU.
    pub missed_alone: f64,
    pub seconds: f64,
}

impl Reads {
    pub fn len(&self) -> usize {
        self.parts.iter().map(|part| part.keys.len()).sum()
    }

    /// The samples, the newest first.
    pub fn keys(&self) -> impl Iterator<Item = BlockKey> {
        self.parts
            .iter()
            .flat_map(|part| part.keys.iter().copied())
            .rev()
    }
}

impl Window {
    pub fn new() -> Self {
        Self {
            reads: 0,
            next_sample: u64::MAX,
            stride: 0,
            part_len: 0,
            filling: Vec::new(),
            began_ns: 0,
            full: VecDeque::new(),
            samples: 0,
            mark: Mark::default(),
        }
    }

    /// Covers `multiple` times the tenant's `fraction` of `blocks`, in reads.
    pub fn open(&mut self, multiple: f64, blocks: f64, fraction: f64, now_ns: u64) {
        // An inactive tenant keeps what it has, for when it comes back.
        if fraction == 0.0 {
            return;
        }
        let reads = multiple * (blocks * fraction).max(LEAST_SHARE);
        let needed = (reads / (ALL_SAMPLES * fraction).max(LEAST_SAMPLES)).ceil() as u64;
        // Samples of different strides do not mix, so a stride is kept while it will do.
        if !(needed.div_ceil(2)..=needed * 2).contains(&self.stride) {
            self.close();
            (self.stride, self.next_sample) = (needed, 1);
            (self.began_ns, self.mark.at_ns) = (now_ns, now_ns);
            self.mark.missed_alone = u64::MAX;
        }
        self.part_len = (reads as u64 / self.stride).div_ceil(PARTS as u64).max(4) as usize;
    }

    pub fn close(&mut self) {
        *self = Self::new();
    }

    #[inline]
    pub fn read(&mut self, key: BlockKey, now_ns: u64) {
        self.reads += 1;
        if self.reads >= self.next_sample {
            self.sample(key, now_ns);
        }
    }

    #[inline(never)]
    fn sample(&mut self, key: BlockKey, now_ns: u64) {
        // Uneven gaps, so that no pattern of reads can keep in step with them.
        self.next_sample = self.reads + 1 + mix(self.reads) % (2 * self.stride - 1);
        self.samples += 1;
        self.filling.push(key);
        if self.filling.len() >= self.part_len {
            let oldest = if self.full.len() >= PARTS {
                self.full.pop_front()
            } else {
                None
            };
            let mut part = oldest
                .filter(|part| Arc::strong_count(&part.keys) == 1)
                .unwrap_or_default();
            std::mem::swap(Arc::make_mut(&mut part.keys), &mut self.filling);
            part.began_ns = std::mem::replace(&mut self.began_ns, now_ns);
            self.full.push_back(part);
            self.filling.clear();
            self.filling.shrink_to(self.part_len * 2);
            self.filling.reserve_exact(self.part_len);
        }
    }

    /// Whether enough has been read since the mark to judge an allocation by.
    pub fn has_news(&self) -> bool {
        self.samples - self.mark.samples >= LEAST_NEWS
    }

    /// Whether the window has also slid by one of its parts.
    pub fn has_moved(&self) -> bool {
        let len = self.full.len() * self.part_len + self.filling.len();
        self.has_news() && self.samples - self.mark.samples >= (len / PARTS) as u64
    }

    pub fn mark(&mut self, missed_alone: u64, at_ns: u64) {
        self.mark = Mark {
            reads: self.reads,
            samples: self.samples,
            missed_alone,
            at_ns,
        };
    }

    /// `None` if there are no samples.
    pub fn view(&self, missed_alone: u64, now_ns: u64) -> Option<Reads> {
        if self.samples == 0 {
            return None;
        }
        let newest = Part {
            keys: Arc::new(self.filling.clone()),
            began_ns: self.began_ns,
        };
        let parts: Vec<Part> = self.full.iter().cloned().chain([newest]).collect();
        let since = |then_ns: u64| (now_ns - then_ns).max(1_000_000) as f64 / 1e9;
        let reads = self.reads - self.mark.reads;
        let fresh = Fresh {
            samples: (self.samples - self.mark.samples) as usize,
            reads: reads as f64,
            // Before the first mark it is not known, and no hit is claimed.
            missed_alone: missed_alone
                .checked_sub(self.mark.missed_alone)
                .unwrap_or(reads) as f64,
            seconds: since(self.mark.at_ns),
        };
        let mut view = Reads {
            stride: self.stride as f64,
            seconds: since(parts[0].began_ns),
            parts,
            fresh,
        };
        view.fresh.samples = view.fresh.samples.min(view.len());
        Some(view)
    }
}
