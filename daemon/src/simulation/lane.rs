//! A client's lane, and its files. This follows `lane.rs` and `binding.rs` of the client library.

use std::rc::Rc;
use std::sync::Arc;

use frcache_wire::doorbell::Wake;
use frcache_wire::fingerprint::Sighting;
use frcache_wire::lane::{LaneMemory, Queue};
use frcache_wire::lease::{RECHECK_NS, Term};
use frcache_wire::log;
use frcache_wire::mapping::View;
use frcache_wire::record::RecordId;
use frcache_wire::request::{Handle, Op, Reply, Request, Tag};
use frcache_wire::ring::{Consumer, Producer};

use super::control::Link;
use super::schedule::MILLISECOND;
use super::world::{World, memory};
use crate::host::Event;

/// How often a client asks whether the daemon has hung up.
const PROBE_EVERY_NS: u64 = 100 * MILLISECOND;

/// The tags from here on are for requests without data. Those below make three stripes.
const FIRST_BARE_TAG: u8 = 192;

/// The session is given up.
pub(super) struct Lost;

#[derive(Clone, Copy)]
pub(super) struct Bound {
    pub handle: Handle,
    pub record: RecordId,
    pub salt: u32,
}

#[derive(Clone, Copy, Default)]
struct Binding {
    bound: Option<Bound>,
    good_until_ns: u64,
    checked_until_ns: u64,
    epoch: u64,
}

pub(super) struct QueueEnd {
    pub queue: View<Queue>,
    pub log: log::Writer,
    requests: Producer,
    replies: Consumer,
}

