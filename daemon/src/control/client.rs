//! A client's connection: its calls, and all that the daemon holds for it.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use foldhash::HashMap;
use frcache_policy::Replacement;
use frcache_wire::clock;
use frcache_wire::control::Channel;
use frcache_wire::lane::LaneMemory;
use frcache_wire::message::{Answer, Call, MAX_MESSAGE, Opened, Part, Welcome};
use frcache_wire::request::Handle;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{Refusal, answer};
use crate::cgroup::Peer;
use crate::config::TenantConfig;
use crate::daemon::Shared;
use crate::files::{Look, OpenFile, Passed};
use crate::memory::Segment;
use crate::quota::Ticket;
use crate::tenants::Quotas;
use crate::worker::{Connection, ConnectionId};

/// How many lanes one connection can have.
const MAX_LANES: usize = 1024;

/// An answer, and the descriptors that go with it.
type Reply = (Answer, Vec<OwnedFd>);

pub(super) struct Client<'a> {
    shared: &'a Shared,
    connection: Arc<Connection>,
    quotas: Quotas,
    _tickets: [Ticket; 2],
    lanes: HashMap<u32, [Ticket; 2]>,
    lanes_made: u32,
    files: HashMap<Handle, (OpenFile, Ticket)>,
    /// The next handles for the slots that are free.
    free_handles: Vec<Handle>,
}

