//! A worker's side of the connections: their files and their lanes.

use std::collections::VecDeque;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use foldhash::HashMap;
use frcache_policy::TenantId;
use frcache_wire::doorbell::Wake;
use frcache_wire::lane::{LaneMemory, Queue};
use frcache_wire::mapping::{Mapping, View};
use frcache_wire::patience::Patience;
use frcache_wire::request::{Handle, Reply, Request, Tag};
use frcache_wire::ring::{Consumer, Producer};
use frcache_wire::{futex, log};
use nix::sys::eventfd::EventFd;
use nix::sys::socket::{MsgFlags, send};
use parking_lot::Mutex;
use slab::Slab;

use super::Worker;
use crate::files::OpenFile;

/// A connection's number, which is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionId(pub u64);

/// What a connection's thread and the workers share.
#[derive(Debug)]
pub(crate) struct Connection {
    pub id: ConnectionId,
    pub tenant: TenantId,
    /// Names the client in the log.
    pub label: String,
    pub socket: Arc<UnixStream>,
    /// The doorbell of each shard.
    pub bells: Vec<EventFd>,
    /// Why a worker ended it. Its thread logs that, since a log can block.
    pub fault: Mutex<Option<String>>,
}

pub(super) struct Client {
    pub connection: Arc<Connection>,
    /// By the handle's slot.
    files: Vec<Option<(Handle, OpenFile)>>,
    /// Each lane's number in the protocol, and its slot here.
    pub lanes: Vec<(u32, usize)>,
    ended: bool,
}

impl Client {
    #[inline]
    pub fn file(&self, handle: Handle) -> Option<&OpenFile> {
        self.files
            .get(handle.slot())?
            .as_ref()
            .filter(|(open, _)| *open == handle)
            .map(|(_, file)| file)
    }
}

/// Names a lane that may have been closed since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LaneRef {
    pub slot: usize,
    serial: u64,
}

pub(super) struct Lane {
    pub name: LaneRef,
    /// Its client's slot.
    pub client: usize,
    pub tenant: TenantId,
    pub memory: LaneMemory,
    pub queue: View<Queue>,
    pub requests: Consumer,
    replies: Producer,
    /// Whether there are replies that the client may not know of.
    replied: bool,
    /// Requests taken from the ring early, so that their blocks can be prefetched.
    pub ahead: VecDeque<Request>,
    /// Whether the first of them has waited a step for its file to be opened.
    pub deferred: bool,
    pub log: log::Reader,
    /// How many hits in the log are known to wait.
    pub backlog: usize,
    /// Whether it is polled, as opposed to parked.
    pub active: bool,
    /// Until when it is polled though it has no requests.
    pub polled_until_ns: u64,
    /// How long it is polled after its last request.
    pub linger_ns: u64,
    pub patience: Patience,
    /// When it made its last request.
    pub asked_ns: u64,
    /// Whether it has been polled in vain since.
    pub gave_up: bool,
    /// When it last committed a write.
    pub committed_ns: u64,
    /// Whether the open write followed closely on the one before.
    pub bursting: bool,
    /// Whether its client last ran on the worker's core.
    pub same_core: bool,
    /// How many of its reads wait.
    pub waiting: usize,
    notify: Option<Arc<OwnedFd>>,
}

impl Lane {
    /// Posts a reply. [`Lane::wake_client`] must follow.
    #[inline]
    pub fn reply(&mut self, tag: Tag, value: Option<u32>) {
        self.replies
            .push(&self.queue.replies, Reply { tag, value }.encode());
        self.replied = true;
    }

    #[inline]
    pub fn wake_client(&mut self) {
        if !std::mem::take(&mut self.replied) {
            return;
        }
        match (self.memory.client_bell.ring(), &self.notify) {
            (Some(Wake::Futex), _) => futex::wake(&self.memory.client_bell),
            (Some(Wake::Descriptor), Some(socket)) => {
                // A full socket is readable already, and a closed one has nobody to wake.
                let _ = send(
                    socket.as_raw_fd(),
                    &[0],
                    MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL,
                );
            }
            _ => {}
        }
    }
}

#[derive(Default)]
pub(super) struct Clients {
    pub clients: Slab<Client>,
    pub lanes: Slab<Lane>,
    slots: HashMap<ConnectionId, usize>,
    lanes_made: u64,
}

