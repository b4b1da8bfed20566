//! A change to a file: announce it, make it, hand over the new bytes, and commit.

use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering;

use frcache_wire::clock;
use frcache_wire::fingerprint::{self, Sighting};
use frcache_wire::request::{Op, Span};

use crate::binding::Bound;
use crate::file::File;
use crate::lane::Lane;
use crate::session::Lost;
use crate::{notice, sys};

/// The rest of a block is read back to hand a small write over, unless it is more than this.
const MAX_EDGE_BYTES: u64 = 128 << 10;

/// What a change made through [`File::change`] may alter.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Change<'a> {
    /// These bytes are written at an offset, or at the end if the descriptor has `O_APPEND`.
    Write {
        /// Where they go.
        offset: u64,
        /// What they are.
        bytes: &'a [u8],
    },
    /// These bytes are written at the end.
    Append {
        /// What they are.
        bytes: &'a [u8],
    },
    /// Bytes within this range change, and the file may grow.
    Range {
        /// Where it starts.
        offset: u64,
        /// How long it is.
        len: u64,
    },
    /// Anything from an offset on changes, the size included.
    From {
        /// Where that starts.
        offset: u64,
    },
}

/// A change that the daemon knows of.
struct Announced<'a> {
    bound: Bound,
    epoch: u64,
    offset: u64,
    len: u64,
    flags: i32,
    /// The caller's bytes, if they are sure to land at `offset`.
    bytes: Option<&'a [u8]>,
}

/// Ends the session if the caller's closure unwinds, since an announcement is then open.
struct Unwinding<'a>(&'a mut Lane);

impl Drop for Unwinding<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.session.abandon();
        }
    }
}

pub(crate) fn change(
    file: &File,
    change: Change<'_>,
    make: impl FnOnce() -> io::Result<usize>,
) -> io::Result<usize> {
    let settings = file.client.settings();
    let mut slot = file.client.process().slot(settings);
    let mut lane = slot
        .as_mut()
        .and_then(|slot| slot.as_deref_mut())
        .map(Unwinding);
    let announced = lane
        .as_mut()
        .and_then(|lane| lane.0.announce(file, change).ok()?);
    let started_ns = clock::coarse_ns();
    let result = make();
    let committed = lane
        .as_mut()
        .zip(announced)
        .is_some_and(|(lane, announced)| lane.0.commit(file, &announced, &result).is_ok());
    drop(lane);
    drop(slot);
    if !committed && !file.uncacheable.load(Ordering::Relaxed) {
        notice::give(settings.socket(), file, started_ns);
    }
    result
}

