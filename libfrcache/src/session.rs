//! A connection to the daemon, with the memory that came with it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use frcache_wire::clock;
use frcache_wire::control::Channel;
use frcache_wire::geometry::Geometry;
use frcache_wire::lease::{self, Lease, Term};
use frcache_wire::mapping::{Access, Mapping, View};
use frcache_wire::message::{Answer, Call, Hello, MAX_MESSAGE, Part, Role, Welcome};

use crate::binding::Attachment;
use crate::client::Settings;
use crate::descriptors::OwnFd;
use crate::direct::Direct;
use crate::sys;

/// How long a daemon whose lease is live may take over a call.
const PATIENCE_NS: u64 = 5_000_000_000;

/// How often a waiting client makes sure that the daemon is still there.
pub(crate) const PROBE_EVERY_NS: u64 = 20_000_000;

/// The session is over: the daemon died, stopped or hung up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lost;

pub(crate) struct Session {
    pub geometry: Geometry,
    /// The frames, if the client is trusted with them and wants them.
    pub direct: Option<Direct>,
    /// The core of each shard's worker.
    pub cores: Vec<u32>,
    /// The files that the daemon was told of, by their serial numbers.
    pub attachments: Mutex<BTreeMap<u64, Attachment>>,
    lease: View<Lease>,
    bells: Vec<OwnFd>,
    socket: OwnFd,
    /// Held from a call to its answer.
    calling: Mutex<()>,
    abandoned: AtomicBool,
    probe_at_ns: AtomicU64,
}

/// The descriptors of a welcome.
pub(crate) struct Parts(Vec<(Part, OwnedFd)>);

impl Parts {
    pub fn has(&self, wanted: Part) -> bool {
        self.0.iter().any(|(part, _)| *part == wanted)
    }

    pub fn take(&mut self, wanted: Part) -> io::Result<OwnedFd> {
        let found = self.0.extract_if(.., |(part, _)| *part == wanted).next();
        found
            .map(|(_, fd)| fd)
            .ok_or_else(|| io::Error::other("this process has no descriptors to spare"))
    }

    pub fn map(&mut self, wanted: Part, len: usize) -> io::Result<std::sync::Arc<Mapping>> {
        Mapping::new(self.take(wanted)?.as_fd(), len, Access::Read)
    }
}