impl Clients {
    pub fn get(&mut self, id: ConnectionId) -> Option<&mut Client> {
        self.slots.get(&id).map(|&slot| &mut self.clients[slot])
    }

    pub fn lane(&mut self, name: LaneRef) -> Option<&mut Lane> {
        self.lanes
            .get_mut(name.slot)
            .filter(|lane| lane.name == name)
    }
}

impl Worker {
    pub fn connect(&mut self, connection: Arc<Connection>) {
        let id = connection.id;
        let watched = self.host.watch(connection.bells[self.shard].as_fd(), id.0);
        let slot = self.clients.clients.insert(Client {
            connection,
            files: Vec::new(),
            lanes: Vec::new(),
            ended: false,
        });
        self.clients.slots.insert(id, slot);
        if let Err(error) = watched {
            self.end_client(slot, format!("its doorbell cannot be watched: {error}"));
        }
    }

    pub fn disconnect(&mut self, id: ConnectionId) {
        if let Some(slot) = self.clients.slots.remove(&id) {
            self.close_all_lanes(slot);
            let client = self.clients.clients.remove(slot);
            self.host
                .unwatch(client.connection.bells[self.shard].as_fd());
        }
    }

    pub fn open_lane(
        &mut self,
        id: ConnectionId,
        number: u32,
        memory: Arc<Mapping>,
        notify: Option<Arc<OwnedFd>>,
    ) {
        let Clients {
            clients,
            lanes,
            slots,
            lanes_made,
        } = &mut self.clients;
        let Some(&client) = slots.get(&id).filter(|&&slot| !clients[slot].ended) else {
            return;
        };
        *lanes_made += 1;
        let memory = LaneMemory::new(memory, self.geometry);
        let slot = lanes.insert(Lane {
            name: LaneRef {
                slot: lanes.vacant_key(),
                serial: *lanes_made,
            },
            client,
            tenant: clients[client].connection.tenant,
            queue: memory.queue(self.shard),
            memory,
            requests: Consumer::default(),
            replies: Producer::default(),
            replied: false,
            ahead: VecDeque::with_capacity(super::serve::LOOK_AHEAD),
            deferred: false,
            log: log::Reader::default(),
            backlog: 0,
            active: false,
            polled_until_ns: 0,
            linger_ns: 0,
            patience: Patience::default(),
            asked_ns: 0,
            gave_up: false,
            committed_ns: 0,
            bursting: false,
            same_core: false,
            waiting: 0,
            notify,
        });
        clients[client].lanes.push((number, slot));
        self.activate(slot);
    }

    pub fn close_lane(&mut self, id: ConnectionId, number: u32) {
        let lane = self
            .clients
            .get(id)
            .and_then(|client| client.lanes.extract_if(.., |lane| lane.0 == number).next());
        if let Some((_, slot)) = lane {
            self.remove_lane(slot);
        }
    }

    pub fn open_file(&mut self, id: ConnectionId, handle: Handle, file: OpenFile) {
        if let Some(client) = self.clients.get(id) {
            if client.files.len() <= handle.slot() {
                client.files.resize(handle.slot() + 1, None);
            }
            client.files[handle.slot()] = Some((handle, file));
        }
    }

    pub fn close_file(&mut self, id: ConnectionId, handle: Handle) {
        let Some(&client) = self.clients.slots.get(&id) else {
            return;
        };
        // The logs name files by their handles.
        for lane in 0..self.clients.clients[client].lanes.len() {
            self.drain_whole_log(self.clients.clients[client].lanes[lane].1);
        }
        self.clients.clients[client].files[handle.slot()] = None;
    }

    /// Stops serving a client that broke the protocol. Its connection's thread does the rest.
    pub(super) fn end_client(&mut self, slot: usize, reason: String) {
        self.close_all_lanes(slot);
        let client = &mut self.clients.clients[slot];
        client.ended = true;
        client.connection.fault.lock().get_or_insert(reason);
        // It fails only if the client has gone already.
        let _ = client.connection.socket.shutdown(Shutdown::Both);
    }

    fn close_all_lanes(&mut self, client: usize) {
        while let Some((_, slot)) = self.clients.clients[client].lanes.pop() {
            self.remove_lane(slot);
        }
    }

    fn remove_lane(&mut self, slot: usize) {
        self.drain_whole_log(slot);
        self.abandon_announcement(slot);
        let lane = self.clients.lanes.remove(slot);
        if lane.active {
            self.turns.remove(lane.tenant, slot);
        }
    }
}
