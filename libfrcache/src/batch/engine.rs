//! Moving a batch's reads along: from the queue, by the direct path or the ring, to completion.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::{io, mem, ptr};

use frcache_wire::copy::as_uninit;
use frcache_wire::doorbell::Wake;
use frcache_wire::lane::DEPTH;
use frcache_wire::message::Call;
use frcache_wire::request::{Op, Reply, Span};

use super::Completion;
use super::signal::{self, Signal};
use crate::binding::Bound;
use crate::client::Client;
use crate::file::File;
use crate::lane::Lane;
use crate::process::Way;
use crate::session::PROBE_EVERY_NS;
use crate::sys;

struct Read<F, B> {
    file: F,
    buf: B,
    offset: u64,
    tag: u64,
    len: usize,
    /// How the daemon serves the file, once that is known, unless the file must be read.
    bound: Option<Bound>,
    /// How many bytes were copied directly or asked for.
    started: usize,
    /// How many bytes the cache may yet turn out to have.
    served: usize,
    /// How many requests are in flight, plus one while it is queued.
    waits: usize,
    way: Way,
}

/// A request in flight: its read, and the part of the buffer that it is for.
#[derive(Clone, Copy, Default)]
struct Part {
    read: usize,
    at: usize,
    len: usize,
}

pub(super) struct Engine<F, B> {
    client: Client,
    /// The address of the client's `Process`, which is another after a fork.
    process: usize,
    lane: Option<Lane>,
    signal: Option<Signal>,
    reads: Vec<Option<Read<F, B>>>,
    free: Vec<usize>,
    queued: VecDeque<usize>,
    /// By tag.
    parts: Box<[Part; DEPTH]>,
    done: VecDeque<Completion<B>>,
    /// Reads that have ended and that the client's statistics lack, by [`Way`].
    counts: [u64; 3],
}

impl<F, B> Engine<F, B> {
    fn is_forked(&self) -> bool {
        self.client
            .process_if_used()
            .is_none_or(|process| ptr::from_ref(process).addr() != self.process)
    }

    fn publish_counts(&mut self) {
        for way in [Way::Direct, Way::Ring, Way::Kernel] {
            if let count @ 1.. = mem::take(&mut self.counts[way as usize]) {
                self.client.process().count(way, count);
            }
        }
    }
}

