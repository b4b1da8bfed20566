//! Taking requests and logged hits from a lane.

use frcache_policy::{BlockKey, FrameId};
use frcache_wire::log;
use frcache_wire::request::{Malformed, Op, Request};

use super::Worker;
use super::clients::Lane;
use super::store::holding;

/// How many requests are taken from a ring before their turn.
pub(super) const LOOK_AHEAD: usize = 8;

/// How many logged hits are about as much work as a request.
const HITS_PER_REQUEST: usize = 32;

/// The same for blocks that an announcement drops.
const DROPS_PER_REQUEST: usize = 8;

/// The same for blocks that are to be read ahead.
const AHEAD_PER_REQUEST: usize = 16;

/// A log with fewer hits is left to fill, so that its cache lines change hands seldom.
const LOG_WORTH_DRAINING: usize = log::CAPACITY as usize / 8;

impl Lane {
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        !self.ahead.is_empty() || self.backlog > 0 || self.requests.is_ready(&self.queue.requests)
    }

    /// Decides how long to poll for the request after this one.
    ///
    /// A database's writes mostly come one at a time, and polling after each would take a core
    /// from it. So would polling for a client that needs this very core to go on.
    #[inline]
    fn expect_next(&mut self, op: &Op, same_core: bool, now_ns: u64, spin_ns: u64) {
        let waited_ns = now_ns - std::mem::replace(&mut self.asked_ns, now_ns);
        if self.linger_ns > 0 {
            self.patience.learn(waited_ns, self.gave_up);
        }
        self.gave_up = false;
        let burst_ns = spin_ns / 4;
        let linger_ns = match op {
            Op::Announce { .. } => {
                self.bursting = now_ns - self.committed_ns < burst_ns;
                spin_ns
            }
            Op::Commit { .. } => {
                self.committed_ns = now_ns;
                if self.bursting { burst_ns } else { 0 }
            }
            _ => spin_ns,
        };
        self.same_core = same_core;
        self.linger_ns = if same_core {
            0
        } else {
            self.patience.poll_ns(linger_ns)
        };
    }

    pub(super) fn look_at_log(&mut self) {
        let waiting = self.log.waiting(&self.queue.log);
        if waiting >= LOG_WORTH_DRAINING {
            self.backlog = waiting;
        }
    }
}

impl Worker {
    /// Serves a lane's requests until they come to `most` blocks, and returns how many they came to.
    pub(super) fn serve_lane(&mut self, slot: usize, most: usize) -> usize {
        let mut blocks = 0;
        while blocks < most {
            match self
                .next_request(slot)
                .and_then(|request| request.map(|request| self.serve(slot, request)).transpose())
            {
                Ok(Some(count)) => blocks += count,
                Ok(None) => break,
                Err(Malformed(what)) => {
                    self.end_client(self.clients.lanes[slot].client, format!("it sent {what}"));
                    return blocks;
                }
            }
        }
        let lane = &mut self.clients.lanes[slot];
        if blocks > 0 {
            lane.wake_client();
            lane.polled_until_ns = self.now_ns + lane.linger_ns;
        }
        if lane.backlog > 0 {
            let count = lane.backlog.min(most * HITS_PER_REQUEST);
            self.drain_log(slot, count);
        }
        self.park_if_quiet(slot);
        blocks
    }

    /// Takes the lane's next request, and starts to load what those after it will need.
    #[inline]
    fn next_request(&mut self, slot: usize) -> Result<Option<Request>, Malformed> {
        let lane = &mut self.clients.lanes[slot];
        let client = &self.clients.clients[lane.client];
        let tenant = lane.tenant;
        let first_holding = |request: &Request| match request.op {
            Op::Read(span) => {
                let key = BlockKey::new(
                    client.file(request.handle)?.state.id(),
                    self.geometry.block_of(span.offset),
                );
                Some(holding(tenant, key))
            }
            _ => None,
        };
        let table = self.store.shelf.index.table();
        while lane.ahead.len() < LOOK_AHEAD
            && let Some(words) = lane.requests.pop(&lane.queue.requests)
        {
            let request = Request::decode(words, self.geometry)?;
            first_holding(&request)
                .into_iter()
                .for_each(|holding| table.prefetch(holding));
            lane.ahead.push_back(request);
        }
        // The command that opens a file is queued before the client learns the handle, so it has
        // run by the next step.
        lane.deferred = !lane.deferred
            && lane
                .ahead
                .front()
                .is_some_and(|next| client.file(next.handle).is_none());
        if lane.deferred {
            return Ok(None);
        }
        let request = lane.ahead.pop_front();
        if let Some(found) = lane
            .ahead
            .front()
            .and_then(first_holding)
            .and_then(|holding| table.find(holding))
        {
            self.store
                .shelf
                .frames
                .bytes(FrameId(found.place.frame()), 0, 4096)
                .prefetch();
        }
        Ok(request)
    }

