//! The client's end of a lane: posting requests, and waiting for replies.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use frcache_wire::doorbell::Wake;
use frcache_wire::lane::{LaneMemory, Queue};
use frcache_wire::mapping::{Access, Mapping, View};
use frcache_wire::message::{Answer, Call};
use frcache_wire::patience::Patience;
use frcache_wire::request::{Handle, Op, Reply, Request, Tag};
use frcache_wire::ring::{Consumer, Producer};
use frcache_wire::{clock, futex, log};

use crate::ahead::ReadAhead;
use crate::binding::Binding;
use crate::descriptors::OwnFd;
use crate::pages::Pages;
use crate::session::{Lost, PROBE_EVERY_NS, Session};
use crate::sys;

/// The longest that a client polls for a reply. It covers a read from flash, to which sleeping
/// would add a fifth.
const SPIN_NS: u64 = 200_000;

/// The client's end of a queue to one worker.
pub(crate) struct QueueEnd {
    pub queue: View<Queue>,
    pub log: log::Writer,
    requests: Producer,
    replies: Consumer,
    in_flight: usize,
    /// Whether there are requests that the worker may not know of.
    posted: bool,
}

pub(crate) struct Lane {
    pub session: Arc<Session>,
    pub number: u32,
    pub memory: LaneMemory,
    pub queues: Vec<QueueEnd>,
    pub pages: Pages,
    /// The files as this lane knows them, by descriptor.
    pub bindings: Vec<Binding>,
    pub ahead: ReadAhead,
    /// Becomes readable when the worker finds the client's bell armed for that.
    pub notify: Option<OwnFd>,
    /// Whether the last request went to a worker on this thread's core.
    same_core: bool,
    patience: Patience,
}

impl Lane {
    pub fn open(session: Arc<Session>, notify: bool) -> io::Result<Self> {
        let (number, descriptors) = match session.call(&Call::OpenLane { notify }, &[])? {
            (Answer::Lane(number), descriptors) => (number, descriptors),
            (other, _) => return Err(other.into_error()),
        };
        let geometry = session.geometry;
        let mut descriptors = descriptors.into_iter();
        let mut next = || {
            descriptors
                .next()
                .ok_or_else(|| io::Error::from_raw_os_error(libc::EMFILE))
        };
        let mut receive = || -> io::Result<_> {
            let mapping = Mapping::new(
                next()?.as_fd(),
                LaneMemory::size(geometry),
                Access::ReadWrite,
            )?;
            Ok((mapping, notify.then(|| OwnFd::new(next()?)).transpose()?))
        };
        let (mapping, notify) =
            receive().inspect_err(|_| _ = session.command(&Call::CloseLane(number)))?;
        let memory = LaneMemory::new(mapping, geometry);
        let queue_end = |shard| QueueEnd {
            queue: memory.queue(shard),
            log: log::Writer::default(),
            requests: Producer::default(),
            replies: Consumer::default(),
            in_flight: 0,
            posted: false,
        };
        Ok(Self {
            queues: (0..geometry.shards()).map(queue_end).collect(),
            session,
            number,
            memory,
            pages: Pages::new(),
            bindings: Vec::new(),
            ahead: ReadAhead::new(),
            notify,
            same_core: false,
            patience: Patience::default(),
        })
    }

    /// Takes room for a request with `len` bytes of data. It is the caller's until [`Pages::give`].
    #[inline]
    pub fn reserve(&mut self, len: usize) -> Option<Tag> {
        let page_shift = LaneMemory::page_bytes(self.session.geometry).trailing_zeros();
        self.pages.take((len.saturating_sub(1) >> page_shift) + 1)
    }

    /// Posts a request. [`Lane::wake_workers`] must follow.
    #[inline]
    pub fn post(&mut self, shard: usize, tag: Tag, handle: Handle, op: Op) {
        self.same_core = self.session.cores[shard] == sys::core();
        let end = &mut self.queues[shard];
        end.requests.push(
            &end.queue.requests,
            Request {
                tag,
                handle,
                same_core: self.same_core,
                op,
            }
            .encode(),
        );
        end.in_flight += 1;
        end.posted = true;
    }

    #[inline]
    pub fn wake_workers(&mut self) {
        for (shard, end) in self.queues.iter_mut().enumerate() {
            if std::mem::take(&mut end.posted) && end.queue.worker_bell.ring().is_some() {
                self.session.wake(shard);
            }
        }
    }

    /// Takes a reply if there is one. Those to read-ahead are dealt with on the way.
    #[inline]
    pub fn try_reply(&mut self) -> Option<Reply> {
        loop {
            let reply = self
                .queues
                .iter_mut()
                .filter(|end| end.in_flight > 0)
                .find_map(|end| {
                    let words = end.replies.pop(&end.queue.replies)?;
                    end.in_flight -= 1;
                    Some(Reply::decode(words))
                })?;
            if !self.end_read_ahead(reply) {
                return Some(reply);
            }
        }
    }

    /// Wakes the workers and waits for a reply.
    #[inline]
    pub fn reply(&mut self) -> Result<Reply, Lost> {
        loop {
            match self.try_reply() {
                Some(reply) => return Ok(reply),
                None => self.wait()?,
            }
        }
    }

    /// Makes a request without data, with nothing but read-ahead in flight, and waits for its value.
    pub fn ask(&mut self, shard: usize, handle: Handle, op: Op) -> Result<Option<u32>, Lost> {
        let tag = self.reserve(0).expect("read-ahead leaves most pages free");
        self.post(shard, tag, handle, op);
        let reply = self.reply()?;
        self.pages.give(tag);
        Ok(reply.value)
    }

    #[inline]
    pub fn has_reply(&self) -> bool {
        self.queues
            .iter()
            .any(|end| end.in_flight > 0 && end.replies.is_ready(&end.queue.replies))
    }

    /// Wakes the workers and waits until there is some reply, for as long as the daemon lives.
    pub fn wait(&mut self) -> Result<(), Lost> {
        self.wake_workers();
        if !self.same_core {
            let (waited_ns, replied) = self.poll(self.patience.poll_ns(SPIN_NS));
            self.patience.learn(waited_ns, !replied);
            if replied {
                return Ok(());
            }
        }
        while !self.sleep()? {}
        Ok(())
    }

    /// Polls for at most `spin_ns`. Says about how long it did, and whether there is a reply.
    fn poll(&self, spin_ns: u64) -> (u64, bool) {
        let (started_ns, mut waited_ns) = (clock::now_ns(), 0);
        while waited_ns < spin_ns {
            for _ in 0..64 {
                if self.has_reply() {
                    return (waited_ns, true);
                }
                std::hint::spin_loop();
            }
            waited_ns = clock::now_ns() - started_ns;
        }
        (waited_ns, false)
    }

    /// Sleeps for a while, and says whether there is a reply.
    fn sleep(&self) -> Result<bool, Lost> {
        let bell = &self.memory.client_bell;
        bell.arm(Wake::Futex);
        if !self.has_reply() {
            futex::wait(bell, PROBE_EVERY_NS);
        }
        bell.disarm();
        Ok(self.has_reply() || self.session.ensure_alive().map(|_| false)?)
    }
}
