//! Telling the daemon of a file, and making sure now and then that the file has not changed.
//!
//! The client does the looking, with its own `fstat`. So an idle file costs nothing, and an origin
//! that hangs holds up only those who read it.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::time::Duration;

use frcache_wire::clock;
use frcache_wire::fingerprint::{self, Sighting};
use frcache_wire::lease::RECHECK_NS;
use frcache_wire::message::{Answer, Call};
use frcache_wire::record::RecordId;
use frcache_wire::request::{Handle, Op};

use crate::ahead::Stream;
use crate::file::File;
use crate::guess::Guess;
use crate::lane::Lane;
use crate::process::ASK_AGAIN_NS;
use crate::session::{Lost, Session};
use crate::sys;

/// The first read of a file that has just changed waits this long at most to be cached.
const MAX_SETTLE_NS: u64 = 30_000_000;

/// A file as the daemon serves it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bound {
    pub handle: Handle,
    pub record: RecordId,
    pub salt: u32,
    pub readable: bool,
    pub writable: bool,
    pub exact_times: bool,
}

/// What became of telling the daemon of a file.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Attachment {
    Served { bound: Bound, settled_at_ns: u64 },
    Refused { retry_at_ns: u64 },
}

/// What a lane knows of the file on one descriptor.
#[derive(Clone, Debug, Default)]
pub(crate) struct Binding {
    /// The file's serial number, since descriptors are reused.
    serial: u64,
    /// Until when `bound` can be used with no further check. It is within a term of the lease.
    good_until_ns: u64,
    bound: Option<Bound>,
    /// Until when the last look at the file counts, unless the epoch changes.
    checked_until_ns: u64,
    epoch: u64,
    settled_at_ns: u64,
    pub stream: Stream,
    pub guess: Guess,
}

impl Session {
    /// Tells the daemon of a file unless it knows, and says whether it has looked at it just now.
    pub fn attach(&self, file: &File) -> Result<(Attachment, bool), Lost> {
        let known = sys::lock(&self.attachments).get(&file.serial).copied();
        match known {
            Some(Attachment::Refused { retry_at_ns }) if clock::coarse_ns() >= retry_at_ns => {}
            Some(known) => return Ok((known, false)),
            None => {}
        }
        file.attached.store(true, Ordering::Relaxed);
        let fresh = self.open(file)?;
        let mut attachments = sys::lock(&self.attachments);
        match attachments.get(&file.serial).copied() {
            // Another thread was first.
            Some(first @ Attachment::Served { .. }) => {
                drop(attachments);
                self.release(fresh);
                Ok((first, false))
            }
            _ => {
                attachments.insert(file.serial, fresh);
                Ok((fresh, true))
            }
        }
    }

    fn open(&self, file: &File) -> Result<Attachment, Lost> {
        let refused = Attachment::Refused {
            retry_at_ns: clock::coarse_ns() + ASK_AGAIN_NS,
        };
        let (Ok(stat), Ok(flags)) = (fingerprint::stat(file.fd), sys::flags(file.fd)) else {
            return Ok(refused);
        };
        let cacheable = matches!(stat.st_mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFBLK);
        match cacheable
            .then(|| self.call(&Call::Open, &[file.as_fd()]))
            .transpose()?
        {
            Some((Answer::Opened(opened), _)) => {
                let mode = if flags & libc::O_PATH == 0 {
                    flags & libc::O_ACCMODE
                } else {
                    libc::O_ACCMODE
                };
                let bound = Bound {
                    handle: opened.handle,
                    record: opened.record,
                    salt: opened.salt,
                    readable: mode == libc::O_RDONLY || mode == libc::O_RDWR,
                    writable: mode == libc::O_WRONLY || mode == libc::O_RDWR,
                    exact_times: opened.exact_times,
                };
                let worth_waiting = (1..=MAX_SETTLE_NS).contains(&opened.settles_in_ns);
                Ok(Attachment::Served {
                    bound,
                    settled_at_ns: if worth_waiting {
                        clock::now_ns() + opened.settles_in_ns
                    } else {
                        0
                    },
                })
            }
            None
            | Some((
                Answer::Refused {
                    errno: libc::EOPNOTSUPP,
                    ..
                },
                _,
            )) => {
                file.uncacheable.store(true, Ordering::Relaxed);
                Ok(Attachment::Refused {
                    retry_at_ns: u64::MAX,
                })
            }
            Some(_) => Ok(refused),
        }
    }

