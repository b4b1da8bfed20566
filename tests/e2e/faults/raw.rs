//! A client that speaks the protocol itself, and so can break it.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use frcache_tests::{Daemon, PATIENCE};
use frcache_wire::control::Channel;
use frcache_wire::lane::{LaneMemory, Queue};
use frcache_wire::mapping::{Access, Mapping, View};
use frcache_wire::message::{Answer, Call, Hello, MAX_MESSAGE, Part, Role, Welcome};
use frcache_wire::request::{Handle, Op, REQUEST_WORDS, Reply, Request, Span, Tag};
use frcache_wire::ring::{Consumer, Producer};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

/// A connection on which nothing need have been said.
pub struct Line(pub Channel);

impl Line {
    pub fn dial(daemon: &Daemon) -> Self {
        let socket = UnixStream::connect(daemon.socket()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(Channel(socket))
    }

    /// Sends bytes as they are, with no length before them.
    pub fn put(&self, bytes: &[u8], descriptors: &[i32]) -> nix::Result<usize> {
        let rights = [ControlMessage::ScmRights(descriptors)];
        sendmsg::<()>(
            std::os::fd::AsRawFd::as_raw_fd(&self.0.0),
            &[std::io::IoSlice::new(bytes)],
            &rights[..descriptors.len().min(1)],
            MsgFlags::MSG_NOSIGNAL,
            None,
        )
    }

    pub fn ask(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> (Answer, Vec<OwnedFd>) {
        // A daemon that refuses at once may have hung up already, and its answer says why.
        let _ = self.0.send(message, descriptors);
        let (answer, descriptors) = self.0.receive(MAX_MESSAGE).unwrap();
        (Answer::decode(&answer).unwrap(), descriptors)
    }

    #[track_caller]
    pub fn assert_ended(&self) {
        if let Err(error) = (&self.0.0).read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "it was not ended");
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        // Another test's child may have inherited the socket.
        let _ = self.0.0.shutdown(Shutdown::Both);
    }
}

/// A client of a daemon with one worker. Its errors are the daemon's reasons.
pub struct Raw {
    pub line: Line,
    pub welcome: Welcome,
    /// The descriptors that came with the welcome.
    pub handed: Vec<File>,
}

fn reason(answer: Answer) -> String {
    match answer {
        Answer::Refused { reason, .. } => reason,
        other => panic!("an answer to another call: {other:?}"),
    }
}

impl Raw {
    pub fn connect(daemon: &Daemon, tenant: &str) -> Result<Self, String> {
        let line = Line::dial(daemon);
        match line.ask(&Hello::new(Role::Client, tenant).encode(), &[]) {
            (Answer::Welcome(welcome), handed) => Ok(Self {
                line,
                welcome,
                handed: handed.into_iter().map(File::from).collect(),
            }),
            (other, _) => Err(reason(other)),
        }
    }

    pub fn part(&self, wanted: Part) -> &File {
        let place = self.welcome.parts.iter().position(|&part| part == wanted);
        &self.handed[place.unwrap()]
    }

    pub fn call(&self, call: Call) -> Answer {
        self.line.ask(&call.encode(), &[]).0
    }

    /// Passes a descriptor, and waits until its file can be cached.
    pub fn open(&self, file: impl AsFd) -> Result<Handle, String> {
        match self.line.ask(&Call::Open.encode(), &[file.as_fd()]).0 {
            Answer::Opened(opened) => {
                std::thread::sleep(Duration::from_nanos(opened.settles_in_ns));
                Ok(opened.handle)
            }
            other => Err(reason(other)),
        }
    }

    pub fn lane(&self) -> Result<Lane<'_>, String> {
        let call = Call::OpenLane { notify: false };
        let (number, mut handed) = match self.line.ask(&call.encode(), &[]) {
            (Answer::Lane(number), handed) => (number, handed),
            (other, _) => return Err(reason(other)),
        };
        let (file, geometry) = (File::from(handed.remove(0)), self.welcome.geometry);
        let mapping =
            Mapping::new(file.as_fd(), LaneMemory::size(geometry), Access::ReadWrite).unwrap();
        let memory = LaneMemory::new(Arc::clone(&mapping), geometry);
        Ok(Lane {
            raw: self,
            number,
            file,
            queue: memory.queue(0),
            mapping,
            memory,
            requests: Producer::default(),
            replies: Consumer::default(),
        })
    }
}

pub struct Lane<'a> {
    raw: &'a Raw,
    pub number: u32,
    pub file: File,
    pub mapping: Arc<Mapping>,
    pub memory: LaneMemory,
    pub queue: View<Queue>,
    requests: Producer,
    replies: Consumer,
}

pub fn span(offset: usize, len: usize) -> Span {
    Span {
        offset: offset as u64,
        len: len as u32,
    }
}

pub fn words(tag: u8, handle: Handle, op: Op) -> [u64; REQUEST_WORDS] {
    let request = Request {
        tag: Tag(tag),
        handle,
        same_core: false,
        op,
    };
    request.encode()
}

pub fn announce(offset: usize, len: usize) -> Op {
    Op::Announce {
        offset: offset as u64,
        len: len as u64,
        before: None,
    }
}

impl Lane<'_> {
    pub fn ring(&self) {
        let mut bell = self.raw.part(Part::Doorbell(0));
        bell.write_all(&1_u64.to_ne_bytes()).unwrap();
    }

    pub fn post(&mut self, words: [u64; REQUEST_WORDS]) {
        self.requests.push(&self.queue.requests, words);
        self.ring();
    }

    pub fn poll(&mut self) -> Option<Reply> {
        self.replies.pop(&self.queue.replies).map(Reply::decode)
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(reply) = self.poll() {
                return reply;
            }
            assert!(Instant::now() < deadline, "no reply came");
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    #[track_caller]
    pub fn ask(&mut self, handle: Handle, op: Op) -> Option<u32> {
        self.post(words(0, handle, op));
        self.reply().value
    }

    /// The start of the data area.
    pub fn data(&self, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len);
        let data = self.memory.data(Tag(0), 0, len);
        data.read(&mut bytes.spare_capacity_mut()[..len]);
        // SAFETY: that many bytes have just been written.
        unsafe { bytes.set_len(len) };
        bytes
    }
}