impl<F: Borrow<File>, B: AsMut<[u8]>> Engine<F, B> {
    pub fn new(client: Client, depth: usize) -> Self {
        Self {
            process: ptr::from_ref(client.process()).addr(),
            client,
            lane: None,
            signal: None,
            reads: (0..depth).map(|_| None).collect(),
            free: (0..depth).rev().collect(),
            queued: VecDeque::with_capacity(depth),
            parts: Box::new([Part::default(); _]),
            done: VecDeque::with_capacity(depth),
            counts: [0; 3],
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.reads.len() - self.free.len() + self.done.len()
    }

    #[inline]
    pub fn queue(&mut self, file: F, mut buf: B, offset: u64, tag: u64) {
        let key = self.free.pop().expect("the batch is not full");
        let len = buf.as_mut().len();
        self.reads[key] = Some(Read {
            file,
            buf,
            offset,
            tag,
            len,
            bound: None,
            started: 0,
            served: len,
            waits: 1,
            way: Way::Direct,
        });
        self.queued.push_back(key);
        if self.signal.is_some() {
            self.mend();
            self.signal.iter_mut().for_each(Signal::raise);
        }
    }

    /// Takes a completion, if one can be had without waiting.
    #[inline]
    pub fn next(&mut self) -> Option<Completion<B>> {
        // Handing out what is done first lets the queue grow to where prefetching pays.
        if self.done.is_empty() {
            self.start();
            while self.done.is_empty()
                && let Some(reply) = self.lane.as_mut().and_then(Lane::try_reply)
            {
                self.take_reply(reply);
                if !self.queued.is_empty() {
                    self.start();
                }
            }
            self.publish_counts();
        }
        self.done.pop_front()
    }

    /// Waits for a reply, or for the end of the session.
    pub fn wait(&mut self) {
        // `start` finds a session that was lost.
        let _ = self.lane.as_mut().map(Lane::wait);
    }

    /// Gets ready for the caller to sleep on the descriptor, unless something comes up meanwhile.
    pub fn rest(&mut self) -> Option<Completion<B>> {
        let waiting = self.len() > 0;
        self.signal
            .iter_mut()
            .for_each(|signal| signal.lower(waiting.then_some(PROBE_EVERY_NS)));
        let lane = self.lane.as_ref()?;
        if self.signal.is_some() {
            if lane
                .notify
                .as_ref()
                .is_some_and(|socket| !signal::drain(socket))
            {
                lane.session.abandon();
            }
            lane.memory.client_bell.arm(Wake::Descriptor);
        }
        if waiting {
            // `next` finds a session that was lost.
            let _ = lane.session.ensure_alive();
        }
        self.next()
    }

    pub fn signal(&mut self) -> io::Result<&Signal> {
        self.mend();
        let signal = match self.signal.take() {
            Some(signal) => signal,
            None => {
                let mut signal = Signal::new()?;
                self.lane
                    .iter()
                    .flat_map(|lane| &lane.notify)
                    .try_for_each(|socket| signal.watch(socket))?;
                signal.raise();
                signal
            }
        };
        Ok(self.signal.insert(signal))
    }

    /// Lets go of a lane that is lost or is the parent's, and starts its reads over.
    #[inline]
    fn mend(&mut self) {
        if self.is_forked() {
            self.process = ptr::from_ref(self.client.process()).addr();
            mem::forget(self.lane.take());
            self.signal = None;
        } else if self
            .lane
            .take_if(|lane| lane.session.is_abandoned())
            .is_none()
        {
            return;
        }
        self.queued.clear();
        for (key, read) in self.reads.iter_mut().enumerate() {
            if let Some(read) = read {
                (read.bound, read.started, read.served, read.waits, read.way) =
                    (None, 0, read.len, 1, Way::Direct);
                self.queued.push_back(key);
            }
        }
    }

    /// Starts the queued reads, as far as the lane has room.
    pub fn start(&mut self) {
        self.mend();
        if self.queued.is_empty() {
            return;
        }
        if self.lane.is_none() {
            self.lane = self.client.process().new_lane(self.client.settings(), true);
            // Without the watch the timer still wakes the caller.
            let _ = self
                .signal
                .as_ref()
                .zip(self.lane.as_ref().and_then(|lane| lane.notify.as_ref()))
                .map(|(signal, socket)| signal.watch(socket));
        }
        self.bind_queued();
        while let Some(&key) = self.queued.front() {
            if !self.start_read(key) {
                break;
            }
            self.queued.pop_front();
            self.stop_waiting(key);
        }
        self.lane.iter_mut().for_each(Lane::wake_workers);
    }

    fn bind_queued(&mut self) {
        let Some(lane) = &mut self.lane else { return };
        for &key in &self.queued {
            let read = self.reads[key].as_mut().expect("it is queued");
            let file = read.file.borrow();
            if read.started == 0 && file.client.is(&self.client) {
                read.bound = lane.bind_for_read(file, read.len, read.offset);
                if let Some((direct, bound)) = lane.session.direct.as_ref().zip(read.bound) {
                    direct.prefetch_index(bound, read.offset);
                }
            }
        }
    }

    /// Says whether all of the read is under way.
    #[inline]
    fn start_read(&mut self, key: usize) -> bool {
        let Some(lane) = &mut self.lane else {
            return true;
        };
        if let Some(direct) = &lane.session.direct
            && let Some(Read {
                bound: Some(bound),
                offset,
                ..
            }) = self
                .queued
                .get(1)
                .and_then(|&next| self.reads[next].as_ref())
        {
            direct.prefetch_frame(*bound, *offset);
        }
        let read = self.reads[key].as_mut().expect("it is queued");
        let Some(bound) = read.bound else { return true };
        if read.started == 0 {
            // SAFETY: a read stores only initialised bytes.
            read.started = lane.read_direct(
                read.file.borrow(),
                bound,
                unsafe { as_uninit(&mut read.buf.as_mut()[..read.len]) },
                read.offset,
            );
        }
        let geometry = lane.session.geometry;
        while read.started < read.served {
            let (at, offset) = (read.started, read.offset + read.started as u64);
            if lane.is_past_end(bound, offset) {
                read.served = at;
                break;
            }
            lane.let_settle(read.file.borrow());
            let len = geometry.rest_of_stripe(offset).min(read.len - at);
            let Some(tag) = lane.reserve(len) else {
                return false;
            };
            lane.post(
                geometry.shard_of(bound.salt, offset),
                tag,
                bound.handle,
                Op::Read(Span {
                    offset,
                    len: len as u32,
                }),
            );
            self.parts[usize::from(tag.0)] = Part { read: key, at, len };
            (read.started, read.waits, read.way) = (at + len, read.waits + 1, Way::Ring);
        }
        true
    }

    #[inline]
    fn take_reply(&mut self, reply: Reply) {
        let Part { read: key, at, len } = self.parts[usize::from(reply.tag.0)];
        let (Some(lane), Some(read)) = (&mut self.lane, &mut self.reads[key]) else {
            return;
        };
        match reply.value.map(|count| len.min(count as usize)) {
            Some(count) => {
                // SAFETY: a copy stores only initialised bytes.
                lane.memory
                    .data(reply.tag, 0, count)
                    .prefetch()
                    .read(unsafe { as_uninit(&mut read.buf.as_mut()[at..at + count]) });
                if count < len {
                    read.served = read.served.min(at + count);
                }
            }
            None => read.bound = None,
        }
        lane.pages.give(reply.tag);
        self.stop_waiting(key);
    }

    /// Ends one of a read's waits, and completes it if that was the last.
    #[inline]
    fn stop_waiting(&mut self, key: usize) {
        let ended = self.reads[key].take_if(|read| {
            read.waits -= 1;
            read.waits == 0
        });
        let Some(Read {
            file,
            mut buf,
            offset,
            tag,
            len,
            bound,
            served,
            way,
            ..
        }) = ended
        else {
            return;
        };
        let file = file.borrow();
        let cached = self.lane.as_mut().zip(bound).is_some_and(|(lane, bound)| {
            served == len || lane.ends_at(file, bound, offset, served)
        });
        let result = if cached {
            self.counts[way as usize] += 1;
            Ok(served)
        } else if file.client.is(&self.client) {
            self.counts[Way::Kernel as usize] += 1;
            // SAFETY: a read stores only initialised bytes.
            sys::pread(file.fd, unsafe { as_uninit(buf.as_mut()) }, offset)
        } else {
            file.read_at(buf.as_mut(), offset)
        };
        self.free.push(key);
        self.done.push_back(Completion { tag, buf, result });
    }
}

impl<F, B> Drop for Engine<F, B> {
    fn drop(&mut self) {
        match self.lane.take() {
            Some(lane) if self.is_forked() => mem::forget(lane),
            // A session that is lost holds nothing.
            Some(lane) => _ = lane.session.command(&Call::CloseLane(lane.number)),
            None => {}
        }
        self.publish_counts();
    }
}