    /// Has the daemon let go of a file, if it knows it.
    pub fn detach(&self, file: &File) {
        let attachment = sys::lock(&self.attachments).remove(&file.serial);
        attachment
            .into_iter()
            .for_each(|attachment| self.release(attachment));
    }

    fn release(&self, attachment: Attachment) {
        if let Attachment::Served { bound, .. } = attachment {
            // A session that is lost holds nothing.
            let _ = self.command(&Call::Close(bound.handle));
        }
    }

    /// Has the daemon look at a file. A session that cannot is of no more use.
    pub fn revalidate(&self, bound: Bound) -> Result<(), Lost> {
        match self.call(&Call::Revalidate(bound.handle), &[])?.0 {
            Answer::Settles(_) => Ok(()),
            _ => Err(self.abandon()),
        }
    }
}

impl Lane {
    /// How the daemon serves a file, if its cached blocks may be used now.
    #[inline]
    pub fn bind(&mut self, file: &File) -> Option<Bound> {
        match self.bindings.get(file.fd as usize) {
            Some(binding)
                if binding.serial == file.serial && clock::coarse_ns() < binding.good_until_ns =>
            {
                binding.bound
            }
            _ => self.rebind(file),
        }
    }

    #[cold]
    fn rebind(&mut self, file: &File) -> Option<Bound> {
        let place = usize::try_from(file.fd).ok()?;
        // The term comes first, so that the look that follows is within its epoch.
        let term = self.session.term()?;
        let now_ns = clock::coarse_ns();
        let mut binding = self
            .bindings
            .get(place)
            .filter(|binding| binding.serial == file.serial)
            .cloned()
            .unwrap_or_default();
        let mut fresh = binding.epoch == term.epoch && now_ns < binding.checked_until_ns;
        let mut looked = false;
        if binding.bound.is_none() {
            let attachment;
            (attachment, looked) = self.session.attach(file).ok()?;
            if let Attachment::Served {
                bound,
                settled_at_ns,
            } = attachment
            {
                (binding.bound, binding.settled_at_ns) = (Some(bound), settled_at_ns);
            }
            fresh = false;
        }
        if !fresh {
            if let Some(bound) = binding.bound.filter(|_| !looked) {
                self.check(bound, Sighting::take(file.fd).ok()?.0).ok()?;
            }
            (binding.checked_until_ns, binding.epoch) = (now_ns + RECHECK_NS, term.epoch);
        }
        (binding.serial, binding.good_until_ns) =
            (file.serial, term.expiry_ns.min(binding.checked_until_ns));
        if self.bindings.len() <= place {
            self.bindings.resize(place + 1, Binding::default());
        }
        self.bindings[place] = binding;
        self.bindings[place].bound
    }

    /// Makes sure that no cached block is older than a sighting of its file.
    pub fn check(&mut self, bound: Bound, sighting: Sighting) -> Result<(), Lost> {
        let explained = match &self.session.direct {
            Some(direct) => direct.explains(bound.record, sighting),
            // A batch has other replies on their way, and asks on the socket.
            None if self.notify.is_some() => false,
            None => self
                .ask(
                    self.session.geometry.shard_of(bound.salt, 0),
                    bound.handle,
                    Op::Check(sighting),
                )?
                .is_some(),
        };
        if explained {
            Ok(())
        } else {
            self.session.revalidate(bound)
        }
    }

    /// Before a bound file's first request: waits the few milliseconds for which a file that has
    /// just changed would not be cached.
    #[inline]
    pub fn let_settle(&mut self, file: &File) {
        if let settled_at_ns @ 1.. =
            std::mem::take(&mut self.bindings[file.fd as usize].settled_at_ns)
        {
            std::thread::sleep(Duration::from_nanos(
                settled_at_ns.saturating_sub(clock::now_ns()),
            ));
        }
    }
}
