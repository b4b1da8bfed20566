//! A file as the kernel has it, and the judge of what a read of it may return.
//!
//! A change *binds* the reads that start after some moment: they must not return what it replaced.
//! An announced change binds when it is made, and any other through frcache when its call returns.
//! One made around frcache binds after the next open or revalidation, or after `RECHECK_NS`.

use std::ops::Range;
use std::rc::Rc;

use frcache_wire::fingerprint::{Digest, mix};

use super::schedule::{MILLISECOND, NEVER};

/// How often coarse timestamps move.
const TICK_NS: u64 = 4 * MILLISECOND;

#[derive(Debug)]
pub(super) enum Edit {
    Write(usize, Vec<u8>),
    Append(Vec<u8>),
    SetLen(usize),
}

struct Change {
    range: Range<usize>,
    /// What the file had from the start of the range on, as far as it reached.
    old: Vec<u8>,
    made_ns: u64,
    binds_ns: u64,
    around: bool,
}

pub(super) struct File {
    bytes: Vec<u8>,
    exact_times: bool,
    pub mtime_ns: u64,
    pub ctime_ns: u64,
    changes: Vec<Change>,
    /// Each write through frcache holds a clone until the daemon has seen its end.
    pub writers: Rc<()>,
}

impl File {
    pub fn new(bytes: Vec<u8>, exact_times: bool) -> Self {
        Self {
            bytes,
            exact_times,
            mtime_ns: 0,
            ctime_ns: 0,
            changes: Vec::new(),
            writers: Rc::default(),
        }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn digest(&self) -> Digest {
        let fields = [self.size() as u64, self.mtime_ns, self.ctime_ns];
        Digest(fields.into_iter().fold(0, mix))
    }

    /// The time that the kernel would stamp on the file.
    pub fn stamp(&self, now_ns: u64) -> u64 {
        now_ns
            - if self.exact_times {
                0
            } else {
                now_ns % TICK_NS
            }
    }

    pub fn touch(&mut self, now_ns: u64) {
        self.ctime_ns = self.stamp(now_ns);
        self.mtime_ns = self.ctime_ns;
    }

    pub fn pread(&self, offset: usize, len: usize) -> &[u8] {
        &self.bytes[offset.min(self.size())..offset.saturating_add(len).min(self.size())]
    }

    /// Makes a change that binds nobody yet, and returns its number.
    pub fn edit(&mut self, edit: &Edit, now_ns: u64, around: bool) -> usize {
        let (range, bytes) = match edit {
            Edit::Write(offset, bytes) => (*offset..offset + bytes.len(), Some(bytes)),
            Edit::Append(bytes) => (self.size()..self.size() + bytes.len(), Some(bytes)),
            Edit::SetLen(len) => (*len..usize::MAX, None),
        };
        let old = self.pread(range.start, range.len()).to_vec();
        match bytes {
            Some(bytes) => {
                self.bytes.resize(self.size().max(range.end), 0);
                self.bytes[range.clone()].copy_from_slice(bytes);
            }
            None => self.bytes.resize(range.start, 0),
        }
        self.touch(now_ns);
        self.changes.push(Change {
            // An append replaces nothing.
            range: if matches!(edit, Edit::Append(_)) {
                0..0
            } else {
                range
            },
            old,
            made_ns: now_ns,
            binds_ns: NEVER,
            around,
        });
        self.changes.len() - 1
    }

    pub fn bind(&mut self, change: usize, from_ns: u64) {
        let binds_ns = &mut self.changes[change].binds_ns;
        *binds_ns = from_ns.min(*binds_ns);
    }

    /// An open or a revalidation that began at `started_ns` has returned.
    pub fn looked_at(&mut self, started_ns: u64, now_ns: u64) {
        for change in &mut self.changes {
            if change.around && change.made_ns < started_ns {
                change.binds_ns = change.binds_ns.min(now_ns);
            }
        }
    }

    /// Judges what a read that began at `started_ns` has just returned.
    pub fn judge(&self, offset: usize, got: &[u8], started_ns: u64) -> Result<(), String> {
        if got == self.pread(offset, got.len()) {
            return Ok(());
        }
        let mut unexplained: Vec<_> = (offset..offset + got.len())
            .filter(|&at| self.bytes.get(at) != Some(&got[at - offset]))
            .collect();
        for (number, change) in self.changes.iter().enumerate().rev() {
            let first = unexplained.partition_point(|&at| at < change.range.start);
            let Some(at) = unexplained
                .get(first)
                .filter(|at| change.range.contains(at))
            else {
                continue;
            };
            if change.binds_ns < started_ns {
                return Err(format!(
                    "byte {at} is not what change {number} (at {} ns) or a later one left",
                    change.made_ns
                ));
            }
            unexplained.retain(|&at| {
                let old = at
                    .checked_sub(change.range.start)
                    .and_then(|at| change.old.get(at));
                old != Some(&got[at - offset])
            });
        }
        unexplained
            .first()
            .map_or(Ok(()), |at| Err(format!("byte {at} never had that value")))
    }
}

#[test]
fn the_judge_allows_old_bytes_only_until_their_change_binds() {
    let mut file = File::new(vec![1; 4], true);
    let write = file.edit(&Edit::Write(1, vec![2; 2]), 10, false);
    file.bind(write, 20);
    assert!(file.judge(0, &[1, 1, 2, 1], 19).is_ok());
    assert!(file.judge(0, &[1, 1, 2, 1], 21).is_err());
    assert!(file.judge(0, &[3], 0).is_err());
    assert!(file.judge(3, &[1, 0], 0).is_err());

    file.edit(&Edit::SetLen(1), 30, true);
    file.looked_at(29, 40);
    assert!(file.judge(0, &[1, 2, 2, 1], 50).is_ok());
    file.looked_at(31, 40);
    assert!(file.judge(0, &[1, 2], 50).is_err());
}