impl Lane {
    fn announce<'a>(
        &mut self,
        file: &File,
        change: Change<'a>,
    ) -> Result<Option<Announced<'a>>, Lost> {
        let Some(bound) = self.bind(file).filter(|bound| bound.writable) else {
            return Ok(None);
        };
        let Some(term) = self.session.term() else {
            return Ok(None);
        };
        let (Ok(flags), Ok((before, stat))) = (sys::flags(file.fd), Sighting::take(file.fd)) else {
            return Ok(None);
        };
        // A block device ignores the flag.
        let appends = flags & libc::O_APPEND != 0 && stat.st_mode & libc::S_IFMT == libc::S_IFREG;
        // An append alters no byte that the file has, so it does not matter if it lands elsewhere.
        let (offset, len, bytes) = match change {
            Change::Write { offset, bytes } if !appends => {
                (offset, bytes.len() as u64, Some(bytes))
            }
            Change::Write { bytes, .. } | Change::Append { bytes } => {
                (stat.st_size as u64, bytes.len() as u64, None)
            }
            Change::Range { offset, len } => (offset, len, None),
            Change::From { offset } => (offset, u64::MAX, None),
        };
        let mut before = Some((before, term.epoch));
        for shard in self.session.geometry.shards_of(bound.salt, offset, len) {
            let leads = before.is_some();
            if self
                .ask(
                    shard,
                    bound.handle,
                    Op::Announce {
                        offset,
                        len,
                        before: before.take(),
                    },
                )?
                .is_none()
            {
                return if leads {
                    Ok(None)
                } else {
                    Err(self.session.abandon())
                };
            }
        }
        Ok(Some(Announced {
            bound,
            epoch: term.epoch,
            offset,
            len,
            flags,
            bytes,
        }))
    }

    fn commit(
        &mut self,
        file: &File,
        announced: &Announced<'_>,
        result: &io::Result<usize>,
    ) -> Result<(), Lost> {
        let Announced {
            bound,
            epoch,
            offset,
            len,
            ..
        } = *announced;
        // Nobody knows what a failed call has changed. And if the lease lapsed meanwhile, a writer
        // may have gone by that told nobody.
        let after = result
            .is_ok()
            .then(|| sight_after_write(file.fd, bound.exact_times))
            .flatten();
        let mut after =
            after.filter(|_| self.session.term().is_some_and(|term| term.epoch == epoch));
        let mut in_flight = 0;
        if let (Some((_, size)), &Ok(written @ 1..)) = (after, result) {
            self.hand_over(
                file,
                announced,
                offset..offset.saturating_add(len.min(written as u64)),
                size,
                &mut in_flight,
            )?;
        }
        for shard in self.session.geometry.shards_of(bound.salt, offset, len) {
            let tag = self.reserve_or_wait(0, &mut in_flight)?;
            self.post(
                shard,
                tag,
                bound.handle,
                Op::Commit {
                    after: after.take(),
                },
            );
            in_flight += 1;
        }
        for _ in 0..in_flight {
            let reply = self.reply()?;
            self.pages.give(reply.tag);
        }
        Ok(())
    }

    /// Gives the workers the blocks that were written.
    ///
    /// They are read back from the page cache where the descriptor allows. That completes partial
    /// blocks, and is right even if the caller's buffer changed during the write, as PostgreSQL's may.
    fn hand_over(
        &mut self,
        file: &File,
        announced: &Announced<'_>,
        written: Range<u64>,
        size: u64,
        in_flight: &mut usize,
    ) -> Result<(), Lost> {
        let (geometry, bound) = (self.session.geometry, announced.bound);
        let block_bytes = geometry.block_bytes() as u64;
        if written.is_empty() || written.end >= geometry.offset_limit() {
            return Ok(());
        }
        let read_back = bound.readable && announced.flags & libc::O_DIRECT == 0;
        let whole =
            written.start / block_bytes * block_bytes..written.end.next_multiple_of(block_bytes);
        let inner_end = if written.end == size {
            size
        } else {
            written.end / block_bytes * block_bytes
        };
        let mut rest = match announced.bytes {
            _ if read_back
                && (whole.end - whole.start) - (written.end - written.start) <= MAX_EDGE_BYTES =>
            {
                whole
            }
            None if !read_back => return Ok(()),
            _ => written.start.next_multiple_of(block_bytes)..inner_end,
        };
        while !rest.is_empty() {
            let (offset, len) = (
                rest.start,
                (rest.end - rest.start).min(geometry.rest_of_stripe(rest.start) as u64) as usize,
            );
            let tag = self.reserve_or_wait(len, in_flight)?;
            let data = self.memory.data(tag, 0, len);
            let count = match announced.bytes.filter(|_| !read_back) {
                Some(bytes) => {
                    data.write(&bytes[(offset - written.start) as usize..][..len]);
                    len
                }
                // SAFETY: the kernel writes at most `len` bytes, to pages that this request owns.
                None => sys::check(unsafe {
                    libc::pread(file.fd, data.as_ptr().cast(), len, sys::off(offset))
                })
                .unwrap_or(0),
            };
            if count == 0 {
                self.pages.give(tag);
                break;
            }
            self.post(
                geometry.shard_of(bound.salt, offset),
                tag,
                bound.handle,
                Op::Give(Span {
                    offset,
                    len: count as u32,
                }),
            );
            *in_flight += 1;
            rest.start += len as u64;
        }
        Ok(())
    }

    /// Takes room for a request, waiting for some of the `in_flight` to end if need be.
    fn reserve_or_wait(
        &mut self,
        len: usize,
        in_flight: &mut usize,
    ) -> Result<frcache_wire::request::Tag, Lost> {
        loop {
            if let Some(tag) = self.reserve(len) {
                return Ok(tag);
            }
            self.wait()?;
            while let Some(reply) = self.try_reply() {
                self.pages.give(reply.tag);
                *in_flight -= 1;
            }
        }
    }
}

/// The file and its size after a write, in a state that any later change is sure to alter.
///
/// Where timestamps move only with the kernel's tick, a change right after ours would look like
/// ours. So mtime is put forward by a nanosecond, which the next change undoes. `None` if that
/// cannot be done.
fn sight_after_write(fd: RawFd, exact_times: bool) -> Option<(Sighting, u64)> {
    // Another writer can undo the nanosecond before it is seen.
    for _ in 0..4 {
        let marked = if exact_times { None } else { Some(mark(fd)?) };
        let (sighting, stat) = Sighting::take(fd).ok()?;
        if marked.is_none_or(|marked| marked == (stat.st_mtime, stat.st_mtime_nsec)) {
            return Some((sighting, stat.st_size as u64));
        }
    }
    None
}

/// Moves mtime to the next nanosecond, and returns it.
fn mark(fd: RawFd) -> Option<(i64, i64)> {
    let stat = fingerprint::stat(fd).ok()?;
    let mtime = libc::timespec {
        tv_sec: stat.st_mtime,
        tv_nsec: (stat.st_mtime_nsec + 1) % 1_000_000_000,
    };
    let times = [
        libc::timespec {
            tv_sec: 0,
            tv_nsec: libc::UTIME_OMIT,
        },
        mtime,
    ];
    // SAFETY: the kernel reads the two times, which are live.
    sys::check(unsafe { libc::futimens(fd, times.as_ptr()) })
        .ok()
        .map(|_| (mtime.tv_sec, mtime.tv_nsec))
}
