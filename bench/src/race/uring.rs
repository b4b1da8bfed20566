//! Reads of a file through io_uring, buffered or with `O_DIRECT`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use io_uring::{IoUring, opcode, types};

use super::driver::{Buffer, Queue, Reaped};

pub struct Uring {
    ring: IoUring,
    /// By slot. The kernel may write to these until their completions are reaped.
    lent: Vec<Option<Buffer>>,
    queued: bool,
}

/// Whether this process may use io_uring, which containers often forbid.
pub fn is_available() -> bool {
    IoUring::new(1).is_ok()
}

impl Uring {
    pub fn new(file: &File, depth: usize) -> Result<Self> {
        let ring = IoUring::new(depth as u32).context("cannot set up io_uring")?;
        ring.submitter().register_files(&[file.as_raw_fd()])?;
        Ok(Self {
            ring,
            lent: (0..depth).map(|_| None).collect(),
            queued: false,
        })
    }
}

impl Queue for Uring {
    #[inline]
    fn submit(&mut self, slot: usize, buffer: Buffer, offset: u64) -> Result<()> {
        let bytes = self.lent[slot].insert(buffer).as_mut();
        let read = opcode::Read::new(types::Fixed(0), bytes.as_mut_ptr(), bytes.len() as u32);
        let entry = read.offset(offset).build().user_data(slot as u64);
        self.queued = true;
        // SAFETY: the buffer stays in `lent` until its completion is reaped, or is leaked by `drop`.
        Ok(unsafe { self.ring.submission().push(&entry) }?)
    }

    #[inline]
    fn reap(&mut self, wait: bool) -> Result<Option<Reaped>> {
        loop {
            let must_wait = wait && self.ring.completion().is_empty();
            if self.queued || must_wait {
                match self.ring.submit_and_wait(must_wait.into()) {
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    entered => entered?,
                };
                self.queued = false;
            }
            match self.ring.completion().next() {
                Some(entry) => {
                    let slot = entry.user_data() as usize;
                    let buffer = self.lent[slot].take().context("a read finished twice")?;
                    let read = usize::try_from(entry.result())
                        .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
                    return Ok(Some((slot, buffer, read)));
                }
                None if wait => {}
                None => return Ok(None),
            }
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // Reads are still in flight only when a lap has failed, and the process is about to end.
        self.lent.drain(..).flatten().for_each(std::mem::forget);
    }
}