pub(super) struct Lane<'a> {
    pub world: &'a World,
    pub link: Rc<Link>,
    pub direct: bool,
    pub memory: LaneMemory,
    pub queues: Vec<QueueEnd>,
    bindings: Vec<Binding>,
    /// By tag: `Some(None)` while a request is in flight, and then its reply until that is taken.
    replies: [Option<Option<Reply>>; 256],
    /// The tags of read-ahead, for whose replies nobody waits.
    pub unawaited: Vec<Tag>,
    probe_at_ns: u64,
    pub abandoned: bool,
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl<'a> Lane<'a> {
    pub fn open(world: &'a World, link: Rc<Link>, direct: bool) -> Self {
        let geometry = world.plan.geometry;
        let mapping = memory(LaneMemory::size(geometry));
        let memory = LaneMemory::new(Arc::clone(&mapping), geometry);
        link.lanes_made.set(link.lanes_made.get() + 1);
        let (id, number) = (link.connection.id, link.lanes_made.get());
        world.tell_workers(move |worker| worker.open_lane(id, number, mapping, None));
        let end = |shard| QueueEnd {
            queue: memory.queue(shard),
            log: log::Writer::default(),
            requests: Producer::default(),
            replies: Consumer::default(),
        };
        Self {
            queues: (0..geometry.shards()).map(end).collect(),
            bindings: vec![Binding::default(); world.plan.files],
            replies: [None; 256],
            unawaited: Vec::new(),
            probe_at_ns: 0,
            abandoned: false,
            world,
            link,
            direct,
            memory,
        }
    }

    pub fn abandon(&mut self) -> Lost {
        self.abandoned = true;
        self.link.hung_up.set(true);
        Lost
    }

    pub fn term(&mut self) -> Option<Term> {
        let now_ns = self.world.now_ns();
        if now_ns >= self.probe_at_ns {
            self.probe_at_ns = now_ns + PROBE_EVERY_NS;
            self.abandoned |= self.link.has_ended();
        }
        self.world
            .registry
            .lease
            .term(now_ns)
            .filter(|_| !self.abandoned)
    }

    pub fn bare_tag(&self) -> Tag {
        let free = (FIRST_BARE_TAG..=u8::MAX).find(|&tag| self.replies[usize::from(tag)].is_none());
        Tag(free.expect("read-ahead leaves tags free"))
    }

    pub async fn post(&mut self, shard: usize, tag: Tag, handle: Handle, op: Op) {
        let (world, end) = (self.world, &mut self.queues[shard]);
        let request = Request {
            tag,
            handle,
            same_core: world.chance(0.3),
            op,
        };
        let id = self.link.connection.id;
        world.say(format_args!(
            "{id:?} asks shard {shard}: {tag:?} {handle:?} {op:?}"
        ));
        self.replies[usize::from(tag.0)] = Some(None);
        end.requests.push(&end.queue.requests, request.encode());
        world.step().await;
        self.wake_worker(shard);
    }

    pub fn wake_worker(&self, shard: usize) {
        if self.queues[shard].queue.worker_bell.ring().is_some() {
            let events = &mut self.world.cores[shard].wires.borrow_mut().events;
            events.push(Event::Bell(self.link.connection.id.0));
        }
    }

    fn has_reply(&self) -> bool {
        self.queues
            .iter()
            .any(|end| end.replies.is_ready(&end.queue.replies))
    }

    pub fn collect_replies(&mut self) {
        for end in &mut self.queues {
            while let Some(reply) = end.replies.pop(&end.queue.replies).map(Reply::decode) {
                let awaited = self
                    .unawaited
                    .extract_if(.., |tag| *tag == reply.tag)
                    .count()
                    == 0;
                let slot = &mut self.replies[usize::from(reply.tag.0)];
                assert_eq!(*slot, Some(None), "{reply:?} answers no request");
                *slot = awaited.then_some(Some(reply));
            }
        }
    }

    /// Sleeps until a request is answered, for as long as the daemon lives.
    pub async fn reply(&mut self, tag: Tag) -> Result<Option<u32>, Lost> {
        let (world, since_ns) = (self.world, self.world.now_ns());
        loop {
            self.collect_replies();
            if let Some(Some(reply)) =
                self.replies[usize::from(tag.0)].take_if(|slot| slot.is_some())
            {
                world.say(format_args!("{:?} has {reply:?}", self.link.connection.id));
                return Ok(reply.value);
            }
            self.memory.client_bell.arm(Wake::Futex);
            world
                .until(world.now_ns() + PROBE_EVERY_NS, || self.has_reply())
                .await;
            let still_armed = self.memory.client_bell.ring().is_some();
            if self.has_reply() {
                assert!(!still_armed, "a reply came, and its client was not woken");
            } else if self.term().is_none() {
                return Err(self.abandon());
            } else if !self.link.has_ended() {
                assert!(!world.is_overdue(since_ns), "{tag:?} is never answered");
            }
        }
    }

    pub async fn ask(&mut self, shard: usize, handle: Handle, op: Op) -> Result<Option<u32>, Lost> {
        let tag = self.bare_tag();
        self.post(shard, tag, handle, op).await;
        self.reply(tag).await
    }

    /// Fails as a call on the socket would, once the connection has ended.
    fn ensure_connected(&mut self) -> Result<(), Lost> {
        if self.link.has_ended() {
            Err(self.abandon())
        } else {
            Ok(())
        }
    }

    /// How the daemon serves a file, if its cached blocks may be used now.
    pub async fn bind(&mut self, file: usize) -> Option<Bound> {
        let (world, mut binding) = (self.world, self.bindings[file]);
        if world.now_ns() < binding.good_until_ns {
            return binding.bound;
        }
        let term = self.term()?;
        world.step().await;
        let now_ns = world.now_ns();
        if binding.bound.is_none()
            || binding.epoch != term.epoch
            || now_ns >= binding.checked_until_ns
        {
            match binding.bound {
                Some(bound) => self
                    .check(file, bound, world.sight(file).await.0)
                    .await
                    .ok()?,
                None => binding.bound = Some(self.attach(file).await.ok()?),
            }
            (binding.checked_until_ns, binding.epoch) = (now_ns + RECHECK_NS, term.epoch);
        }
        binding.good_until_ns = term.expiry_ns.min(binding.checked_until_ns);
        self.bindings[file] = binding;
        binding.bound
    }

    async fn attach(&mut self, file: usize) -> Result<Bound, Lost> {
        let (world, started_ns) = (self.world, self.world.now_ns());
        let look = world.look(file).await;
        self.ensure_connected()?;
        let (handle, open) = world.open(&self.link, file, &look);
        world.say(format_args!(
            "{:?} opens file {file} as {handle:?}",
            self.link.connection.id
        ));
        world.file(file).looked_at(started_ns, world.now_ns());
        Ok(Bound {
            handle,
            record: open.state.record_id,
            salt: open.salt,
        })
    }

    pub async fn close(&mut self, file: usize) {
        if let Some(bound) = std::mem::take(&mut self.bindings[file]).bound {
            self.world.close(&self.link, bound.handle).await;
        }
    }

    /// Makes sure that no cached block is older than a sighting of its file.
    pub async fn check(
        &mut self,
        file: usize,
        bound: Bound,
        sighting: Sighting,
    ) -> Result<(), Lost> {
        let world = self.world;
        world.step().await;
        let explained = if self.direct {
            let record = &world.records[bound.record.slot()];
            record.explains(sighting) && record.file_of(bound.record).is_some()
        } else {
            let shard = world.plan.geometry.shard_of(bound.salt, 0);
            self.ask(shard, bound.handle, Op::Check(sighting))
                .await?
                .is_some()
        };
        if !explained {
            let look = world.look(file).await;
            self.ensure_connected()?;
            world.say(format_args!(
                "the daemon looks at file {file}: {:?}",
                look.sighting
            ));
            world.known(file).expect("it is open").observe(&look);
        }
        Ok(())
    }
}
