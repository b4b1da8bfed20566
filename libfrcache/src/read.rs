//! A read: direct as far as that goes, then by the ring, and from the file if neither will do.

use std::io;
use std::mem::MaybeUninit;

use frcache_wire::fingerprint::Sighting;
use frcache_wire::request::{Op, Span, Tag};

use crate::binding::Bound;
use crate::file::File;
use crate::lane::Lane;
use crate::process::Way;
use crate::sys;

/// The most that one read returns, as in Linux.
pub(crate) const MAX_READ: usize = 0x7FFF_F000;

/// How many stripes of one read are in flight at once.
const STRIPES_AT_ONCE: usize = 3;

#[inline]
pub(crate) fn read(file: &File, buf: &mut [MaybeUninit<u8>], offset: u64) -> io::Result<usize> {
    let (process, settings) = (file.client.process(), file.client.settings());
    let Some(mut slot) = process.slot(settings) else {
        process.count(Way::Kernel, 1);
        return sys::pread(file.fd, buf, offset);
    };
    let served = slot
        .as_mut()
        .and_then(|lane| lane.read(file, buf, offset, settings.read_ahead));
    slot.count(served.map_or(Way::Kernel, |(_, way)| way) as usize);
    drop(slot);
    served.map_or_else(|| sys::pread(file.fd, buf, offset), |(count, _)| Ok(count))
}

impl Lane {
    /// How the daemon serves a file, if the cache can take this read of it.
    #[inline]
    pub fn bind_for_read(&mut self, file: &File, len: usize, offset: u64) -> Option<Bound> {
        let cacheable = (1..=MAX_READ).contains(&len)
            && offset < self.session.geometry.offset_limit() - MAX_READ as u64;
        cacheable
            .then(|| self.bind(file))?
            .filter(|bound| bound.readable)
    }

    #[inline]
    fn read(
        &mut self,
        file: &File,
        buf: &mut [MaybeUninit<u8>],
        offset: u64,
        read_ahead: bool,
    ) -> Option<(usize, Way)> {
        let bound = self.bind_for_read(file, buf.len(), offset)?;
        if read_ahead {
            self.follow(file, bound, offset, buf.len());
        }
        let done = self.read_direct(file, bound, buf, offset);
        if done == buf.len() {
            Some((done, Way::Direct))
        } else {
            self.read_rest(file, bound, buf, offset, done)
        }
    }

    #[inline(never)]
    fn read_rest(
        &mut self,
        file: &File,
        bound: Bound,
        buf: &mut [MaybeUninit<u8>],
        offset: u64,
        mut done: usize,
    ) -> Option<(usize, Way)> {
        let mut way = Way::Direct;
        if !self.is_past_end(bound, offset + done as u64) {
            self.let_settle(file);
            way = Way::Ring;
            done += self.read_ring(bound, &mut buf[done..], offset + done as u64)?;
        }
        (done == buf.len() || self.ends_at(file, bound, offset, done)).then_some((done, way))
    }

    /// Whether the client can tell by itself that the cache has nothing from `offset` on.
    #[inline]
    pub fn is_past_end(&self, bound: Bound, offset: u64) -> bool {
        self.session
            .direct
            .as_ref()
            .is_some_and(|direct| offset >= direct.size(bound))
    }

    /// Returns how many bytes the cache had, or `None` if the file must be read.
    fn read_ring(
        &mut self,
        bound: Bound,
        buf: &mut [MaybeUninit<u8>],
        offset: u64,
    ) -> Option<usize> {
        let geometry = self.session.geometry;
        let mut done = 0;
        while done < buf.len() {
            let mut parts = [(Tag(0), 0, None); STRIPES_AT_ONCE];
            let (mut posted, mut asked) = (0, done);
            while posted < STRIPES_AT_ONCE && asked < buf.len() {
                let at = offset + asked as u64;
                let len = geometry.rest_of_stripe(at).min(buf.len() - asked);
                let Some(tag) = self.reserve(len) else { break };
                self.post(
                    geometry.shard_of(bound.salt, at),
                    tag,
                    bound.handle,
                    Op::Read(Span {
                        offset: at,
                        len: len as u32,
                    }),
                );
                parts[posted] = (tag, len, None);
                (posted, asked) = (posted + 1, asked + len);
            }
            let parts = &mut parts[..posted];
            if parts.is_empty() {
                // Read-ahead has a page in every run that is long enough, and is about to end.
                self.wait().ok()?;
                self.try_reply();
            }
            for _ in 0..parts.len() {
                let reply = self.reply().ok()?;
                parts
                    .iter_mut()
                    .filter(|part| part.0 == reply.tag)
                    .for_each(|part| part.2 = reply.value);
            }
            parts.iter().for_each(|part| self.pages.give(part.0));
            for &(tag, len, served) in &*parts {
                let count = len.min(served? as usize);
                self.memory
                    .data(tag, 0, count)
                    .prefetch()
                    .read(&mut buf[done..done + count]);
                done += count;
                if count < len {
                    return Some(done);
                }
            }
        }
        Some(done)
    }

    /// Whether a read that got only `count` bytes has met the end of its file. Only the kernel's
    /// word counts for that, so no cached size can ever cut a read short.
    pub fn ends_at(&mut self, file: &File, bound: Bound, offset: u64, count: usize) -> bool {
        let Ok((sighting, stat)) = Sighting::take(file.fd) else {
            return false;
        };
        let left = (stat.st_size as u64).saturating_sub(offset);
        let ends = stat.st_mode & libc::S_IFMT == libc::S_IFREG && left == count as u64;
        if !ends {
            // The caller reads the file either way.
            let _ = self.check(bound, sighting);
        }
        ends
    }
}
