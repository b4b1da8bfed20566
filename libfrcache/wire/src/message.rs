//! What a client and the daemon say on the control socket.
//!
//! A client opens with a [`Hello`], and then sends [`Call`]s, each of which gets one [`Answer`].
//! Integers are little-endian, and a decoder ignores bytes after the fields that it knows, so a
//! later version can add fields at the end.

use std::io;

use crate::geometry::Geometry;
use crate::record::RecordId;
use crate::request::Handle;

/// The version of these messages and of all the layouts in shared memory.
pub const VERSION: u16 = 1;

/// The longest message, apart from an operator's.
pub const MAX_MESSAGE: usize = 4096;

const MAGIC: [u8; 8] = *b"frcache\0";

/// Why a connection is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// To read and write files. The answer is a [`Welcome`].
    Client = 1,
    /// To send operator requests.
    Operator = 2,
    /// Only to say that the file whose descriptor comes along was changed without an announcement.
    /// It needs no share and counts against no tenant's limits.
    Notice = 3,
}

/// The first message of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The version that the client speaks.
    pub version: u16,
    /// What it wants.
    pub role: Role,
    /// The tenant that a trusted client names, or nothing.
    pub tenant: String,
}

/// A client's request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    /// Make a lane, with a socket that signals its replies if `notify`.
    OpenLane {
        /// Whether the client may wait for replies on a descriptor.
        notify: bool,
    },
    /// Give up the lane with this number.
    CloseLane(u32),
    /// Serve the file whose descriptor comes along.
    Open,
    /// Give up a file.
    Close(Handle),
    /// Look at a file again, and drop its blocks if it has changed. The answer is [`Answer::Settles`].
    Revalidate(Handle),
    /// Set the tenant's replacement policy, by name.
    SetReplacement(String),
    /// Pin or unpin a file for the tenant.
    Pin(Handle, bool),
}

/// What a descriptor that comes with a [`Welcome`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The readers' [lease](crate::lease::Lease).
    Lease,
    /// The eventfd that wakes this shard's worker.
    Doorbell(u8),
    /// The [records](crate::record::Record) of open files, for trusted clients.
    Records,
    /// This shard's [index](crate::index::Index), for trusted clients.
    Index(u8),
    /// This shard's frames, for trusted clients.
    Frames(u8),
    /// Something from a later version, to be closed.
    Unknown,
}

/// What a client needs to know of its daemon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Welcome {
    /// The block size and the number of shards.
    pub geometry: Geometry,
    /// The client's tenant.
    pub tenant: u16,
    /// How many frames each shard has.
    pub frames: u32,
    /// The core of each shard's worker, or `u32::MAX` where it is not pinned.
    pub cores: Vec<u32>,
    /// The descriptors that come along, in order.
    pub parts: Vec<Part>,
}

/// A file that the daemon serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opened {
    /// Its name in requests.
    pub handle: Handle,
    /// Its place among the records.
    pub record: RecordId,
    /// Picks the shard of its first stripe.
    pub salt: u32,
    /// How long it is until its blocks can be cached.
    pub settles_in_ns: u64,
    /// Its file system gives every change after a look a timestamp of its own.
    pub exact_times: bool,
}

/// The daemon's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It is done.
    Done,
    /// It is not done.
    Refused {
        /// The nearest error number.
        errno: i32,
        /// Why, for people.
        reason: String,
    },
    /// The client is connected.
    Welcome(Welcome),
    /// The lane's number. Its memory comes along, and then its socket if it has one.
    Lane(u32),
    /// The file is served.
    Opened(Opened),
    /// How many nanoseconds it is until the file's blocks can be cached.
    Settles(u64),
}

#[derive(Default)]
struct Writer(Vec<u8>);

impl Writer {
    fn put<const N: usize>(mut self, bytes: [u8; N]) -> Self {
        self.0.extend(bytes);
        self
    }

    fn u32(self, value: u32) -> Self {
        self.put(value.to_le_bytes())
    }

    fn text(mut self, text: &str) -> Self {
        let text = &text[..text.floor_char_boundary(MAX_MESSAGE / 2)];
        self = self.u32(text.len() as u32);
        self.0.extend(text.as_bytes());
        self
    }
}

struct Reader<'a>(&'a [u8]);

fn invalid(what: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("not frcache's protocol: {what}"),
    )
}

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let (bytes, rest) = self
            .0
            .split_first_chunk()
            .ok_or_else(|| invalid("a message is cut short"))?;
        self.0 = rest;
        Ok(*bytes)
    }

    fn u8(&mut self) -> io::Result<u8> {
        self.take().map(u8::from_le_bytes)
    }

    fn u32(&mut self) -> io::Result<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn text(&mut self) -> io::Result<String> {
        let len = self.u32()? as usize;
        let bytes = self
            .0
            .split_off(..len)
            .ok_or_else(|| invalid("a text is cut short"))?;
        String::from_utf8(bytes.to_vec()).map_err(|_| invalid("a text is not UTF-8"))
    }
}