/// Sends a message and waits for its answer, for as long as `patient` says.
pub(crate) fn exchange(
    socket: &OwnFd,
    message: &[u8],
    descriptors: &[BorrowedFd<'_>],
    mut patient: impl FnMut() -> bool,
) -> io::Result<(Answer, Vec<OwnedFd>)> {
    // A daemon that refuses at once may have hung up already, and its answer says why.
    if let Err(error) = Channel(socket.get()).send(message, descriptors)
        && error.kind() != ErrorKind::BrokenPipe
    {
        return Err(error);
    }
    while !sys::poll(
        socket.get(),
        libc::POLLIN,
        (PROBE_EVERY_NS / 1_000_000) as i32,
    ) {
        if !patient() {
            return Err(io::Error::new(ErrorKind::TimedOut, "it does not answer"));
        }
    }
    let (answer, descriptors) = Channel(socket.get()).receive(MAX_MESSAGE)?;
    Ok((Answer::decode(&answer)?, descriptors))
}

impl Session {
    pub fn connect(path: &Path, settings: &Settings) -> io::Result<Self> {
        // A stopped daemon's socket still takes connections, so its lease is the better sign.
        if lease::file_expiry(path)?.is_none() {
            let why = if path.exists() {
                "it is not running, or its lease file is not beside its socket"
            } else {
                "it is not running"
            };
            return Err(io::Error::new(ErrorKind::NotFound, why));
        }
        let socket = OwnFd::new(sys::connect(path)?)?;
        let deadline_ns = clock::coarse_ns() + PATIENCE_NS;
        let patient = || {
            clock::coarse_ns() < deadline_ns
                && lease::file_expiry(path).is_ok_and(|expiry| expiry.is_some())
        };
        match exchange(
            &socket,
            &Hello::new(Role::Client, &settings.tenant).encode(),
            &[],
            patient,
        )? {
            (Answer::Welcome(welcome), descriptors) => {
                Self::new(socket, welcome, descriptors, settings)
            }
            (other, _) => Err(other.into_error()),
        }
    }

    fn new(
        socket: OwnFd,
        welcome: Welcome,
        descriptors: Vec<OwnedFd>,
        settings: &Settings,
    ) -> io::Result<Self> {
        let mut parts = Parts(welcome.parts.iter().copied().zip(descriptors).collect());
        let bells = (0..welcome.geometry.shards() as u8)
            .map(|shard| OwnFd::new(parts.take(Part::Doorbell(shard))?));
        Ok(Self {
            bells: bells.collect::<Result<_, _>>()?,
            lease: parts.map(Part::Lease, size_of::<Lease>())?.view(0),
            // A process with too little address space for the frames still has the ring.
            direct: (settings.direct && parts.has(Part::Records))
                .then(|| Direct::map(&welcome, &mut parts).ok())
                .flatten(),
            geometry: welcome.geometry,
            cores: welcome.cores,
            attachments: Mutex::default(),
            socket,
            calling: Mutex::default(),
            abandoned: AtomicBool::new(false),
            probe_at_ns: AtomicU64::new(0),
        })
    }

    /// Makes a call. If it gets no answer the session is abandoned.
    pub fn call(
        &self,
        call: &Call,
        descriptors: &[BorrowedFd<'_>],
    ) -> Result<(Answer, Vec<OwnedFd>), Lost> {
        let _calling = sys::lock(&self.calling);
        self.ensure_alive()?;
        let deadline_ns = clock::coarse_ns() + PATIENCE_NS;
        let patient = || clock::coarse_ns() < deadline_ns && self.term().is_some();
        exchange(&self.socket, &call.encode(), descriptors, patient).map_err(|_| self.abandon())
    }

    /// Makes a call that is simply done or refused.
    pub fn command(&self, call: &Call) -> io::Result<()> {
        match self.call(call, &[])?.0 {
            Answer::Done => Ok(()),
            other => Err(other.into_error()),
        }
    }

    /// The lease's term, if the cache may be used.
    pub fn term(&self) -> Option<Term> {
        let now_ns = clock::coarse_ns();
        if now_ns >= self.probe_at_ns.load(Ordering::Relaxed) {
            self.probe_at_ns
                .store(now_ns + PROBE_EVERY_NS, Ordering::Relaxed);
            self.probe();
        }
        self.lease.term(now_ns).filter(|_| !self.is_abandoned())
    }

    /// Abandons the session if the daemon has hung up.
    pub fn probe(&self) {
        if sys::poll(self.socket.get(), libc::POLLRDHUP, 0) {
            self.abandon();
        }
    }

    /// For a caller that needs an answer: the session is abandoned unless its lease is live.
    pub fn ensure_alive(&self) -> Result<Term, Lost> {
        self.term().ok_or_else(|| self.abandon())
    }

    /// Gives the session up. Requests in flight could still be answered, so none of it is used again.
    pub fn abandon(&self) -> Lost {
        self.abandoned.store(true, Ordering::SeqCst);
        // SAFETY: the call takes no pointer.
        unsafe { libc::shutdown(self.socket.get().as_raw_fd(), libc::SHUT_RDWR) };
        Lost
    }

    #[inline]
    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Acquire)
    }

    /// Wakes a shard's worker.
    #[cold]
    pub fn wake(&self, shard: usize) {
        // SAFETY: the call takes no pointer.
        if unsafe { libc::eventfd_write(self.bells[shard].get().as_raw_fd(), 1) } != 0 {
            self.abandon();
        }
    }
}

impl From<Lost> for io::Error {
    fn from(_: Lost) -> Self {
        Self::from_raw_os_error(libc::ENOTCONN)
    }
}