impl<'a> Client<'a> {
    /// Counts the client into its tenant, and makes it known to the workers.
    pub fn admit(
        socket: Arc<UnixStream>,
        id: ConnectionId,
        peer: &Peer,
        settings: TenantConfig,
        shared: &'a Shared,
    ) -> Result<Self, Refusal> {
        let label = format!("process {} of tenant {:?}", peer.pid, settings.name);
        let refusal =
            |why: &dyn std::fmt::Display| Refusal::new(libc::EAGAIN, format!("{label}: {why}"));
        let bells = shared
            .shards
            .iter()
            .map(|_| EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK));
        let bells = bells
            .collect::<Result<Vec<_>, _>>()
            .map_err(|error| refusal(&error))?;
        let tenant = shared
            .tenants
            .join(settings)
            .ok_or_else(|| refusal(&"the limit of 1024 tenants is reached"))?;
        let quotas = tenant.quotas;
        // Its socket, its bells, and one that comes with a call.
        let tickets = quotas
            .connections
            .take(1)
            .and_then(|first| Ok([first, quotas.descriptors.take(2 + bells.len())?]));
        let tickets = tickets.map_err(|limit| {
            shared.tenants.leave(tenant.id);
            refusal(&limit)
        })?;
        let connection = Arc::new(Connection {
            id,
            tenant: tenant.id,
            label,
            socket,
            bells,
            fault: None.into(),
        });
        for shard in &shared.shards {
            let connection = Arc::clone(&connection);
            shard.queue(move |worker| worker.connect(connection));
        }
        Ok(Self {
            shared,
            connection,
            quotas,
            _tickets: tickets,
            lanes: HashMap::default(),
            lanes_made: 0,
            files: HashMap::default(),
            free_handles: Vec::new(),
        })
    }

    /// Welcomes the client, and answers its calls until the connection ends.
    pub fn serve(mut self, trusted: bool) {
        let Err(error) = self.welcome(trusted).and_then(|()| self.answer_calls());
        let fault = self
            .connection
            .fault
            .lock()
            .take()
            .or_else(|| match error.kind() {
                ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
                    None
                }
                ErrorKind::WouldBlock => Some("it does not read its answers".into()),
                _ => Some(error.to_string()),
            });
        if let Some(fault) = fault {
            self.shared
                .complaints
                .log(format_args!("ending {}: {fault}", self.connection.label));
        }
    }

    fn welcome(&self, trusted: bool) -> io::Result<()> {
        let memory = &self.shared.memory;
        let mut parts = vec![(Part::Lease, memory.lease.descriptor())];
        parts.extend(
            (0..)
                .zip(&self.connection.bells)
                .map(|(shard, bell)| (Part::Doorbell(shard), bell.as_fd())),
        );
        if trusted {
            parts.push((Part::Records, memory.records.descriptor()));
            parts.extend(
                (0..)
                    .zip(&memory.indexes)
                    .map(|(shard, index)| (Part::Index(shard), index.descriptor())),
            );
            parts.extend(
                (0..)
                    .zip(&memory.frames)
                    .map(|(shard, frames)| (Part::Frames(shard), frames.descriptor())),
            );
        }
        let (parts, descriptors): (_, Vec<_>) = parts.into_iter().unzip();
        let welcome = Welcome {
            geometry: self.shared.geometry,
            tenant: self.connection.tenant.0,
            frames: self.shared.shard_size.frames,
            cores: self
                .shared
                .cores
                .iter()
                .map(|core| core.map_or(u32::MAX, |core| core as u32))
                .collect(),
            parts,
        };
        answer(
            &self.connection.socket,
            &Answer::Welcome(welcome),
            &descriptors,
        )
    }

    fn answer_calls(&mut self) -> io::Result<std::convert::Infallible> {
        loop {
            let (call, descriptors) =
                Channel(&*self.connection.socket).receive_warily(MAX_MESSAGE, 1, None)?;
            let (call, descriptor) = (Call::decode(&call)?, descriptors.into_iter().next());
            let (reply, descriptors) = self.carry_out(call, descriptor).unwrap_or_else(|refusal| {
                if refusal.errno == libc::EAGAIN {
                    self.shared.complaints.log(format_args!(
                        "limiting {}: {}",
                        self.connection.label, refusal.reason
                    ));
                }
                (refusal.answer(), Vec::new())
            });
            answer(
                &self.connection.socket,
                &reply,
                &descriptors.iter().map(AsFd::as_fd).collect::<Vec<_>>(),
            )?;
        }
    }

    fn carry_out(&mut self, call: Call, descriptor: Option<OwnedFd>) -> Result<Reply, Refusal> {
        let id = self.connection.id;
        let answer = match call {
            Call::OpenLane { notify } => return self.open_lane(notify),
            Call::CloseLane(number) => {
                self.lanes
                    .remove(&number)
                    .ok_or_else(|| Refusal::new(libc::EBADF, "no such lane"))?;
                self.shared
                    .on_each_worker(move |worker| worker.close_lane(id, number));
                Answer::Done
            }
            Call::Open => Answer::Opened(self.open(
                descriptor.ok_or_else(|| Refusal::new(libc::EAGAIN, "no descriptor arrived"))?,
            )?),
            Call::Close(handle) => {
                let (file, _ticket) = self.files.remove(&handle).ok_or_else(no_such_file)?;
                // The client's close must leave nothing here that keeps a lock or a mount busy.
                self.shared
                    .on_each_worker(move |worker| worker.close_file(id, handle));
                self.shared.files.close(file);
                self.free_handles.push(handle.successor());
                Answer::Done
            }
            Call::Revalidate(handle) => {
                let (file, _) = self.files.get(&handle).ok_or_else(no_such_file)?;
                file.state.observe(&Look::take(file.origin.as_fd())?);
                Answer::Settles(settles_in_ns(file))
            }
            Call::SetReplacement(name) => {
                let replacement: Replacement = name
                    .parse()
                    .map_err(|error| Refusal::new(libc::EINVAL, error))?;
                self.shared
                    .tenants
                    .choose_replacement(self.connection.tenant, replacement);
                Answer::Done
            }
            Call::Pin(handle, pinned) => {
                let (file, _) = self.files.get(&handle).ok_or_else(no_such_file)?;
                let (tenant, file) = (self.connection.tenant, file.state.id());
                let shards = self
                    .shared
                    .on_each_worker(move |worker| worker.pin(tenant, file, pinned));
                let outcome: Result<(), _> = shards.into_iter().collect();
                outcome.map_err(|error| Refusal::new(libc::EDQUOT, error))?;
                Answer::Done
            }
        };
        Ok((answer, Vec::new()))
    }

    fn open_lane(&mut self, notify: bool) -> Result<Reply, Refusal> {
        if self.lanes.len() == MAX_LANES {
            return Err(Refusal::new(
                libc::EAGAIN,
                format!("the limit of {MAX_LANES} lanes for a connection is reached"),
            ));
        }
        let tickets = [
            self.quotas.lanes.take(1)?,
            self.quotas.descriptors.take(notify.into())?,
        ];
        let segment = Segment::sparse("frcache-lane", LaneMemory::size(self.shared.geometry))?;
        let mut descriptors = vec![segment.descriptor().try_clone_to_owned()?];
        // A socket and not an eventfd, so that the client has no hold on the end that workers write.
        let notifier = notify
            .then(UnixStream::pair)
            .transpose()?
            .map(|(ours, theirs)| {
                descriptors.push(theirs.into());
                // Whatever the client sent this way would stay queued, descriptors included.
                let _ = ours.shutdown(std::net::Shutdown::Read);
                Arc::new(OwnedFd::from(ours))
            });
        self.lanes_made = self
            .lanes_made
            .checked_add(1)
            .ok_or_else(|| Refusal::new(libc::EAGAIN, "no lane numbers are left"))?;
        let (id, number) = (self.connection.id, self.lanes_made);
        self.lanes.insert(number, tickets);
        for shard in &self.shared.shards {
            let (memory, notifier) = (Arc::clone(&segment.mapping), notifier.clone());
            shard.send(move |worker| worker.open_lane(id, number, memory, notifier));
        }
        Ok((Answer::Lane(number), descriptors))
    }

    fn open(&mut self, descriptor: OwnedFd) -> Result<Opened, Refusal> {
        if self.files.len() == Handle::LIMIT {
            return Err(Refusal::new(
                libc::EAGAIN,
                format!(
                    "the limit of {} open files for a connection is reached",
                    Handle::LIMIT
                ),
            ));
        }
        let ticket = self.quotas.handles.take(1)?;
        let passed = Passed::inspect(descriptor)?;
        let exact_times = passed.look.exact_times;
        let file = self.shared.files.open(passed, &self.quotas.descriptors)?;
        let (id, handle) = (
            self.connection.id,
            self.free_handles
                .pop()
                .unwrap_or(Handle(self.files.len() as u32)),
        );
        for shard in &self.shared.shards {
            let file = file.clone();
            shard.queue(move |worker| worker.open_file(id, handle, file));
        }
        let opened = Opened {
            handle,
            record: file.state.record_id,
            salt: file.salt,
            settles_in_ns: settles_in_ns(&file),
            exact_times,
        };
        self.files.insert(handle, (file, ticket));
        Ok(opened)
    }
}

fn no_such_file() -> Refusal {
    Refusal::new(libc::EBADF, "no such file is open")
}

fn settles_in_ns(file: &OpenFile) -> u64 {
    file.state.settled_at_ns().saturating_sub(clock::now_ns())
}

impl Drop for Client<'_> {
    fn drop(&mut self) {
        let id = self.connection.id;
        // A worker may hold the socket a little longer, and the client should not wait for that.
        let _ = self.connection.socket.shutdown(std::net::Shutdown::Both);
        self.shared
            .on_each_worker(move |worker| worker.disconnect(id));
        self.files
            .drain()
            .for_each(|(_, (file, _))| self.shared.files.close(file));
        self.shared.tenants.leave(self.connection.tenant);
    }
}