    /// Serves or starts a request, and returns how many blocks' worth of work that was.
    #[inline]
    fn serve(&mut self, slot: usize, request: Request) -> Result<usize, Malformed> {
        let Request {
            tag,
            handle,
            same_core,
            op,
        } = request;
        let lane = &mut self.clients.lanes[slot];
        lane.expect_next(&op, same_core, self.now_ns, self.spin_ns);
        let Some(file) = self.clients.clients[lane.client].file(handle) else {
            // A read-ahead can outlive its file, since nobody waits for it.
            lane.reply(tag, None);
            return Ok(1);
        };
        let (allowed, span) = match op {
            Op::Read(span) | Op::ReadAhead(span) => (file.rights.read, Some(span)),
            Op::Give(span) => (file.rights.write, Some(span)),
            Op::Announce { .. } | Op::Commit { .. } => (file.rights.write, None),
            Op::Check(_) => (true, None),
        };
        if !allowed {
            return Err(Malformed("a request that its descriptor gives no right to"));
        }
        if span.is_some_and(|span| self.geometry.shard_of(file.salt, span.offset) != self.shard) {
            return Err(Malformed("a request to the wrong worker"));
        }
        let mut blocks = span.map_or(1, |span| {
            self.geometry.blocks(span.offset, span.len.into()).count()
        });
        let value = match op {
            Op::Read(span) => return self.read(slot, tag, handle, span).map(|()| blocks),
            Op::Check(sighting) => file.state.explains(sighting).then_some(0),
            Op::ReadAhead(span) => {
                // Several fit in a turn and so reach the device together, where they are merged.
                blocks = blocks.div_ceil(AHEAD_PER_REQUEST);
                let (file, tenant) = (file.clone(), lane.tenant);
                let before = self.joins.count(tenant);
                let window = self.read_ahead(slot, &file, span);
                // Each join is as much work as a read, and its timer will not wait for a turn.
                blocks += self.joins.count(tenant) - before;
                window
            }
            Op::Announce {
                offset,
                len,
                before,
            } => {
                let dropped = self.announce(slot, &file.state.clone(), offset, len, before)?;
                blocks += dropped.unwrap_or(0) as usize / DROPS_PER_REQUEST;
                dropped.map(|_| 0)
            }
            Op::Give(span) => self.give(slot, &file.clone(), tag, span)?.then_some(0),
            Op::Commit { after } => self.commit(slot, after).map(|()| Some(0))?,
        };
        self.clients.lanes[slot].reply(tag, value);
        Ok(blocks)
    }

    fn drain_log(&mut self, slot: usize, count: usize) {
        let lane = &mut self.clients.lanes[slot];
        let (client, tenant) = (&self.clients.clients[lane.client], lane.tenant);
        lane.backlog -= count;
        lane.log.drain(&lane.queue.log, count, |hit| {
            if let Some(file) = client.file(hit.handle) {
                let frame = FrameId(hit.frame);
                let served = self.store.touch(tenant, frame);
                let key = || self.store.cache().key_of(frame);
                self.counters.note_direct(tenant, &file.state, served, key);
            }
        });
        let unlogged = lane.log.take_dropped(&lane.queue.log);
        self.counters.note_unlogged(tenant, unlogged);
    }

    pub(super) fn drain_whole_log(&mut self, slot: usize) {
        let lane = &mut self.clients.lanes[slot];
        let count = lane.log.waiting(&lane.queue.log);
        lane.backlog = count;
        if count > 0 {
            self.drain_log(slot, count);
        }
    }
}
