//! The client, and its settings.

use std::borrow::Borrow;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fmt, fs, io};

use frcache_wire::message::Call;
use frcache_wire::socket;

use crate::batch::Batch;
use crate::file::File;
use crate::process::{PerProcess, Process};
use crate::session::{Lost, Session};

#[derive(Clone, Debug)]
enum Socket {
    Named(PathBuf),
    /// The user's own daemon, here, or else the system's.
    OwnOrSystem(PathBuf),
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    socket: Socket,
    pub tenant: String,
    pub direct: bool,
    pub read_ahead: bool,
}

impl Settings {
    pub fn socket(&self) -> &Path {
        match &self.socket {
            Socket::Named(path) => path,
            Socket::OwnOrSystem(own) => socket::own_or_system(own),
        }
    }
}

/// Sets a [`Client`] up.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    settings: Settings,
    lazy: bool,
}

impl Builder {
    /// Where the daemon listens. The default is `FRCACHE_SOCKET`, else the user's own daemon if
    /// there is one, else the system's.
    pub fn socket(mut self, path: impl AsRef<Path>) -> Self {
        // The program may change its directory before the client reconnects.
        self.settings.socket =
            Socket::Named(std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned()));
        self
    }

    /// Names the client's tenant, in place of its cgroup. The default is `FRCACHE_TENANT`. The
    /// daemon heeds it only if it trusts the client.
    pub fn tenant(mut self, name: impl Into<String>) -> Self {
        self.settings.tenant = name.into();
        self
    }

    /// Whether to take the direct path if the daemon allows it, as is the default.
    pub fn direct(mut self, direct: bool) -> Self {
        self.settings.direct = direct;
        self
    }

    /// Whether to read ahead of sequential blocking reads, as is the default.
    pub fn read_ahead(mut self, read_ahead: bool) -> Self {
        self.settings.read_ahead = read_ahead;
        self
    }

    /// Whether to put off connecting until the first use.
    pub fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
        self
    }

    /// Makes the client. This succeeds with no daemon too: see [`Client::is_connected`].
    #[must_use]
    pub fn connect(self) -> Client {
        let client = Client(Arc::new(Inner {
            settings: self.settings,
            process: PerProcess::new(),
        }));
        if !self.lazy {
            client.process().session(client.settings());
        }
        client
    }
}

/// How the reads of a client were served in this process. Each call counts once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Hits that were copied straight from the daemon's frames.
    pub direct: u64,
    /// Reads that the daemon served: hits, delayed hits and misses.
    pub ring: u64,
    /// Reads that went to the file.
    pub kernel: u64,
}

struct Inner {
    settings: Settings,
    process: PerProcess,
}

/// A connection to the daemon that mends itself. Clones share it.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

impl Client {
    /// A client with the default settings.
    #[must_use]
    pub fn connect() -> Self {
        Self::builder().connect()
    }

    /// Starts from the default settings, reading the environment now.
    pub fn builder() -> Builder {
        let settings = Settings {
            socket: Socket::OwnOrSystem(socket::default_listen_socket()),
            tenant: env::var_os("FRCACHE_TENANT")
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
            direct: true,
            read_ahead: true,
        };
        socket::from_environment().into_iter().fold(
            Builder {
                settings,
                lazy: false,
            },
            Builder::socket,
        )
    }

    /// Opens a file or a block device for reading. To write, open it yourself and [adopt](Self::adopt) it.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        fs::File::open(path).map(|file| self.adopt(file))
    }

    /// Takes over an open file. One that cannot be cached, such as a file in /proc, is read from the kernel.
    pub fn adopt(&self, fd: impl Into<OwnedFd>) -> File {
        let fd = fd.into();
        File::new(self.clone(), fd.as_raw_fd(), Some(fd))
    }

    /// Uses a descriptor that stays the caller's. It is never closed or duplicated, so the
    /// process's POSIX locks on the file are safe.
    ///
    /// # Safety
    ///
    /// `fd` must stay open, on the same file, for as long as the [`File`] is used.
    pub unsafe fn borrow(&self, fd: RawFd) -> File {
        File::new(self.clone(), fd, None)
    }

    /// Makes a batch for up to `depth` reads at once, from 1 to [`MAX_DEPTH`](crate::MAX_DEPTH).
    pub fn batch<F: Borrow<File>, B: AsMut<[u8]>>(&self, depth: usize) -> io::Result<Batch<F, B>> {
        Batch::new(self.clone(), depth)
    }

    /// Whether the daemon is serving this client now. It reconnects first if it is time to try.
    pub fn is_connected(&self) -> bool {
        self.session().is_ok()
    }

    /// Why the client is not connected, or `None` if it is.
    pub fn last_error(&self) -> Option<String> {
        self.session().err()?;
        let stopped = || {
            format!(
                "the daemon at {} has stopped answering",
                self.settings().socket().display()
            )
        };
        Some(self.process().link().err().unwrap_or_else(stopped))
    }

    /// How this process's reads were served so far.
    pub fn stats(&self) -> Stats {
        self.process().stats()
    }

    /// Sets the replacement policy of the client's whole tenant, such as `"lru"` or `"s3-fifo"`,
    /// until the daemon stops.
    pub fn set_replacement(&self, name: &str) -> io::Result<()> {
        self.session()?
            .command(&Call::SetReplacement(name.to_owned()))
    }

    pub(crate) fn session(&self) -> Result<Arc<Session>, Lost> {
        self.process()
            .link()
            .iter()
            .for_each(|session| session.probe());
        self.process()
            .session(self.settings())
            .filter(|session| session.term().is_some())
            .ok_or(Lost)
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    #[inline]
    pub(crate) fn process(&self) -> &Process {
        self.0.process.get()
    }

    pub(crate) fn process_if_used(&self) -> Option<&Process> {
        self.0.process.peek()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_tuple("Client")
            .field(self.settings())
            .finish()
    }
}
