//! The memory that the daemon shares. It makes and seals all of it, so no client can shrink it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use frcache_wire::mapping::{Access, HUGE_PAGE, Mapping};
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{Mode, fchmod};

/// What kind of pages back some memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pages {
    /// Huge pages that the operator reserved.
    Hugetlb,
    /// Transparent huge pages.
    Collapsed,
    /// Small pages.
    Small,
}

impl Pages {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hugetlb => "hugetlb",
            Self::Collapsed => "collapsed",
            Self::Small => "small",
        }
    }
}

/// A memfd, mapped for writing.
#[derive(Debug)]
pub(crate) struct Segment {
    fd: OwnedFd,
    /// What clients get instead of `fd`, if they may only read.
    read_only: Option<OwnedFd>,
    pub mapping: Arc<Mapping>,
    pub pages: Pages,
    pub huge_bytes: usize,
}

impl Segment {
    /// Memory whose pages come with their first use.
    pub fn sparse(name: &str, len: usize) -> io::Result<Self> {
        Self::create(name, len, MFdFlags::empty())
    }

    /// Memory that is all faulted in, in huge pages if they are wanted and to be had.
    pub fn resident(name: &str, len: usize, huge: bool) -> io::Result<Self> {
        let len = if huge {
            len.next_multiple_of(HUGE_PAGE)
        } else {
            len
        };
        // Faulting in by `madvise` gives an error where a touch would give SIGBUS.
        if huge
            && let Ok(segment) =
                Self::create(name, len, MFdFlags::MFD_HUGETLB | MFdFlags::MFD_HUGE_2MB)
            && segment.advise(0, len, libc::MADV_POPULATE_WRITE).is_ok()
        {
            return Ok(Self {
                pages: Pages::Hugetlb,
                huge_bytes: len,
                ..segment
            });
        }
        let mut segment = Self::sparse(name, len)?;
        if huge {
            for offset in (0..len).step_by(HUGE_PAGE) {
                // A collapse needs one page to start from, and zeroes the rest.
                fallocate(&segment.fd, FallocateFlags::empty(), offset as i64, 1)?;
                segment.mapping.bytes(offset, 1).write(&[0]);
                if (0..3).any(|_| {
                    segment
                        .advise(offset, HUGE_PAGE, libc::MADV_COLLAPSE)
                        .is_ok()
                }) {
                    segment.pages = Pages::Collapsed;
                    segment.huge_bytes += HUGE_PAGE;
                }
            }
        }
        match segment.advise(0, len, libc::MADV_POPULATE_WRITE) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                fallocate(&segment.fd, FallocateFlags::empty(), 0, len as i64)?;
            }
            populated => populated?,
        }
        Ok(segment)
    }

    fn create(name: &str, len: usize, flags: MFdFlags) -> io::Result<Self> {
        let fd = memfd_create(
            name,
            flags | MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
        )?;
        nix::unistd::ftruncate(&fd, len as i64)?;
        fcntl(
            &fd,
            FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW),
        )?;
        let mapping = Mapping::new(fd.as_fd(), len, Access::ReadWrite)?;
        Ok(Self {
            fd,
            read_only: None,
            mapping,
            pages: Pages::Small,
            huge_bytes: 0,
        })
    }

    fn advise(&self, offset: usize, len: usize, advice: i32) -> io::Result<()> {
        // SAFETY: the range is within the mapping, and no advice given here changes its contents.
        let result =
            unsafe { libc::madvise(self.mapping.bytes(offset, len).as_ptr().cast(), len, advice) };
        if result == 0 {
            Ok(())
        } else {
            Err(io::Error::last_os_error())
        }
    }

    /// Lets clients only read.
    ///
    /// They get a read-only descriptor, which the file's mode keeps them from reopening. Unlike
    /// a seal against writes, that leaves the daemon able to [release](Self::release) the memory.
    pub fn read_only(mut self) -> io::Result<Self> {
        fchmod(&self.fd, Mode::S_IRUSR)?;
        self.read_only = File::open(format!("/proc/self/fd/{}", self.fd.as_raw_fd()))
            .ok()
            .map(OwnedFd::from);
        if self.read_only.is_none() {
            fcntl(
                &self.fd,
                FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_FUTURE_WRITE),
            )?;
        }
        Ok(self)
    }

    /// The descriptor to pass to a client.
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.read_only.as_ref().unwrap_or(&self.fd).as_fd()
    }

    /// Gives the memory back though idle clients still map it, after which it reads as zeros.
    /// Says whether it could. If not, the memory goes when the last client lets go of it.
    pub fn release(&self) -> bool {
        let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        // A client that touched a released hugetlb page could get SIGBUS.
        self.pages != Pages::Hugetlb
            && fallocate(&self.fd, flags, 0, self.mapping.size() as i64).is_ok()
    }
}