impl Hello {
    /// A greeting in this version.
    pub fn new(role: Role, tenant: &str) -> Self {
        Self {
            version: VERSION,
            role,
            tenant: tenant.to_owned(),
        }
    }

    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        Writer::default()
            .put(MAGIC)
            .put(self.version.to_le_bytes())
            .put([self.role as u8])
            .text(&self.tenant)
            .0
    }

    /// Reads a message.
    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        let mut reader = Reader(bytes);
        if reader.take()? != MAGIC {
            return Err(invalid("the greeting is wrong"));
        }
        let version = u16::from_le_bytes(reader.take()?);
        let role = match reader.u8()? {
            1 => Role::Client,
            2 => Role::Operator,
            3 => Role::Notice,
            _ => return Err(invalid("an unknown role")),
        };
        Ok(Self {
            version,
            role,
            tenant: reader.text()?,
        })
    }
}

impl Call {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        let writer = Writer::default();
        match self {
            Self::OpenLane { notify } => writer.put([1, u8::from(*notify)]),
            Self::CloseLane(lane) => writer.put([2]).u32(*lane),
            Self::Open => writer.put([3]),
            Self::Close(handle) => writer.put([4]).u32(handle.0),
            Self::Revalidate(handle) => writer.put([5]).u32(handle.0),
            Self::SetReplacement(name) => writer.put([6]).text(name),
            Self::Pin(handle, pinned) => writer.put([7]).u32(handle.0).put([u8::from(*pinned)]),
        }
        .0
    }

    /// Reads a message.
    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        let mut reader = Reader(bytes);
        Ok(match reader.u8()? {
            1 => Self::OpenLane {
                notify: reader.u8()? != 0,
            },
            2 => Self::CloseLane(reader.u32()?),
            3 => Self::Open,
            4 => Self::Close(Handle(reader.u32()?)),
            5 => Self::Revalidate(Handle(reader.u32()?)),
            6 => Self::SetReplacement(reader.text()?),
            7 => Self::Pin(Handle(reader.u32()?), reader.u8()? != 0),
            _ => return Err(invalid("an unknown call")),
        })
    }
}

impl Part {
    fn encode(self) -> [u8; 2] {
        match self {
            Self::Unknown => [0, 0],
            Self::Lease => [1, 0],
            Self::Doorbell(shard) => [2, shard],
            Self::Records => [3, 0],
            Self::Index(shard) => [4, shard],
            Self::Frames(shard) => [5, shard],
        }
    }

    fn decode([kind, shard]: [u8; 2]) -> Self {
        match kind {
            1 => Self::Lease,
            2 => Self::Doorbell(shard),
            3 => Self::Records,
            4 => Self::Index(shard),
            5 => Self::Frames(shard),
            _ => Self::Unknown,
        }
    }
}

impl Welcome {
    fn encode(&self, writer: Writer) -> Writer {
        let writer = writer
            .u32(self.geometry.block_bytes() as u32)
            .put([self.geometry.shards() as u8, self.parts.len() as u8])
            .put(self.tenant.to_le_bytes())
            .u32(self.frames);
        let writer = self
            .cores
            .iter()
            .fold(writer, |writer, &core| writer.u32(core));
        self.parts
            .iter()
            .fold(writer, |writer, part| writer.put(part.encode()))
    }

    fn decode(reader: &mut Reader<'_>) -> io::Result<Self> {
        let (block_bytes, [shards, parts]) = (reader.u32()?, reader.take()?);
        Ok(Self {
            geometry: Geometry::new(block_bytes, shards.into())
                .ok_or_else(|| invalid("an impossible geometry"))?,
            tenant: u16::from_le_bytes(reader.take()?),
            frames: reader.u32()?,
            cores: (0..shards)
                .map(|_| reader.u32())
                .collect::<Result<_, _>>()?,
            parts: (0..parts)
                .map(|_| reader.take().map(Part::decode))
                .collect::<Result<_, _>>()?,
        })
    }
}

impl Answer {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        let writer = Writer::default();
        match self {
            Self::Done => writer.put([1]),
            Self::Refused { errno, reason } => {
                writer.put([2]).put(errno.to_le_bytes()).text(reason)
            }
            Self::Welcome(welcome) => welcome.encode(writer.put([3])),
            Self::Lane(lane) => writer.put([4]).u32(*lane),
            Self::Opened(opened) => (writer
                .put([5])
                .u32(opened.handle.0)
                .u32(opened.record.0)
                .u32(opened.salt))
            .put(opened.settles_in_ns.to_le_bytes())
            .put([u8::from(opened.exact_times)]),
            Self::Settles(in_ns) => writer.put([6]).put(in_ns.to_le_bytes()),
        }
        .0
    }

    /// Reads a message.
    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        let mut reader = Reader(bytes);
        Ok(match reader.u8()? {
            1 => Self::Done,
            2 => Self::Refused {
                errno: i32::from_le_bytes(reader.take()?),
                reason: reader.text()?,
            },
            3 => Self::Welcome(Welcome::decode(&mut reader)?),
            4 => Self::Lane(reader.u32()?),
            5 => Self::Opened(Opened {
                handle: Handle(reader.u32()?),
                record: RecordId(reader.u32()?),
                salt: reader.u32()?,
                settles_in_ns: u64::from_le_bytes(reader.take()?),
                exact_times: reader.u8()? != 0,
            }),
            6 => Self::Settles(u64::from_le_bytes(reader.take()?)),
            _ => return Err(invalid("an unknown answer")),
        })
    }

    /// The error that this answer is, to a caller that expected another.
    pub fn into_error(self) -> io::Error {
        match self {
            Self::Refused { errno, reason } => {
                io::Error::new(io::Error::from_raw_os_error(errno).kind(), reason)
            }
            _ => invalid("an answer to another call"),
        }
    }
}
