//! Whose request is next. Tenants take turns, and so do the lanes of each. Quiet lanes are parked
//! and cost nothing until their doorbell rings.

use frcache_policy::TenantId;
use frcache_wire::doorbell::Wake;

use super::{ConnectionId, Worker};

/// How many blocks a tenant gets in a turn when nothing else needs the worker soon.
const LONE_TURN: usize = 16;

/// A timer this near makes turns short.
const TIMER_NEAR_NS: u64 = 20_000;

/// How many lanes one round of chores looks at for hits that wait in their logs.
const LOGS_AT_ONCE: usize = 32;

struct Turn {
    tenant: TenantId,
    lanes: Vec<usize>,
    /// The place in `lanes` of the one that was served last.
    cursor: usize,
    /// How many turns it must let others have, for a request of many blocks.
    debt: usize,
}

/// The lanes that are polled, by tenant.
#[derive(Default)]
pub(super) struct Turns {
    turns: Vec<Turn>,
    /// Lists of lanes that are empty, kept for their memory.
    spare: Vec<Vec<usize>>,
    /// How many tenants had work in the last round.
    busy: usize,
    next_log: usize,
}

impl Turns {
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    fn insert(&mut self, tenant: TenantId, lane: usize) {
        let place = self
            .turns
            .iter()
            .position(|turn| turn.tenant == tenant)
            .unwrap_or_else(|| {
                self.turns.push(Turn {
                    tenant,
                    lanes: self.spare.pop().unwrap_or_default(),
                    cursor: 0,
                    debt: 0,
                });
                self.turns.len() - 1
            });
        self.turns[place].lanes.push(lane);
    }

    pub fn remove(&mut self, tenant: TenantId, lane: usize) {
        if let Some(place) = self.turns.iter().position(|turn| turn.tenant == tenant) {
            self.turns[place].lanes.retain(|&other| other != lane);
            if self.turns[place].lanes.is_empty() {
                self.spare.push(self.turns.swap_remove(place).lanes);
            }
        }
    }
}

impl Worker {
    /// How many blocks a tenant is served, and how many fills are ended, before the next look round.
    pub(super) fn turn_length(&self) -> usize {
        let timer_near = self
            .wheel
            .next_ns()
            .is_some_and(|due_ns| due_ns < self.now_ns + TIMER_NEAR_NS);
        if self.turns.turns.len() <= 1 && !timer_near {
            LONE_TURN
        } else {
            1
        }
    }

    /// Gives each tenant a turn, and says whether any had work.
    pub(super) fn take_turns(&mut self) -> bool {
        let most = self.turn_length();
        let contended = self.turns.busy > 1;
        let mut busy = 0;
        // Serving may park a lane or end a client, which changes the list.
        let mut place = 0;
        while let Some(turn) = self.turns.turns.get_mut(place) {
            place += 1;
            if contended && turn.debt > 0 {
                turn.debt -= 1;
                busy += 1;
                continue;
            }
            let count = turn.lanes.len();
            let mut order = (turn.cursor + 1..count).chain(0..count.min(turn.cursor + 1));
            let Some(cursor) = order.find(|&lane| self.clients.lanes[turn.lanes[lane]].has_work())
            else {
                continue;
            };
            turn.cursor = cursor;
            let (tenant, lane) = (turn.tenant, turn.lanes[cursor]);
            let blocks = self.serve_lane(lane, most);
            if let Some(turn) = self
                .turns
                .turns
                .get_mut(place - 1)
                .filter(|turn| turn.tenant == tenant)
            {
                turn.debt = blocks.saturating_sub(most);
            }
            busy += 1;
        }
        self.turns.busy = busy;
        busy > 0
    }

    /// Starts to poll a lane.
    pub(super) fn activate(&mut self, slot: usize) {
        let lane = &mut self.clients.lanes[slot];
        if !std::mem::replace(&mut lane.active, true) {
            lane.queue.worker_bell.disarm();
            self.turns.insert(lane.tenant, slot);
        }
    }

    /// A connection has one doorbell for all its lanes.
    pub(super) fn hear_bell(&mut self, id: ConnectionId) {
        let mut place = 0;
        while let Some(&(_, slot)) = self
            .clients
            .get(id)
            .and_then(|client| client.lanes.get(place))
        {
            place += 1;
            if !self.clients.lanes[slot].active && !self.try_to_park(slot) {
                self.activate(slot);
            }
        }
    }

    /// Arms a lane's bell, and says whether the lane has nothing to do.
    fn try_to_park(&mut self, slot: usize) -> bool {
        let lane = &mut self.clients.lanes[slot];
        lane.queue.worker_bell.arm(Wake::Descriptor);
        lane.look_at_log();
        !lane.has_work()
    }

    /// Parks a lane that is polled, unless it has work or is expected to have some soon.
    #[inline]
    pub(super) fn park_if_quiet(&mut self, slot: usize) {
        let lane = &mut self.clients.lanes[slot];
        if self.now_ns < lane.polled_until_ns || lane.has_work() {
            return;
        }
        if self.try_to_park(slot) {
            let lane = &mut self.clients.lanes[slot];
            (lane.active, lane.gave_up) = (false, true);
            self.turns.remove(lane.tenant, slot);
        } else {
            self.clients.lanes[slot].queue.worker_bell.disarm();
        }
    }

    pub(super) fn park_quiet_lanes(&mut self) {
        // Backwards, since parking takes lanes and tenants off the lists.
        for place in (0..self.turns.turns.len()).rev() {
            for lane in (0..self.turns.turns[place].lanes.len()).rev() {
                let slot = self.turns.turns[place].lanes[lane];
                self.clients.lanes[slot].look_at_log();
                self.park_if_quiet(slot);
            }
        }
    }

    /// While blocks are evicted, a slow reader's hits must not lie unseen in its log for long.
    pub(super) fn look_at_some_logs(&mut self) {
        let slots = self.clients.lanes.capacity();
        for _ in 0..LOGS_AT_ONCE.min(slots) {
            self.turns.next_log = (self.turns.next_log + 1) % slots;
            let slot = self.turns.next_log;
            if self.clients.lanes.contains(slot) {
                self.drain_whole_log(slot);
            }
        }
    }
}
